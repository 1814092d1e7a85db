"""Rows of the orthonormal Walsh–Hadamard transform."""

from typing import Any

import jax
import numpy as np
from jax import Array

from l1jax._linalg.products import einsum
from l1jax.operators.partial import PartialTransform

# Butterflies of radix up to 2⁴, each a small matrix product. A higher radix spends more
# arithmetic; a lower one makes more passes over memory and takes longer to compile.
RADIX_BITS = 4


class PartialWHT(PartialTransform):
    """The given `rows` of `scipy.linalg.hadamard(n) / √n`, applied in O(n log n).

    `n` is a power of two, or an image's shape whose transformed sides are.
    `rows` holds distinct indices in any order, a mask, or a (trials, m) stack of indices.
    Only `axes` are transformed; by default, all. A mask over those alone serves every slice.
    """

    def __init__(self, n: int | tuple[int, ...], rows: Any, *, axes: Any = None) -> None:
        super().__init__(n, rows, axes)
        length = self._length
        if length & (length - 1):
            raise ValueError(
                f"n must be a power of two for a Walsh–Hadamard transform, but is {length}. "
                f"Pad the signal to {1 << length.bit_length()}, or use PartialDCT."
            )

    def forward(self, x: Array) -> Array:
        return self._scaled(self._transform(x)[self.rows], self._length**-0.5)

    def adjoint(self, y: Array) -> Array:
        return self._transform(self._spread(self._scaled(y, self._length**-0.5)))

    def _transform(self, x: Array) -> Array:
        if self._length == x.size:
            return _hadamard(x)
        signal = self._axes_last(x)
        slices = jax.vmap(_hadamard)(signal.reshape(-1, self._length))
        return self._axes_back(slices.reshape(signal.shape))


def _hadamard(x: Array) -> Array:
    """Each pass transforms the lowest bits of the index and rotates them to the top."""
    bits = x.size.bit_length() - 1
    passes = -(-bits // RADIX_BITS)
    for index in range(passes):
        digits = np.arange(1 << ((bits + index) // passes))
        butterfly = ((-1.0) ** np.bitwise_count(digits[:, None] & digits)).astype(x.dtype)
        x = einsum("ij,kj->ik", butterfly, x.reshape(-1, digits.size))
    return x.reshape(-1)
