"""The undecimated (stationary) wavelet transform."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._pytree import leaf, static
from l1jax.operators.base import Frame, Operator
from l1jax.operators.filter_bank import (
    deepest_level,
    filters_in_precision,
    read_axes,
    read_bank,
)
from l1jax.operators.layout import Layout
from l1jax.operators.shifts import along, total, window, wrap

# Each level adds whole copies of the signal, so the default stops here.
DEFAULT_LEVEL = 3


class UndecimatedWavelet(Operator):
    """The shift-invariant wavelet transform of a signal of any length `n`, or any shape `n`.

    It is a tight frame: `W.H @ W` is I. The coefficients are bands of the signal's shape, in the
    order of `pywt.swtn(signal, wavelet, level, axes=axes, trim_approx=True, norm=True)`: the
    approximation, then the details from the coarsest level to the finest.

    `wavelet` names an orthogonal family of PyWavelets (extra `wavelets`). `level` defaults to 3,
    or less if the filter would outgrow the signal. Only `axes` are transformed; by default, all
    but a short one such as colour.
    """

    filters: Array = leaf(2)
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
        if duals is not None:
            raise ValueError(
                "wavelet is not orthogonal, so its undecimated transform is no tight frame. "
                "Choose a haar, db, sym or coif wavelet."
            )
        level = None if level is None else _inputs.count(level, "level")
        axes = read_axes(axes, shape, filters.shape[1], level)
        if level is None:
            shortest = min(shape[axis] for axis in axes)
            level = min(DEFAULT_LEVEL, deepest_level(shortest, filters.shape[1]))
        self._set(
            filters=_inputs.finite_array(filters / np.sqrt(2), "wavelet"),
            signal_shape=shape,
            level=level,
            axes=axes,
        )

    @property
    def coefficient_shape(self) -> tuple[int, ...]:
        """The shape of the array of coefficients: (bands, *signal's shape)."""
        return (1 + self.level * (2 ** len(self.axes) - 1), *self.signal_shape)

    @property
    def inverse(self) -> Operator:
        """The synthesis operator, from coefficients to the signal. It is `W.H`."""
        return self.H

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.coefficient_shape), math.prod(self.signal_shape)

    @property
    def dtype(self) -> np.dtype:
        return self.filters.dtype

    @property
    def column_frame(self) -> Frame:
        return Frame.ORTHONORMAL

    @property
    def _domain(self) -> Layout:
        return Layout(self.signal_shape)

    @property
    def _range(self) -> Layout:
        return Layout(self.coefficient_shape)

    def forward(self, x: Array) -> Array:
        bands, details = x.reshape(1, *self.signal_shape), []
        for level in range(self.level):
            bands = bands[:1]
            for axis in self.axes:
                bands = _split(self.filters, bands, axis + 1, 2**level)
            details.append(bands[1:])
        return jnp.concatenate([bands[:1], *reversed(details)]).reshape(-1)

    def adjoint(self, y: Array) -> Array:
        coefficients = y.reshape(self.coefficient_shape)
        bands, details = coefficients[:1], jnp.split(coefficients[1:], self.level)
        for level, detail in zip(reversed(range(self.level)), details, strict=True):
            bands = jnp.concatenate([bands, detail])
            for axis in reversed(self.axes):
                bands = _merge(self.filters, bands, axis + 1, 2**level)
        return bands.reshape(-1)

    def _in_precision(self, precision: Any) -> Self:
        return self._replace(filters=filters_in_precision(self.filters, precision, np.sqrt(2)))


def _split(filters: Array, bands: Array, axis: int, spacing: int) -> Array:
    """Each band becomes its low-pass and its high-pass part, by taps that are `spacing` apart."""
    side, taps = bands.shape[axis], filters.shape[1]
    padded = wrap(bands, axis, (taps // 2 - 1) * spacing, taps // 2 * spacing)
    padded = lax.optimization_barrier(padded)[:, None]
    pairs = total(
        along(filters[:, tap], 1, padded.ndim) * window(padded, axis + 1, tap * spacing, side)
        for tap in range(taps)
    )
    return pairs.reshape(-1, *bands.shape[1:])


def _merge(filters: Array, bands: Array, axis: int, spacing: int) -> Array:
    """The adjoint of `_split`."""
    side, taps = bands.shape[axis], filters.shape[1]
    padded = wrap(bands, axis, taps // 2 * spacing, (taps // 2 - 1) * spacing)
    pairs = lax.optimization_barrier(padded).reshape(-1, 2, *padded.shape[1:])
    return total(
        filters[band, tap] * window(pairs[:, band], axis, (taps - 1 - tap) * spacing, side)
        for band in range(2)
        for tap in range(taps)
    )
