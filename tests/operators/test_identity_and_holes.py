"""Images to denoise and to inpaint."""

import numpy as np
import pytest

import l1jax
from l1jax import learned
from l1jax import operators as op

IMAGE = np.arange(1.0, 7).reshape(2, 3)
MASK = IMAGE % 2 == 0


def test_the_identity_takes_an_images_shape():
    A, flip = op.Identity(IMAGE.shape), op.Diagonal(-np.ones(6))
    np.testing.assert_array_equal(A.to_dense(), np.eye(6))
    np.testing.assert_array_equal(A[MASK] @ IMAGE, IMAGE[MASK])
    for B in (A, A.H, -flip @ A, A @ -flip):
        np.testing.assert_array_equal(B @ IMAGE, IMAGE.ravel())
        problem = l1jax.Lasso(B, IMAGE, 1.0, weights=IMAGE)
        np.testing.assert_array_equal([problem.b, problem.weights], [IMAGE.ravel()] * 2)
    np.testing.assert_array_equal((np.ones((1, 6)) @ A) @ IMAGE, [21])
    assert op.Identity((6,)).n == op.Identity(6.0).n == 6


def test_a_network_keeps_the_identitys_shape_in_its_file(tmp_path):
    problem = l1jax.Lasso(op.Identity(IMAGE.shape), IMAGE, 1.0)
    learned.save(tmp_path / "net", learned.Unrolled(problem, l1jax.solvers.ISTA(), 1))
    np.testing.assert_array_equal(learned.load(tmp_path / "net").problem.A @ IMAGE, IMAGE.ravel())


@pytest.mark.parametrize("kind", [op.Sampling, op.PartialFFT])
@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_nan_at_the_holes_is_named_with_a_remedy_that_works(kind, hole):
    A, b = kind(IMAGE.shape, np.flatnonzero(IMAGE > 2)), np.where(IMAGE > 2, IMAGE, hole)
    for given in (b, b.ravel(), [b, b]):
        with pytest.raises(ValueError, match=r"b has NaN.*holes.*zeros"):
            l1jax.BasisPursuit(A, given)
    filled = np.where(np.isfinite(b), b, 0)
    np.testing.assert_array_equal(l1jax.BasisPursuit(A, filled).b, [3, 4, 5, 6])
