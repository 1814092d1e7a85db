"""Rows of the orthonormal DCT-II, through one real FFT.

Reorder a signal as its even entries followed by its odd ones backwards. Its k-th DCT coefficient
is then Re(t·V[k]), with V the FFT of the reordering and t a twiddle factor (Makhoul, 1980).
The real FFT is taken as a complex one of half the length, on pairs of entries, which XLA runs three
times as fast as `rfft`. Unpacking that spectrum and twiddling are needed at the m kept rows only,
so each output is the real part of a few tabulated multiples of spectrum entries.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import IN_BOUNDS
from l1jax._pytree import leaf
from l1jax.operators.partial import PartialTransform


class PartialDCT(PartialTransform):
    """The given `rows` of the orthonormal DCT-II of length `n`, applied in O(n log n).

    `n` may be an image's shape; vectors and row indices then refer to the flattened image.
    `rows` holds distinct indices in any order, a mask, or a (trials, m) stack of indices.
    Only `axes` are transformed; by default, all. A mask over those alone serves every slice.

    >>> A = PartialDCT(8, [0, 3])
    >>> A.shape, A.orthonormal_rows
    ((2, 8), True)
    """

    positions: Array = leaf(2)  # (terms, m): where in the spectrum each output looks
    # And what it multiplies that entry by. Real tables convert to single precision on any device.
    real_factors: Array = leaf(2)
    imag_factors: Array = leaf(2)

    def __init__(self, n: int | tuple[int, ...], rows: Any, *, axes: Any = None) -> None:
        indices = self._read(n, rows, axes)
        self._set(**self._tabulate(indices))

    def _tabulate(self, rows: Any) -> dict[str, Array]:
        """The three tables, by their fields' names."""
        layout = (self.signal_shape, self._order, len(self.axes))
        if isinstance(rows, np.ndarray):
            positions, real, imag = _tables(rows, *layout, np.dtype(np.float64), np)
        else:
            positions, real, imag = _traced_tables(rows, *layout, self.precision, jnp)
            real = jnp.where(rows[..., None, :] < 0, np.nan, real)  # rows that are marked as bad
        tables = {
            "positions": positions.astype(np.int32),
            "real_factors": real.astype(self.precision),
            "imag_factors": imag.astype(self.precision),
        }
        return jax.device_put(tables) if isinstance(rows, np.ndarray) else tables

    def _in_precision(self, precision: Any) -> Self:
        A = super()._in_precision(precision)
        if A.precision.itemsize <= self.real_factors.dtype.itemsize:
            return A
        # Widened tables would keep their rounding, and the rows would not be orthonormal.
        return A._replace(
            **A._tabulate(A.rows if _inputs.is_traced(A.rows) else np.asarray(A.rows))
        )

    @property
    def factors(self) -> Array:
        """The two tables of factors as one complex array."""
        return lax.complex(self.real_factors, self.imag_factors)

    @property
    def _last_axes(self) -> range:
        return range(len(self.signal_shape) - len(self.axes), len(self.signal_shape))

    def forward(self, x: Array) -> Array:
        signal = self._axes_last(x)
        for axis in self._last_axes:
            signal = evens_then_odds(signal, axis)
        if _is_packed(signal.shape):
            signal = lax.complex(signal[..., 0::2], signal[..., 1::2])
        spectrum = jnp.fft.fftn(signal, axes=self._last_axes).reshape(-1)
        values = spectrum.at[self.positions].get(**IN_BOUNDS)
        real, imag = lax.stop_gradient((self.real_factors, self.imag_factors))
        terms = real * values.real - imag * values.imag
        return sum(terms[1:], terms[0])

    def adjoint(self, y: Array) -> Array:
        # Aᵀy = Re(FFT of the scattered terms), since the FFT matrix is symmetric.
        sides = tuple(self.signal_shape[axis] for axis in self._order)
        shape = _spectrum_shape(sides)
        real, imag = lax.stop_gradient((self.real_factors, self.imag_factors))
        terms = lax.complex(real * y[None], imag * y[None])
        spectrum = jnp.zeros(math.prod(shape), terms.dtype)
        spectrum = spectrum.at[self.positions.reshape(-1)].add(terms.reshape(-1), **IN_BOUNDS)
        values = jnp.fft.fftn(spectrum.reshape(shape), axes=self._last_axes)
        signal = values.real
        if _is_packed(sides):
            signal = jnp.stack([signal, -values.imag], -1).reshape(sides)
        for axis in self._last_axes:
            signal = interleave(signal, axis)
        return self._axes_back(signal)


