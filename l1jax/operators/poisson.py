"""Solves (DᴴD + shift·I)u = v for a gradient D.

Along each axis, a DCT makes the second difference diagonal, or if it is periodic, an FFT. On a CPU
one axis is left as it is, since eliminating along it takes a third of a transform's time.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile import device
from l1jax._linalg.arithmetic import complex_dtype, divide, is_complex
from l1jax._pytree import Pytree, static
from l1jax.operators.dct import evens_then_odds, interleave
from l1jax.operators.gradient import Gradient
from l1jax.operators.shifts import along

# Elimination goes slice by slice, which pays only if a slice has this many entries.
SMALLEST_SLICE = 8


class PoissonSolver(Pytree):
    """The solver for one shift. With none, v must have mean 0, and u has any mean."""

    gradient: Gradient
    factors: Array  # 1 over the eigenvalues, or over the pivots
    eliminates: bool = static()  # along the first of the gradient's axes

    @classmethod
    def of(cls, D: Gradient, shift: Array) -> Self:
        """Factor the matrix."""
        shape, first = D.signal_shape, D.axes[0]
        eliminates = (
            device.describe().serial
            and not D.periodic
            and D.shape[1] >= SMALLEST_SLICE * shape[first]
        )
        diagonal = jnp.reshape(shift, (1,) * len(shape))
        for axis in D.axes[eliminates:]:
            k, side = np.arange(shape[axis] // 2 + 1), shape[axis]
            angles = np.append(k, k) / side if D.periodic else np.append(k, side - k) / (2 * side)
            values = jnp.asarray(4 * np.sin(np.pi * angles) ** 2, shift.dtype)
            diagonal = diagonal + along(values, axis, len(shape))
        if not eliminates:
            return cls(D, divide(1, diagonal), False)
        return cls(D, _inverse_pivots(diagonal.squeeze(first), shape[first]), True)

    def solve(self, v: Array) -> Array:
        """u, as a flat vector like v."""
        if is_complex(v):
            return lax.complex(self.solve(v.real), self.solve(v.imag))
        D, signal = self.gradient, v.reshape(self.gradient.signal_shape)
        axes = D.axes[self.eliminates :]
        for axis in reversed(axes):
            signal = _transform(signal, axis, D.periodic)
        if self.eliminates:
            signal = _substitute(jnp.moveaxis(signal, D.axes[0], 0), self.factors)
            signal = jnp.moveaxis(signal, 0, D.axes[0])
        else:
            signal = self.factors * signal
        for axis in axes:
            signal = _invert(signal, axis, D.periodic, D.signal_shape[axis])
        return signal.ravel()


def _inverse_pivots(diagonal: Array, side: int) -> Array:
    """Those of the second difference plus `diagonal`, by a recurrence with no cancellation."""

    def advance(excess: Array, _: None) -> tuple[Array, Array]:
        return diagonal + excess / (1 + excess), 1 / (1 + excess)

    last, inverses = lax.scan(advance, diagonal, length=side - 1)
    return jnp.concatenate([inverses, divide(1, last)[None]])


def _substitute(rows: Array, inverses: Array) -> Array:
    def down(above: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        row = (pair[0] + above) * pair[1]
        return row, row

    def up(below: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        row = pair[0] + below * pair[1]
        return row, row

    zeros = jnp.zeros_like(rows[0])
    rows = lax.scan(down, zeros, (rows, inverses))[1]
    return lax.scan(up, zeros, (rows, inverses), reverse=True)[1]


def _twiddles(signal: Array, axis: int, side: int) -> Array:
    table = np.exp(-0.5j * np.pi * np.arange(side // 2 + 1) / side)
    return along(jnp.asarray(table, complex_dtype(signal.dtype)), axis, signal.ndim)


def _transform(signal: Array, axis: int, periodic: bool) -> Array:
    """Real parts, and then imaginary ones. For a DCT, those are coefficients k and side − k."""
    if periodic:
        spectrum = jnp.fft.rfft(signal, axis=axis)
    else:
        spectrum = jnp.fft.rfft(evens_then_odds(signal, axis), axis=axis)
        spectrum *= _twiddles(signal, axis, signal.shape[axis])
    return jnp.concatenate([spectrum.real, spectrum.imag], axis)


def _invert(parts: Array, axis: int, periodic: bool, side: int) -> Array:
    spectrum = lax.complex(*jnp.split(parts, 2, axis))
    if periodic:
        return jnp.fft.irfft(spectrum, side, axis)
    return interleave(
        jnp.fft.irfft(spectrum * _twiddles(parts, axis, side).conj(), side, axis), axis
    )
