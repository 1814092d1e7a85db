"""Networks on photographs."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import pywt.data
import scipy.fft

from l1jax.learned import ALISTA, LAMP, LISTA, LISTACPSS, LVAMP, FilterNet, train
from l1jax.operators import Identity, PartialFFT
from tests.crosses import usually
from tests.drivers.differences import assert_close, central_difference, direction, pairing
from tests.learned import pictures
from tests.reference import draw


@pytest.mark.parametrize("kind", usually([LVAMP, ALISTA, LAMP, LISTA, LISTACPSS], LVAMP))
def test_a_trained_network_beats_zero_filling_on_another_picture(kind):
    A, *data = pictures.in_wavelets(pywt.data.ascent(), 400)
    net, _ = train(kind(A, 4), tuple(data), key=jax.random.key(0), steps=200, batch_size=4)
    _, b, x = pictures.in_wavelets(pywt.data.camera(), 400)
    assert np.linalg.norm(net(b) - x) < 0.97 * np.linalg.norm((A.H @ b.T).T - x)


@pytest.mark.parametrize("kind", usually([ALISTA, LVAMP], ALISTA))
def test_a_share_of_one_is_zero_filling(kind):
    A, b, _ = pictures.in_wavelets(pywt.data.ascent(), 3)
    net = kind(3 * A, 2)
    found = net.with_parameters(net.parameters | {"zero_filling": np.ones(1)})(b)
    assert_close(found, (A.H @ b.T).T / 3, 1e-9)


def test_an_untrained_filter_layer_thresholds_each_patch_in_the_dct(rng):
    picture = draw(rng, (7, 6, 3))
    padded = np.pad(picture, ((1, 1), (1, 1), (0, 0)), "symmetric")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3), (0, 1))
    u = scipy.fft.dctn(windows, axes=(2, 3, 4), norm="ortho")
    u[..., 0, 0] = 0
    size = np.sqrt(np.mean(u**2) * 9 / 8)
    removed = scipy.fft.idctn(np.clip(u, -size, size), axes=(2, 3, 4), norm="ortho")
    places = np.pad(np.arange(42).reshape(7, 6), 1, "symmetric")
    places = np.lib.stride_tricks.sliding_window_view(places, (3, 3))
    expected = picture.reshape(42, 3).copy()
    np.subtract.at(expected, places, np.moveaxis(removed, 2, -1) / 9)
    assert_close(FilterNet(Identity(picture.shape), 1)(picture).reshape(42, 3), expected, 1e-12)


def test_the_filter_network_ignores_units_and_has_true_gradients(rng):
    rows, x = pictures.rows(rng), pictures.patches(rng, pywt.data.ascent(), 2)
    A, b = PartialFFT(x.shape[1:], rows), pictures.measured(x, rows)
    net = FilterNet(A, 3)
    net = net.with_parameters(jax.tree.map(lambda v: 0.1 * v, direction(rng, net.parameters)))
    assert_close(net(1e-6 * b, A=1e6 * A), 1e-12 * net(b), 1e-9)

    @jax.jit
    @jax.value_and_grad
    def loss(parameters, b):
        return (abs(net.with_parameters(parameters)(b) - x.reshape(2, -1)) ** 2).sum()

    change = direction(rng, net.parameters)
    expected = central_difference(lambda p: loss(p, b)[0], net.parameters, change)
    assert_close(pairing(loss(net.parameters, b)[1], change), expected, 1e-4)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(loss(net.parameters, 0 * b)))


def test_a_checkpoint_from_before_the_parts_for_pictures_resumes_without_them(tmp_path):
    """The sample is `short_training(checkpoint=...)`, beside what its network gave."""
    here = Path(__file__).parent
    net, _ = pictures.short_training(
        checkpoint=shutil.copy(here / "training_v1_picture.npz", tmp_path)
    )
    with np.load(here / "version_5" / "picture_outputs.npz") as outputs:
        assert_close(net(outputs["b"]), outputs["picture"], 1e-9)
    for _ in range(2):
        new, _ = pictures.short_training(checkpoint=tmp_path / "new")
        assert new.parameters["zero_filling"].any()