def _is_packed(shape: tuple[int, ...]) -> bool:
    return shape[-1] % 2 == 0


def _spectrum_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape[:-1], shape[-1] // 2) if _is_packed(shape) else shape


def evens_then_odds(signal: Array, axis: int) -> Array:
    """The even entries, and then the odd ones backwards."""
    evens, odds = (lax.slice_in_dim(signal, start, None, 2, axis) for start in (0, 1))
    return jnp.concatenate([evens, jnp.flip(odds, axis)], axis)


def interleave(signal: Array, axis: int) -> Array:
    """The inverse of `evens_then_odds`."""
    length = signal.shape[axis]
    half = (length + 1) // 2
    evens, odds = (lax.slice_in_dim(s, 0, half, 1, axis) for s in (signal, jnp.flip(signal, axis)))
    shape = (*signal.shape[:axis], 2 * half, *signal.shape[axis + 1 :])
    return lax.slice_in_dim(jnp.stack([evens, odds], axis + 1).reshape(shape), 0, length, 1, axis)


class _Term(NamedTuple):
    """size·exp(i·angle) times the spectrum at some coordinates."""

    at: tuple[Any, ...]
    size: Any
    angle: Any


def _tables(
    rows: Any, shape: tuple[int, ...], order: tuple[int, ...], count: int, dtype: np.dtype, xp: Any
) -> tuple[Any, Any, Any]:
    """Positions and factors with output = Σ Re(factor · spectrum[position]), by NumPy or JAX.

    The spectrum's axes are the signal's in this `order`, and the last `count` are transformed.
    """
    coordinates = xp.unravel_index(rows, shape)
    frequencies, sides = [coordinates[a] for a in order], tuple(shape[a] for a in order)
    first = len(shape) - count
    terms = [_Term(tuple(frequencies[:first]), 1, 0)]
    for axis in range(first, len(shape)):
        k = frequencies[axis]
        angle = -np.pi / 2 / sides[axis] * k.astype(dtype)
        size = xp.sqrt((1 + (k > 0).astype(dtype)) / sides[axis])
        halves = [(k, size, angle)]
        if axis < len(shape) - 1:  # the real part along this axis: average k and −k
            halves = [(k, size / 2, angle), (-k, size / 2, -angle)]
        terms = [_Term((*t.at, j), t.size * s, t.angle + a) for t in terms for j, s, a in halves]
    if _is_packed(sides):
        terms = _unpacked(terms, np.pi / 4 + 2 * angle, first, xp)
    positions = [xp.ravel_multi_index(t.at, _spectrum_shape(sides), mode="wrap") for t in terms]
    real, imag = ([t.size * part(t.angle) for t in terms] for part in (xp.cos, xp.sin))
    return xp.stack(positions, -2), xp.stack(real, -2), xp.stack(imag, -2)


def _unpacked(terms: list[_Term], turn: Any, first: int, xp: Any) -> list[_Term]:
    """The terms in V, rewritten in the half-length spectrum Z.

    V[k] = ½(1 − e)·Z[k] + ½(1 + e)·conj(Z[−k]), with e = i·exp(−2πik/n) = exp(2i·turn).
    """
    direct = [_Term(t.at, t.size * xp.sin(turn), t.angle + turn - np.pi / 2) for t in terms]
    return direct + [
        _Term((*t.at[:first], *(-k for k in t.at[first:])), t.size * xp.cos(turn), -t.angle - turn)
        for t in terms
    ]


_traced_tables = jax.jit(_tables, static_argnums=(1, 2, 3, 4, 5))
