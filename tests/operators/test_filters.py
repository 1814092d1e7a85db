"""Wavelets and convolution, in each of the forms that their sizes select."""

import jax
import numpy as np
import pytest
import pywt
import scipy.signal

from l1jax import operators as op
from tests.reference import draw


@pytest.fixture(autouse=True)
def _strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def scipy_convolution(signal, kernel, mode):
    if mode != "circular":
        return scipy.signal.convolve(signal, kernel, mode, "direct")
    wrapped = np.pad(signal, [(taps - 1, 0) for taps in kernel.shape], "wrap")
    return scipy.signal.convolve(wrapped, kernel, "valid", "direct")


def assert_convolves(A, kernel, rng):
    x, y = draw(rng, A.signal_shape), draw(rng, A.shape[0])
    expected = scipy_convolution(x, kernel, A.mode).ravel()
    np.testing.assert_allclose(A @ x, expected, atol=1e-10)
    np.testing.assert_allclose(np.vdot(A.H @ y, x), np.vdot(y, expected), atol=1e-9)


def rank_one(rng):
    return np.outer(draw(rng, 6), draw(rng, 7))


FORMS = {
    "direct": (lambda rng: draw(rng, (2, 3)), (5, 6)),
    "separable": (rank_one, (9, 8)),
    "fft": (lambda rng: draw(rng, (10, 9), True), (11, 12)),
    "blocks": (lambda rng: draw(rng, 70), (4500,)),
}


@pytest.mark.parametrize("mode", ["same", "full", "valid", "circular"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_convolution_matches_scipy(form, mode, rng):
    make, shape = FORMS[form]
    kernel = make(rng)
    A = op.Convolution(kernel, shape, mode)
    assert A.separable == (form == "separable")
    assert_convolves(A, kernel, rng)


def test_a_kernel_longer_than_the_signal(rng):
    kernel = draw(rng, 90)
    assert_convolves(op.Convolution(kernel, 7), kernel, rng)


def test_convolution_along_chosen_axes(rng):
    kernel = draw(rng, (2, 3))
    A = op.Convolution(kernel, (4, 2, 5), "circular", axes=(2, 0))
    assert_convolves(A, kernel.T[:, None], rng)
    np.testing.assert_allclose(A.norm(), np.linalg.norm(np.asarray(A.to_dense()), 2))
    taps = draw(rng, 70, True)
    assert_convolves(op.Convolution(taps, (4200, 2), axes=0), taps[:, None], rng)


def test_a_separable_kernel_can_be_trained(rng):
    A, x, y = op.Convolution(rank_one(rng), (9, 8), "valid"), draw(rng, (9, 8)), draw(rng, (4, 2))
    by_kernel, by_x = jax.grad(lambda A, x: ((A @ x) * y.ravel()).sum(), (0, 1))(A, x)
    np.testing.assert_allclose(by_kernel.kernel, np.flip(scipy.signal.correlate(x, y, "valid")))
    np.testing.assert_allclose(by_x, scipy.signal.correlate(y, np.asarray(A.kernel), "full"))
    trained = jax.tree.map(lambda a, step: a - step, A, by_kernel)
    assert_convolves(trained, np.asarray(trained.kernel), rng)


def test_only_orthogonal_families_claim_it():
    for name in set(pywt.wavelist(kind="discrete")) - {"dmey"}:
        matrix = np.hstack(pywt.dwt(np.eye(32), name, "periodization"))
        orthogonal = np.allclose(matrix @ matrix.T, np.eye(32), atol=1e-8)
        assert op.Wavelet(32, name, 1).orthonormal_rows == orthogonal, name


def test_the_inverse_of_a_biorthogonal_transform_is_pywavelets_synthesis(rng):
    c = draw(rng, 132)
    expected = pywt.waverec(np.split(c, [33, 66]), "bior3.5", "periodization")
    np.testing.assert_allclose(op.Wavelet(132, "bior3.5", 2).inverse @ c, expected, atol=1e-10)


@pytest.mark.parametrize("kind", [op.Wavelet, op.UndecimatedWavelet])
def test_an_image_of_odd_size_comes_back(kind, rng):
    image = draw(rng, (31, 15))
    W = kind(image.shape, "db2")
    assert W.level == 2
    np.testing.assert_allclose(W.inverse @ (W @ image), image.ravel(), atol=1e-12)


def test_the_default_level_pads_only_where_it_would_be_shallow():
    assert (op.Wavelet(250).level, op.Wavelet(250).shape) == (5, (256, 250))
    for n, level in ((256, 5), ((96, 200), 3), (4, 1)):
        W = op.Wavelet(n)
        assert (W.level, W.shape[0]) == (level, W.shape[1])


def test_wavelets_are_differentiable_and_map_over_a_batch(rng):
    W, X = op.Wavelet(136, "db2", 2), draw(rng, (3, 136))
    gradients = jax.vmap(jax.grad(lambda x: ((W @ x) ** 2).sum() / 2))(X)
    np.testing.assert_allclose(gradients, X, atol=1e-12)
