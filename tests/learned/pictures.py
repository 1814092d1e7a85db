"""Patches of photographs, measured by parts of their Fourier transforms."""

import jax
import numpy as np
import pywt.data

from l1jax.learned import LVAMP, train
from l1jax.operators import PartialFFT, Wavelet

SIDE = 16


def patches(rng, picture, count, side=SIDE):
    windows = np.lib.stride_tricks.sliding_window_view(picture[::2, ::2], (side, side))
    return windows[tuple(rng.integers(0, len(windows), (2, count)))] / 255


def rows(rng, rate=0.3, side=SIDE):
    """Low frequencies are the likeliest, and the lowest are certain."""
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2)).ravel()
    score = rng.gumbel(size=side**2) - 2 * np.log(radius + 0.03) + 100 * (radius < 0.1)
    return np.argsort(-score)[: round(rate * side**2)]


def measured(x, rows):
    spectra = np.fft.fft2(x, norm="ortho").reshape(len(x), -1)
    return np.take_along_axis(spectra, np.broadcast_to(rows, (len(x), rows.shape[-1])), 1)


def in_wavelets(picture, count):
    """A, and the measurements and coefficients of some patches."""
    rng, W = np.random.default_rng(0), Wavelet((SIDE, SIDE), "db2")
    kept = rows(rng)
    x = patches(rng, picture, count)
    A = PartialFFT((SIDE, SIDE), kept) @ W.H
    return A, measured(x, kept), np.asarray(W @ x.reshape(count, -1).T).T


def short_training(**options):
    A, b, x = in_wavelets(pywt.data.ascent(), 20)
    return train(LVAMP(A, 2), (b, x), key=jax.random.key(0), steps=4, batch_size=2, **options)
