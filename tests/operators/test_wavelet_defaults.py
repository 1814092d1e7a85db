"""Which axes the wavelets transform, and how deeply, when they are not told."""

import numpy as np
import pytest
import pywt

from l1jax.operators import UndecimatedWavelet, Wavelet
from tests.reference import draw


@pytest.mark.parametrize("shape", [(1, 16, 8), (16, 8, 1)])
def test_an_axis_of_length_1_is_left_alone(shape, rng):
    image = draw(rng, (16, 8))
    W = Wavelet(shape, "haar")
    assert (W.level, W.coefficient_shape, W.orthonormal_rows) == (3, shape, True)
    expected = pywt.coeffs_to_array(pywt.wavedecn(image, "haar", "periodization", 3))[0]
    np.testing.assert_allclose(W @ image.reshape(shape), expected.ravel(), atol=1e-12)


def test_the_undecimated_transform_leaves_it_alone_too(rng):
    signal = draw(rng, 16)
    expected = pywt.swt(signal, "haar", 3, trim_approx=True, norm=True)
    found = UndecimatedWavelet((1, 16), "haar") @ signal
    np.testing.assert_allclose(found, np.ravel(expected), atol=1e-12)


def test_an_axis_that_is_named_is_transformed_whatever_its_length():
    assert Wavelet((1, 8), "haar", 1, axes=(0, 1)).coefficient_shape == (2, 8)
    assert Wavelet(1, "haar").shape == (2, 1)


@pytest.mark.parametrize(
    ("shape", "name", "axes", "level"),
    [
        ((64, 64, 3), "db4", (0, 1), 3),
        ((8, 64, 64), "db4", (1, 2), 3),
        ((16, 16, 4), "haar", (0, 1), 4),
    ],
)
def test_a_short_axis_is_left_alone(shape, name, axes, level, rng):
    image = draw(rng, shape)
    bands = pywt.wavedecn(image, name, "periodization", axes=axes)
    assert len(bands) == level + 1
    expected = pywt.coeffs_to_array(bands, axes=axes)[0]
    np.testing.assert_allclose(Wavelet(shape, name) @ image, expected.ravel(), atol=1e-12)
    undecimated = UndecimatedWavelet(shape, name)
    assert (undecimated.axes, undecimated.level) == (axes, 3)


@pytest.mark.parametrize("kind", [Wavelet, UndecimatedWavelet])
def test_a_given_level_takes_a_short_axis_only_if_that_is_long_enough(kind):
    assert kind((64, 64, 3), level=3).axes == (0, 1)
    assert kind((64, 64, 3), level=1).axes == (0, 1, 2)
    assert kind((64, 64, 3), level=3, axes=(0, 1, 2)).axes == (0, 1, 2)


def test_an_awkward_side_is_padded_to_the_usual_depth(rng):
    signal, W = draw(rng, 250), Wavelet(250)
    expected = pywt.wavedec(np.pad(signal, (0, 6)), "db4", "periodization")
    np.testing.assert_allclose(W @ signal, np.concatenate(expected), atol=1e-12)
    np.testing.assert_allclose(W.inverse @ (W @ signal), signal, atol=1e-12)


@pytest.mark.parametrize(
    ("shape", "name", "level", "padded"),
    [
        ((250, 250), "db4", 5, (256, 256)),
        ((500, 256), "db4", 5, (512, 256)),
        ((250, 300, 3), "db4", 5, (256, 320, 3)),
        ((251, 251), "db4", 5, (256, 256)),
        ((130, 130), "haar", 4, (144, 144)),
        ((17, 17), "haar", 3, (24, 24)),
        ((100, 100), "db4", 2, (100, 100)),
        ((1000,), "db4", 3, (1000,)),
        ((32, 512), "db4", 2, (32, 512)),
        ((8, 8), "db4", 1, (8, 8)),
    ],
)
def test_the_default_level_pads_only_for_depth(shape, name, level, padded):
    W = Wavelet(shape, name)
    assert (W.level, W.coefficient_shape) == (level, padded)
