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


@pytest.mark.parametrize("kind", [Wavelet, UndecimatedWavelet])
@pytest.mark.parametrize(
    ("shape", "name", "axes", "level"),
    [
        ((64, 64, 3), "db4", "0, 1", 1),
        ((8, 64, 64), "db4", "1, 2", 1),
        ((64, 64, 4), "haar", "0, 1", 2),
    ],
)
def test_a_short_axis_that_decides_the_level_is_named(kind, shape, name, axes, level):
    with pytest.warns(UserWarning, match=rf"axes=\({axes}\).*level={level}") as caught:
        W = kind(shape, name)
    assert [warning.filename for warning in caught] == [__file__]
    assert (W.level, W.axes) == (level, (0, 1, 2))
    assert W.shape == kind(shape, name, level).shape
    assert kind(shape, name, axes=tuple(map(int, axes.split(",")))).level >= 3


@pytest.mark.parametrize(("shape", "level"), [((250, 250), 1), ((500, 256), 2), (250, 1)])
def test_a_side_that_halves_too_seldom_is_named(shape, level):
    with pytest.warns(UserWarning, match=f"level=5.*level={level}") as caught:
        W = Wavelet(shape)
    assert [warning.filename for warning in caught] == [__file__]
    assert (W.level, W.shape[0]) == (level, W.shape[1])


@pytest.mark.parametrize("shape", [4, (8, 8), (28, 28), (100, 100), (251, 251), (32, 512), 1000])
def test_a_level_that_suits_the_size_is_silent(shape):
    Wavelet(shape)
    UndecimatedWavelet(shape)
