"""Four ways to convolve, and the choice between them by size.

Each gives the outputs for which the kernel lies wholly inside the extended signal. The kernel has
as many axes as the signal, with length 1 on those that it leaves alone.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._linalg.arithmetic import is_complex, roundoff
from l1jax.operators.shifts import total

# Up to this many taps, shifted slices beat an FFT. Each tap also adds to the compile time.
DIRECT_TAPS = 52
# A kernel of rank one with more taps than this is applied one axis at a time. That saves
# arithmetic, and costs a further pass over memory for each axis.
SEPARABLE_TAPS = 25
# A long signal is cut into blocks of at least this many kernel lengths: longer blocks waste less
# on their overlap, and shorter ones stay in the cache.
BLOCK_KERNELS = 8
# With fewer blocks than this, one FFT of the whole signal is as quick.
LEAST_BLOCKS = 4


class Extension(NamedTuple):
    """The samples added before and after the signal on each axis: periodic, or zeros."""

    widths: tuple[tuple[int, int], ...]
    periodic: bool

    def of(self, signal: Array) -> Array:
        return jnp.pad(signal, self.widths, "wrap" if self.periodic else "constant")


def convolve(signal: Array, kernel: Array, extension: Extension) -> Array:
    """The convolution with any kernel, in the form that suits the sizes."""
    if kernel.size <= DIRECT_TAPS:
        return _direct(extension.of(signal), kernel)
    axis, *others = _long_axes(kernel)
    block = 1 << (BLOCK_KERNELS * kernel.size - 1).bit_length()
    if not others and signal.shape[axis] >= LEAST_BLOCKS * block:
        return _by_blocks(extension.of(signal), kernel.reshape(-1), axis, block)
    return _by_fft(signal, kernel, extension)


def is_worth_separating(kernel: np.ndarray) -> bool:
    """Whether `convolve_separable` would be the quicker for this kernel."""
    if len(_long_axes(kernel)) < 2 or max(kernel.shape) > DIRECT_TAPS:
        return False
    return kernel.size > SEPARABLE_TAPS and bool(_factors(kernel, np)[1])


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def convolve_separable(signal: Array, kernel: Array, extension: Extension) -> Array:
    """One axis at a time, as long as the kernel has rank one. Training may take that away."""
    factors, exact = _factors(kernel, jnp)
    return lax.cond(
        exact,
        lambda: functools.reduce(_direct, factors, extension.of(signal)),
        lambda: _by_fft(signal, kernel, extension),
    )


@functools.partial(convolve_separable.defjvp, symbolic_zeros=True)
def _separable_jvp(extension: Extension, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """A change of the kernel need not have rank one, so it does not go through the factors."""
    (signal, kernel), (d_signal, d_kernel) = primals, tangents
    value = convolve_separable(signal, kernel, extension)
    change = jnp.zeros_like(value)
    if not isinstance(d_signal, jax.custom_derivatives.SymbolicZero):
        change += _by_fft(d_signal, kernel, extension)
    if not isinstance(d_kernel, jax.custom_derivatives.SymbolicZero):
        change += _by_fft(signal, d_kernel, extension)
    return value, change


def _long_axes(kernel: Any) -> list[int]:
    return [axis for axis, taps in enumerate(kernel.shape) if taps > 1]


def _factors(kernel: Any, xp: Any) -> tuple[list[Any], Any]:
    """The lines through the largest entry, and whether their outer product is the kernel."""
    peak = xp.unravel_index(xp.argmax(xp.abs(kernel)), kernel.shape)
    pivot = xp.where(kernel[peak] == 0, 1, kernel[peak])
    factors: list[Any] = []
    for axis in _long_axes(kernel):
        line = kernel[(*peak[:axis], slice(None), *peak[axis + 1 :])]
        line = line.reshape([-1 if index == axis else 1 for index in range(kernel.ndim)])
        factors.append(line / pivot if factors else line)
    error = xp.abs(math.prod(factors[1:], start=factors[0]) - kernel).max()
    return factors, error <= 8 * roundoff(kernel) * xp.abs(pivot)


def _direct(padded: Array, kernel: Array) -> Array:
    padded, flipped = lax.optimization_barrier(padded), jnp.flip(kernel)
    sides = np.subtract(padded.shape, kernel.shape) + 1
    return total(
        flipped[tap] * lax.slice(padded, tap, (sides + tap).tolist())
        for tap in np.ndindex(kernel.shape)
    )


def _periodic(signal: Array, kernel: Array, period: list[int], axes: list[int]) -> Array:
    fft: Any = jnp.fft
    forward, back = (fft.fftn, fft.ifftn) if is_complex(kernel) else (fft.rfftn, fft.irfftn)
    return back(forward(signal, period, axes) * forward(kernel, period, axes), period, axes)


def _by_fft(signal: Array, kernel: Array, extension: Extension) -> Array:
    axes, period, kept = _long_axes(kernel), [], [slice(None)] * signal.ndim
    starts = [kernel.shape[axis] - 1 - extension.widths[axis][0] for axis in axes]
    if extension.periodic:
        full = _periodic(signal, kernel, [signal.shape[axis] for axis in axes], axes)
        return jnp.roll(full, [-start for start in starts], axes)
    for axis, start in zip(axes, starts, strict=True):
        side, (before, after) = signal.shape[axis], extension.widths[axis]
        # What wraps around at this period falls outside the part that is kept.
        period.append(_fast_length(max(side + max(before, after), kernel.shape[axis])))
        kept[axis] = slice(start, side + after)
    return _periodic(signal, kernel, period, axes)[tuple(kept)]


def _by_blocks(padded: Array, taps: Array, axis: int, block: int) -> Array:
    """Overlap-save: it costs what overlap-add does, and its blocks need no adding up."""
    padded, overlap = jnp.moveaxis(padded, axis, -1), taps.size - 1
    *others, side = padded.shape
    length, step = side - overlap, block - overlap
    count = -(-length // step) + 1
    pieces = jnp.pad(padded.reshape(-1, side), ((0, 0), (0, count * step - side)))
    pieces = pieces.reshape(-1, count, step)
    blocks = jnp.concatenate([pieces[:, :-1], pieces[:, 1:, :overlap]], -1)
    outputs = _periodic(blocks, taps[None, None], [block], [2])[..., overlap:]
    return jnp.moveaxis(outputs.reshape(*others, -1)[..., :length], -1, axis)


def _fast_length(least: int) -> int:
    """The smallest of a few lengths with small prime factors that is at least `least`."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15))
