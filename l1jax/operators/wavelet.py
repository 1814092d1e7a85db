"""Orthogonal and biorthogonal wavelet transforms with periodic boundaries."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._pytree import leaf, static
from l1jax.operators.base import Frame, Operator
from l1jax.operators.filter_bank import (
    deepest_level,
    filters_in_precision,
    merge,
    read_axes,
    read_bank,
    split,
)
from l1jax.operators.layout import Layout

# A default level that pads goes as deep as it can while it adds at most this share to each side.
MOST_PADDING = 1 / 8
# Up to this level most of an image stays in the low-pass band, where it is not sparse.
SHALLOW = 2


class Wavelet(Operator):
    """The wavelet transform of a signal of length `n`, or of an image of shape `n`.

    `W @ signal` gives the coefficients and `W.inverse @ coefficients` the signal, both flattened,
    so a signal that is sparse in wavelets is measured by `A @ W.inverse`. For an orthogonal
    wavelet `W.inverse` is `W.H`. The coefficients are those of
    `pywt.coeffs_to_array(pywt.wavedecn(signal, wavelet, "periodization", level, axes), axes=axes)`.

    `wavelet` names one of PyWavelets' orthogonal or biorthogonal families (extra `wavelets`).
    Only `axes` are transformed; by default, all but a short one such as colour. A side that is no
    multiple of 2**level is first padded with zeros at its end, so there are then more coefficients
    than samples. `level` defaults to the deepest that the filter allows with no padding. Where that
    would be shallow, as for a side of 250, it is the deepest that needs little padding.
    """

    filters: Array = leaf(2)
    duals: Array | None = leaf(2)  # the filters of the inverse's adjoint, unless they are the same
    signal_shape: tuple[int, ...] = static()
    level: int = static()
    axes: tuple[int, ...] = static()

    def __init__(
        self,
        n: int | tuple[int, ...],
        wavelet: Any = "db4",
        level: int | None = None,
        *,
        axes: Any = None,
    ) -> None:
        shape = _inputs.signal_shape(n)
        filters, duals = read_bank(wavelet)
        level = None if level is None else _inputs.count(level, "level")
        axes = tuple(sorted(read_axes(axes, shape, filters.shape[1], level)))
        if level is None:
            level = _default_level([shape[axis] for axis in axes], filters.shape[1])
        if level > max(1, (max(shape[axis] for axis in axes) - 1).bit_length()):
            raise ValueError(f"level {level} is too deep for n = {n}. Lower the level.")
        self._set(
            filters=_inputs.finite_array(filters, "wavelet"),
            duals=None if duals is None else _inputs.finite_array(duals, "wavelet"),
            signal_shape=shape,
            level=level,
            axes=axes,
        )

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        """The shape of the array of coefficients: the signal's, with any padding."""
        return tuple(
            side + -side % 2**self.level * (axis in self.axes)
            for axis, side in enumerate(self.signal_shape)
        )

    @property
    def inverse(self) -> Operator:
        """The synthesis operator, from coefficients to the signal: `W.inverse @ W` is I."""
        if self.duals is None:
            return self.H
        return self._replace(filters=self.duals, duals=self.filters).H

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.coefficient_shape), math.prod(self.signal_shape)

    @property
    def dtype(self) -> np.dtype:
        return self.filters.dtype

    @property
    def row_frame(self) -> Frame:
        return self.column_frame if self.shape[0] == self.shape[1] else Frame.GENERAL

    @property
    def column_frame(self) -> Frame:
        return Frame.ORTHONORMAL if self.duals is None else Frame.GENERAL

    @property
    def _domain(self) -> Layout:
        return Layout(self.signal_shape)

    @property
    def _range(self) -> Layout:
        return Layout(self.coefficient_shape)

    def forward(self, x: Array) -> Array:
        sides = zip(self.signal_shape, self.coefficient_shape, strict=True)
        signal = jnp.pad(x.reshape(self.signal_shape), [(0, full - side) for side, full in sides])
        return self._analyse(signal, self.level).reshape(-1)

    def adjoint(self, y: Array) -> Array:
        signal = self._synthesise(y.reshape(self.coefficient_shape), self.level)
        return signal[tuple(map(slice, self.signal_shape))].reshape(-1)

    def _in_precision(self, precision: Any) -> Self:
        return jax.tree.map(lambda filters: filters_in_precision(filters, precision), self)

    def _analyse(self, block: Array, levels: int) -> Array:
        for axis in self.axes:
            block = split(self.filters, block, axis)
        if levels == 1:
            return block
        return _with_corner(block, self._analyse(self._corner(block), levels - 1))

    def _synthesise(self, block: Array, levels: int) -> Array:
        if levels > 1:
            block = _with_corner(block, self._synthesise(self._corner(block), levels - 1))
        for axis in reversed(self.axes):
            block = merge(self.filters, block, axis)
        return block

    def _corner(self, block: Array) -> Array:
        """The low-pass part of one level's coefficients."""
        sides = [side // 2 if axis in self.axes else side for axis, side in enumerate(block.shape)]
        return block[tuple(map(slice, sides))]


def _with_corner(block: Array, corner: Array) -> Array:
    return lax.dynamic_update_slice(block, corner, (0,) * block.ndim)


def _default_level(sides: list[int], taps: int) -> int:
    """Without padding if that is deep enough, since the transform is then square."""
    deepest = deepest_level(min(sides), taps)
    least = max(1, min(SHALLOW + 1, deepest - 1))
    for allowed in (0, MOST_PADDING):
        for level in range(deepest, least - 1, -1):
            if all(-side % 2**level <= allowed * side for side in sides):
                return level
    return least
