"""Rows of the unitary Fourier transform."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._linalg.arithmetic import complex_dtype
from l1jax._pytree import static
from l1jax.operators.partial import PartialTransform


class PartialFFT(PartialTransform):
    """The given `rows` of the unitary DFT of length `n`, in `numpy.fft.fft`'s order.

    `n` may be an image's shape; vectors and row indices then refer to the flattened image.
    `rows` holds distinct indices in any order, a mask, or a (trials, m) stack of indices.
    Only `axes` are transformed; by default, all. A mask over those alone serves every slice.
    With `centered`, the origin is in the middle of both the image and k-space, as in MRI: the
    transform is `fftshift(fftn(ifftshift(x)))`.
    """

    centered: bool = static()

    def __init__(
        self, n: int | tuple[int, ...], rows: Any, *, axes: Any = None, centered: bool = False
    ) -> None:
        super().__init__(n, rows, axes)
        self._set(centered=bool(centered))

    @property
    def dtype(self) -> np.dtype:
        return complex_dtype(self.precision)

    def forward(self, x: Array) -> Array:
        return self._scaled(self._transform(jnp.fft.fftn, x)[self.rows], self._length**-0.5)

    def adjoint(self, y: Array) -> Array:
        return self._transform(jnp.fft.ifftn, self._spread(self._scaled(y, self._length**0.5)))

    def _transform(self, fft: Callable[..., Array], x: Array) -> Array:
        signal = x.reshape(self.signal_shape)
        if not self.centered:
            return fft(signal, axes=self.axes).reshape(-1)
        spectrum = fft(jnp.fft.ifftshift(signal, self.axes), axes=self.axes)
        return jnp.fft.fftshift(spectrum, self.axes).reshape(-1)
