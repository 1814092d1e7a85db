"""Rows of the unitary Fourier transform."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._numerics import complex_dtype
from l1jax.operators.partial import PartialTransform


class PartialFFT(PartialTransform):
    """The given `rows` of the unitary DFT of length `n`, in `numpy.fft.fft`'s order.

    `n` may be an image's shape; vectors and row indices then refer to the flattened image.
    `rows` holds distinct indices in any order, a boolean mask, or a (trials, m) stack of indices.
    """

    def __init__(self, n: int | tuple[int, ...], rows: Any) -> None:
        super().__init__(n, rows)

    @property
    def dtype(self) -> np.dtype:
        return complex_dtype(self.precision)

    def _forward(self, x: Array) -> Array:
        spectrum = jnp.fft.fftn(x.reshape(self.signal_shape))
        return spectrum.reshape(-1)[self.rows] * self.shape[1] ** -0.5

    def _adjoint(self, y: Array) -> Array:
        spectrum = self._spread(y * self.shape[1] ** 0.5)
        return jnp.fft.ifftn(spectrum.reshape(self.signal_shape)).reshape(-1)
