"""Imaging and deconvolution problems, each as our operator and as a pair of NumPy functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pywt
import pywt.data
import scipy.fft
import scipy.ndimage

from l1jax import operators as op

Function = Callable[[np.ndarray], np.ndarray]


class Signal(NamedTuple):
    """`operator()` builds ours. `parts` is what peers need to build their own."""

    operator: Callable[[], op.Operator]
    forward: Function
    adjoint: Function
    b: np.ndarray
    noise: float = 0  # its norm
    nonneg: bool = False
    parts: Any = None


def _wavelets(side: int) -> tuple[Function, Function]:
    """Analysis of an image and synthesis from a vector, at our default depth."""
    options = {"wavelet": "db4", "mode": "periodization"}
    slices = pywt.coeffs_to_array(pywt.wavedec2(np.zeros((side, side)), **options))[1]

    def synthesis(x: np.ndarray) -> np.ndarray:
        bands = pywt.array_to_coeffs(x.reshape(side, side), slices, "wavedec2")
        return pywt.waverec2(bands, **options)

    return lambda u: pywt.coeffs_to_array(pywt.wavedec2(u, **options))[0].ravel(), synthesis


def photograph(side: int = 256, seed: int = 0) -> Signal:
    """The README's: 30% of a randomly signed DCT, in db4 wavelets."""
    photo = pywt.data.camera().reshape(side, 512 // side, side, 512 // side).mean((1, 3))
    rng, (analysis, synthesis) = np.random.default_rng(seed), _wavelets(side)
    rows = np.sort(rng.choice(photo.size, round(0.3 * photo.size), replace=False))
    signs = rng.choice([-1.0, 1.0], photo.shape)

    def forward(x: np.ndarray) -> np.ndarray:
        return scipy.fft.dctn(signs * synthesis(x), norm="ortho").ravel()[rows]

    def adjoint(y: np.ndarray) -> np.ndarray:
        spread = np.zeros(photo.shape)
        spread.flat[rows] = y
        return analysis(signs * scipy.fft.idctn(spread, norm="ortho"))

    def operator() -> op.Operator:
        measure = op.PartialDCT(photo.shape, rows) @ op.Diagonal(signs.ravel())
        return measure @ op.Wavelet(photo.shape, "db4").H

    return Signal(operator, forward, adjoint, forward(analysis(photo)))


def phantom(side: int = 256, seed: int = 0) -> Signal:
    """A quarter of a Shepp–Logan phantom's k-space, densest at the centre, in db4 wavelets."""
    import sigpy

    rng, (analysis, synthesis) = np.random.default_rng(seed), _wavelets(side)
    frequencies = np.fft.fftfreq(side)
    density = (0.02 + np.hypot(*np.meshgrid(frequencies, frequencies)).ravel()) ** -2
    rows = np.sort(rng.choice(side**2, side**2 // 4, replace=False, p=density / density.sum()))

    def forward(x: np.ndarray) -> np.ndarray:
        return scipy.fft.fft2(synthesis(x), norm="ortho").ravel()[rows]

    def adjoint(y: np.ndarray) -> np.ndarray:
        spread = np.zeros((side, side), complex)
        spread.flat[rows] = y
        return analysis(scipy.fft.ifft2(spread, norm="ortho"))

    def operator() -> op.Operator:
        return op.PartialFFT((side, side), rows) @ op.Wavelet((side, side), "db4").H

    noise = 0.005 * rng.standard_normal((rows.size, 2)) @ [1, 1j]
    b = forward(analysis(sigpy.shepp_logan((side, side)))) + noise
    return Signal(operator, forward, adjoint, b, float(np.linalg.norm(noise)))


def _blurred(kernel: np.ndarray, x: np.ndarray, convolve: Any, rng: Any, nonneg: bool) -> Signal:
    clean = convolve(x.ravel())
    noise = 0.02 * np.std(clean) * rng.standard_normal(clean.size)
    size, parts = float(np.linalg.norm(noise)), (kernel, x.shape)

    def operator() -> op.Operator:
        return op.Convolution(kernel, x.shape)

    return Signal(operator, convolve, convolve, clean + noise, size, nonneg, parts)


def spikes(n: int = 4096, count: int = 120, width: float = 4, seed: int = 0) -> Signal:
    """A seismic trace: spikes under a Ricker wavelet, with 2% noise."""
    rng, x = np.random.default_rng(seed), np.zeros(n)
    x[rng.permutation(n)[:count]] = rng.standard_normal(count)
    t = np.arange(-5 * width, 5 * width + 1) / width
    kernel = (1 - t**2) * np.exp(-(t**2) / 2)
    return _blurred(kernel, x, lambda x: np.convolve(x.ravel(), kernel, "same"), rng, False)


def stars(side: int = 128, count: int = 150, width: float = 2, seed: int = 0) -> Signal:
    """Points of light under a Gaussian blur, with 2% noise."""
    rng, x = np.random.default_rng(seed), np.zeros((side, side))
    x.flat[rng.permutation(x.size)[:count]] = 10 ** rng.uniform(0, 1.5, count)
    line = np.exp(-((np.arange(-3 * width, 3 * width + 1) / width) ** 2) / 2)
    line /= line.sum()

    def convolve(x: np.ndarray) -> np.ndarray:
        rows = scipy.ndimage.convolve1d(x.reshape(side, side), line, 0, mode="constant")
        return scipy.ndimage.convolve1d(rows, line, 1, mode="constant").ravel()

    return _blurred(np.outer(line, line), x, convolve, rng, True)
