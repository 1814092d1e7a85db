"""Masks for rows, and images where vectors are expected."""

import jax
import numpy as np
import pylops
import pytest

import l1jax
from l1jax import operators as op
from tests.reference import draw

RNG = np.random.default_rng(0)
SHAPE = (4, 6)
MASK, IMAGE = RNG.random(SHAPE) < 0.5, draw(RNG, SHAPE)
ROWS = RNG.permutation(np.flatnonzero(MASK))
K_SPACE = np.fft.fft2(IMAGE, norm="ortho")


@pytest.mark.parametrize(
    "rows",
    [
        MASK,
        MASK.astype(int),
        MASK.astype(np.float32).ravel(),
        MASK.astype(complex),
        255 * MASK.astype(np.uint8),
        (255.0 * MASK).tolist(),
        np.nonzero(MASK),
        np.nonzero(MASK.ravel()),
    ],
)
def test_every_kind_of_mask_selects_as_numpy_does(rows):
    np.testing.assert_allclose(op.PartialFFT(SHAPE, rows) @ IMAGE, K_SPACE[MASK], atol=1e-12)
    np.testing.assert_allclose(op.Sampling(SHAPE, rows) @ IMAGE, IMAGE[MASK])


def test_a_mask_is_shared_along_the_axes_left_alone(rng):
    colour = draw(rng, (*SHAPE, 3))
    expected = np.fft.fft2(colour, axes=(0, 1), norm="ortho")[MASK].ravel()
    np.testing.assert_allclose(op.PartialFFT(colour.shape, MASK, axes=(0, 1)) @ colour, expected)


def test_an_operator_is_indexed_by_the_image_that_it_makes():
    blur = op.Convolution([[2.0]], SHAPE)
    for rows in (MASK, np.nonzero(MASK)):
        np.testing.assert_allclose(blur[rows] @ IMAGE, 2 * IMAGE[MASK])


def test_valid_indices_stay_indices_and_the_other_reading_is_named():
    assert op.Sampling(2, [1, 0]).rows.tolist() == [1, 0]
    with pytest.warns(UserWarning, match="could also be a mask"):
        assert op.Sampling((2, 2), [[0, 1], [1, 0]]).rows.tolist() == [[0, 1], [1, 0]]
    with pytest.warns(UserWarning, match="np.nonzero"):
        assert op.Sampling(SHAPE, np.nonzero(np.eye(*SHAPE))).rows.shape == (2, 4)
    with pytest.raises(ValueError, match=r"mask of shape \(6, 4\).*\(4, 6\).*indices"):
        op.Sampling(SHAPE, MASK.T.astype(int))


def test_zero_filled_k_space_is_read_in_the_order_of_the_rows():
    A = 2 * op.PartialFFT(SHAPE, ROWS) @ op.Wavelet(SHAPE, "haar").H
    filled, samples = K_SPACE * MASK, K_SPACE.ravel()[ROWS]
    for b in (filled, filled.ravel()):
        np.testing.assert_array_equal(l1jax.BasisPursuit(A, b).b, samples)
    np.testing.assert_array_equal(l1jax.BasisPursuit(A, [filled, -filled]).b, [samples, -samples])
    traced = jax.jit(lambda b: l1jax.BasisPursuit(A, b).b)(np.stack([filled, K_SPACE]))
    np.testing.assert_array_equal(traced[0], samples)
    assert np.isnan(traced[1]).all()
    zero_filled = np.fft.ifft2(filled, norm="ortho").ravel()
    np.testing.assert_allclose(op.PartialFFT(SHAPE, ROWS).H @ filled, zero_filled)
    with pytest.raises(ValueError, match="not zero outside"):
        l1jax.BasisPursuit(A, np.fft.fftshift(filled))


def test_k_space_that_is_also_a_batch_stays_one():
    A, b = op.PartialFFT(SHAPE, range(6)), np.zeros(SHAPE)
    b[0] = 1
    with pytest.warns(UserWarning, match="batch of 4.*ravel"):
        assert l1jax.BasisPursuit(A, b).b.shape == SHAPE
    assert l1jax.BasisPursuit(A, b.ravel()).b.shape == (6,)
    assert l1jax.BasisPursuit(A, IMAGE).b.shape == SHAPE


def test_images_for_b_x_y_init_and_weights():
    signs = np.sign(draw(RNG, SHAPE))
    A = op.Convolution([[1.0]], SHAPE).H @ op.Diagonal(signs.ravel())
    weights = RNG.uniform(0.5, 1, SHAPE)
    problem = l1jax.Lasso(A, IMAGE, 0.5, weights=weights)
    x = signs * np.sign(IMAGE) * np.maximum(np.abs(IMAGE) - 0.5 * weights, 0)
    residual = IMAGE - signs * x
    objective = (residual**2).sum() / 2 + 0.5 * (weights * np.abs(x)).sum()
    np.testing.assert_allclose(problem.objective(x), objective)
    np.testing.assert_allclose(problem.objective(np.stack([x, x])), [objective] * 2)
    assert l1jax.certify(problem, x, residual / 0.5).gap < 1e-12
    solution = l1jax.solve(problem, l1jax.solvers.FISTA(), init=x, max_steps=0)
    np.testing.assert_allclose(solution.x, x.ravel())
    with pytest.raises(ValueError, match=r"b has shape \(6, 4\)"):
        l1jax.Lasso(A, IMAGE.T, 0.5)


def test_pylops_operators_know_their_images():
    problem = l1jax.Lasso(pylops.Identity(SHAPE), IMAGE, 1, weights=np.abs(IMAGE))
    np.testing.assert_array_equal(problem.b, IMAGE.ravel())
    np.testing.assert_array_equal(problem.weights, np.abs(IMAGE).ravel())
