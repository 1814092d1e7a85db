"""Rows of the unitary Fourier transform."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
        places, phases = self._uncentred()
        spectrum = jnp.fft.fftn(x.reshape(self.signal_shape), axes=self.axes).reshape(-1)
        return self._scaled(phases * spectrum[places], self._length**-0.5)

    def adjoint(self, y: Array) -> Array:
        places, phases = self._uncentred()
        values = self._scaled(y * phases.conjugate(), self._length**0.5)
        spectrum = self._replace(rows=places)._spread(values).reshape(self.signal_shape)
        return jnp.fft.ifftn(spectrum, axes=self.axes).reshape(-1)

    def _uncentred(self) -> tuple[Array, Any]:
        """The rows in the plain transform, and their factors: a shift of the image is a phase."""
        places = self.rows
        phases: Any = 1
        for axis in self.axes if self.centered else ():
            side, stride = self.signal_shape[axis], math.prod(self.signal_shape[axis + 1 :])
            j = lax.rem(lax.div(self.rows, np.int32(stride)), np.int32(side))
            k = jnp.where(j < side // 2, j + side, j) - side // 2
            places, phases = (
                places + (k - j) * stride,
                phases * (1 - 2 * (k & 1)).astype(self.precision),
            )
            if side % 2:
                phases = phases * jnp.exp(-1j * np.pi / side * k.astype(self.precision))
        return places, phases
