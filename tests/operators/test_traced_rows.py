"""A mask that is traced cannot be read as one, and must not give wrong numbers."""

import jax
import numpy as np
import pytest

import l1jax
from l1jax import operators as op

KINDS = [op.Sampling, op.PartialDCT, op.PartialFFT, op.PartialWHT]
X, MASK = np.arange(1.0, 9), np.array([0, 0, 1, 1, 0, 1, 0, 0])


@pytest.mark.parametrize("kind", KINDS)
def test_rows_that_are_no_distinct_indices_give_nan_for_their_trial_alone(kind):
    order = np.array([3, 0, 7, 1, 2, 6, 5, 4])
    lists = np.stack([order, MASK, 255 * MASK, order + 1, order - 1])

    def products(rows):
        A = kind(8, rows)
        return A @ X, A.H @ X

    found = jax.jit(products)(lists)
    for product, expected in zip(found, products(order), strict=True):
        np.testing.assert_allclose(product[0], expected, atol=1e-12)
        assert np.isnan(product[1:]).any(1).all()
    assert np.isnan(found[0][1:]).all()


def test_a_traced_mask_gives_nan_however_it_chooses_rows():
    assert np.isnan(jax.jit(lambda mask: op.Sampling(8, mask) @ X)(MASK)).all()
    assert np.isnan(jax.jit(lambda mask: op.Identity(8)[mask] @ X)(MASK)).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("mask", "b"),
    [
        (MASK.astype(bool), X),
        (MASK.astype(float), X),
        (MASK.reshape(2, 2, 2), X),
        (MASK, X[:3]),
        (MASK.reshape(2, 4), X[:3]),
        (MASK.reshape(2, 4), (X * MASK).reshape(2, 4)),
    ],
    ids=["boolean", "float", "volume", "vector", "image", "zero-filled image"],
)
def test_a_refusal_says_that_a_mask_must_be_concrete(kind, mask, b):
    def solve(mask):
        return l1jax.solve(l1jax.Lasso(2 * kind(mask.shape, mask), b, 1.0))

    with pytest.raises((TypeError, ValueError), match=r"mask must be concrete.*flatnonzero"):
        jax.jit(solve)(mask)


def test_a_traced_stack_with_the_images_shape_is_still_a_stack():
    stack = np.array([[0, 2, 4, 6], [7, 5, 3, 1]])
    np.testing.assert_array_equal(jax.jit(lambda r: op.Sampling((2, 4), r) @ X)(stack), X[stack])
