"""Rows of the orthonormal DCT-II, through one real FFT.

Reorder a signal as its even entries followed by its odd ones backwards. Its k-th DCT coefficient
is then Re(t·V[k]), with V the FFT of the reordering and t a twiddle factor (Makhoul, 1980).
The real FFT is taken as a complex one of half the length, on pairs of entries, which XLA runs three
times as fast as `rfft`. Unpacking that spectrum and twiddling are needed at the m kept rows only,
so each output is the real part of a few tabulated multiples of spectrum entries.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._numerics import complex_dtype
from l1jax._pytree import leaf
from l1jax.operators.partial import PartialTransform


class PartialDCT(PartialTransform):
    """The given `rows` of the orthonormal DCT-II of length `n`, applied in O(n log n).

    `n` may be an image's shape; vectors and row indices then refer to the flattened image.
    `rows` holds distinct indices in any order, a boolean mask, or a (trials, m) stack of indices.

    >>> A = PartialDCT(8, [0, 3])
    >>> A.shape, A.orthonormal_rows
    ((2, 8), True)
    """

    positions: Array = leaf(2)  # (terms, m): where in the spectrum each output looks
    factors: Array = leaf(2)  # (terms, m): and what it multiplies that entry by

    def __init__(self, n: int | tuple[int, ...], rows: Any) -> None:
        super().__init__(n, rows)
        positions, factors = _tables(self.rows, self.signal_shape, self.precision)
        self._set(positions=positions, factors=factors)

    def _forward(self, x: Array) -> Array:
        signal = x.reshape(self.signal_shape)
        for axis in range(signal.ndim):
            signal = _evens_then_odds(signal, axis)
        if _is_packed(self.signal_shape):
            signal = lax.complex(signal[..., 0::2], signal[..., 1::2])
        spectrum = jnp.fft.fftn(signal).reshape(-1)
        factors, values = (
            lax.stop_gradient(self.factors),
            spectrum.at[self.positions].get(**_IN_BOUNDS),
        )
        terms = factors.real * values.real - factors.imag * values.imag
        return sum(terms[1:], terms[0])

    def _adjoint(self, y: Array) -> Array:
        # Aᵀy = Re(FFT of the scattered terms), since the FFT matrix is symmetric.
        shape = _spectrum_shape(self.signal_shape)
        factors = lax.stop_gradient(self.factors)
        terms = lax.complex(factors.real * y, factors.imag * y)
        spectrum = jnp.zeros(math.prod(shape), terms.dtype)
        spectrum = spectrum.at[self.positions.reshape(-1)].add(terms.reshape(-1), **_IN_BOUNDS)
        values = jnp.fft.fftn(spectrum.reshape(shape))
        signal = values.real
        if _is_packed(self.signal_shape):
            signal = jnp.stack([signal, -values.imag], -1).reshape(self.signal_shape)
        for axis in range(signal.ndim):
            signal = _interleave(signal, axis)
        return signal.reshape(-1)


_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _is_packed(shape: tuple[int, ...]) -> bool:
    return shape[-1] % 2 == 0


def _spectrum_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape[:-1], shape[-1] // 2) if _is_packed(shape) else shape


def _evens_then_odds(signal: Array, axis: int) -> Array:
    evens, odds = (lax.slice_in_dim(signal, start, None, 2, axis) for start in (0, 1))
    return jnp.concatenate([evens, jnp.flip(odds, axis)], axis)


def _interleave(signal: Array, axis: int) -> Array:
    """The inverse of `_evens_then_odds`."""
    length = signal.shape[axis]
    half = (length + 1) // 2
    evens, odds = (lax.slice_in_dim(s, 0, half, 1, axis) for s in (signal, jnp.flip(signal, axis)))
    shape = (*signal.shape[:axis], 2 * half, *signal.shape[axis + 1 :])
    return lax.slice_in_dim(jnp.stack([evens, odds], axis + 1).reshape(shape), 0, length, 1, axis)


@jax.jit(static_argnums=(1, 2))
def _tables(rows: Array, shape: tuple[int, ...], precision: np.dtype) -> tuple[Array, Array]:
    """Positions and factors with output = Σ Re(factor · spectrum[position])."""
    terms: list[tuple[tuple[Array, ...], Any]] = [((), 1)]
    frequencies = jnp.unravel_index(rows, shape)
    for axis, (k, length) in enumerate(zip(frequencies, shape, strict=True)):
        angle = np.pi / 2 / length * k.astype(precision)
        rotation = lax.complex(jnp.cos(angle), -jnp.sin(angle))
        twiddle = rotation * jnp.sqrt((1 + (k > 0).astype(precision)) / length)
        if axis < len(shape) - 1:  # the real part along this axis: average k and −k
            halves = [(k, twiddle / 2), (-k, twiddle.conj() / 2)]
        else:
            halves = [(k, twiddle)]
        terms = [((*at, j), factor * half) for at, factor in terms for j, half in halves]
    if _is_packed(shape):
        # V[k] = ½(1 − i·e)·Z[k] + ½(1 + i·e)·conj(Z[−k]), with e = exp(−2πik/n), Z the spectrum.
        turn = 1j * rotation**4
        terms = [(at, factor * (1 - turn) / 2) for at, factor in terms] + [
            (tuple(-k for k in at), (factor * (1 + turn) / 2).conj()) for at, factor in terms
        ]
    positions = [jnp.ravel_multi_index(at, _spectrum_shape(shape), mode="wrap") for at, _ in terms]
    factors = jnp.stack([factor for _, factor in terms], -2).astype(complex_dtype(precision))
    return jnp.stack(positions, -2).astype(np.int32), factors
