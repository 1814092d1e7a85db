"""Convolution with a fixed kernel."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._pytree import static
from l1jax.operators.base import Operator
from l1jax.operators.filtering import Extension, convolve, convolve_separable, is_worth_separating
from l1jax.operators.layout import Layout
from l1jax.operators.shifts import along


class Convolution(Operator):
    """Convolution of a signal of length `n`, or an image of shape `n`, with `kernel`.

    `mode` is "full", "same" or "valid", with zeros outside the signal as in
    `scipy.signal.convolve`, or "circular", which wraps around with `kernel[0]` at lag zero.
    The kernel has one axis for each of `axes`, by default all the signal's. With one more, it is
    a stack. It is applied directly, axis by axis, or by FFT, whichever suits its size.
    """

    kernel: Array
    signal_shape: tuple[int, ...] = static()
    mode: str = static()
    axes: tuple[int, ...] = static()
    separable: bool = static()

    def __init__(
        self, kernel: Any, n: int | tuple[int, ...], mode: str = "same", *, axes: Any = None
    ) -> None:
        shape = _inputs.signal_shape(n)
        given = _inputs.read(kernel, "kernel")
        self._set(
            kernel=_inputs.finite_array(given, "kernel"),
            signal_shape=shape,
            mode=_inputs.choice(mode, "mode", ("same", "full", "valid", "circular")),
            axes=_inputs.axes(axes, shape),
        )
        self._require_fit()
        inspectable = given.ndim == len(self.axes) and not _inputs.is_traced(given)
        self._set(separable=inspectable and is_worth_separating(np.asarray(given, self.dtype)))

    def _require_fit(self) -> None:
        shape = self.signal_shape
        if self.kernel.ndim - len(self.axes) not in (0, 1) or self.kernel.size == 0:
            raise ValueError(
                f"kernel has shape {self.kernel.shape}, but needs as many axes as are convolved "
                f"in the signal, of shape {shape}, and at least one entry. Choose them with axes=."
            )
        if self.mode in ("valid", "circular") and np.any(np.greater(self._taps(), shape)):
            raise ValueError(
                f"kernel has shape {self.kernel.shape}, larger than the signal's {shape}. "
                f'Shorten it, or use mode="same" or "full".'
            )

    def _taps(self) -> list[int]:
        """The kernel's length along each axis of the signal."""
        taps = dict(zip(self.axes, self.kernel.shape[-len(self.axes) :], strict=True))
        return [taps.get(axis, 1) for axis in range(len(self.signal_shape))]

    def _aligned_kernel(self) -> Array:
        return self.kernel.transpose(np.argsort(self.axes).tolist()).reshape(self._taps())

    def _widths(self) -> tuple[tuple[int, int], ...]:
        """How far the kernel reaches before and after the signal, along each axis."""
        return tuple(
            {
                "circular": (taps - 1, 0),
                "full": (taps - 1, taps - 1),
                "same": (taps // 2, (taps - 1) // 2),
                "valid": (0, 0),
            }[self.mode]
            for taps in self._taps()
        )

    @property
    def _domain(self) -> Layout:
        return Layout(self.signal_shape)

    @property
    def _range(self) -> Layout:
        sides = zip(self.signal_shape, self._widths(), self._taps(), strict=True)
        return Layout(tuple(side + sum(widths) - taps + 1 for side, widths, taps in sides))

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self._range.shape), math.prod(self.signal_shape)

    @property
    def dtype(self) -> np.dtype:
        return self.kernel.dtype

    def forward(self, x: Array) -> Array:
        return self._convolve(x.reshape(self.signal_shape), self._aligned_kernel(), self._widths())

    def adjoint(self, y: Array) -> Array:
        sides = zip(self._taps(), self._widths(), strict=True)
        widths = tuple((taps - 1 - before, taps - 1 - after) for taps, (before, after) in sides)
        kernel = jnp.flip(self._aligned_kernel()).conj()
        return self._convolve(y.reshape(self._range.shape), kernel, widths)

    def _convolve(self, signal: Array, kernel: Array, widths: tuple[tuple[int, int], ...]) -> Array:
        form: Any = convolve_separable if self.separable else convolve
        return form(signal, kernel, Extension(widths, self.mode == "circular")).reshape(-1)

    def _gram_line(self, column: Array, others: Array) -> Array:
        """Entries `others` of AᴴA's `column`, from the kernel alone. The mode is not circular."""
        kernel, taps = self._aligned_kernel(), self._taps()
        place, seen = jnp.unravel_index(column, self.signal_shape), kernel
        for axis, ((before, _), side) in enumerate(
            zip(self._widths(), self._range.shape, strict=True)
        ):
            outputs = place[axis] + before + jnp.arange(1 - taps[axis], 1)
            seen = jnp.where(along((outputs >= 0) & (outputs < side), axis, kernel.ndim), seen, 0)
        reach = Extension(tuple((count - 1, count - 1) for count in taps), False)
        overlaps = convolve(kernel.conj(), jnp.flip(seen), reach)
        places = jnp.unravel_index(others, self.signal_shape)
        lags = tuple(p - q + count - 1 for p, q, count in zip(place, places, taps, strict=True))
        return overlaps.at[lags].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    def exact_norm(self) -> Array | None:
        if self.mode != "circular":
            return None
        period = [self.signal_shape[axis] for axis in self.axes]
        return jnp.abs(jnp.fft.fftn(self.kernel, period, range(len(period)))).max()

    def _data(self) -> list[Any]:
        return [self.kernel]

    def _ranked_leaves(self) -> list[tuple[Any, int]]:
        return [(value, len(self.axes)) for value in jax.tree.leaves(self)]
