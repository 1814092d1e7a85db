"""What the partial transforms share: a signal's shape, and a checked choice of rows."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import real_dtype
from l1jax._pytree import leaf, static
from l1jax.operators.base import Frame, Operator
from l1jax.operators.layout import Layout
from l1jax.operators.rows import CONCRETE_MASK, read_rows


class PartialTransform(Operator):
    """Some rows of a unitary transform. It computes in the precision of what it is applied to."""

    rows: Array = leaf(1)
    signal_shape: tuple[int, ...] = static()
    axes: tuple[int, ...] = static()
    precision: np.dtype = static()

    def __init__(self, n: int | tuple[int, ...], rows: Any, axes: Any = None) -> None:
        self._read(n, rows, axes)

    def _read(self, n: int | tuple[int, ...], rows: Any, axes: Any) -> Any:
        """Fill the fields. Returns the indices, as a NumPy array unless they are traced."""
        shape = _inputs.signal_shape(n)
        axes = tuple(sorted(_inputs.axes(axes, shape)))
        indices = read_rows(rows, shape, axes)
        if _inputs.is_traced(indices):  # nothing can be refused, so bad rows are marked
            indices = _marked(place(indices, np.int32), math.prod(shape))
        self._set(
            rows=place(indices, np.int32),
            signal_shape=shape,
            axes=axes,
            precision=_inputs.default_float(),
        )
        return indices

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[-1], math.prod(self.signal_shape)

    @property
    def dtype(self) -> np.dtype:
        return self.precision

    @property
    def row_frame(self) -> Frame:
        return Frame.ORTHONORMAL

    @property
    def _domain(self) -> Layout:
        return Layout(self.signal_shape)

    @property
    def _range(self) -> Layout:
        return Layout(self.signal_shape, self.rows)

    @property
    def _length(self) -> int:
        """The size of one transform."""
        return math.prod(self.signal_shape[axis] for axis in self.axes)

    @property
    def _order(self) -> tuple[int, ...]:
        """The signal's axes, with the transformed ones last."""
        return (*(a for a in range(len(self.signal_shape)) if a not in self.axes), *self.axes)

    def _axes_last(self, x: Array) -> Array:
        return x.reshape(self.signal_shape).transpose(self._order)

    def _axes_back(self, signal: Array) -> Array:
        """The inverse of `_axes_last`."""
        return signal.transpose(np.argsort(self._order).tolist()).reshape(-1)

    def _in_precision(self, precision: Any) -> Self:
        return super()._in_precision(precision)._replace(precision=real_dtype(precision))

    def _is_valid(self) -> Array:
        return _are_distinct(self.rows, self.shape[1])

    def _mask_hint(self) -> str:
        transformed = tuple(self.signal_shape[axis] for axis in self.axes)
        masks = (self.signal_shape, transformed, self.shape[1:])
        if _inputs.is_traced(self.rows) and self.rows.shape in masks:
            return f" rows is traced, so it is read as indices and not as a mask. {CONCRETE_MASK}"
        return ""

    def _scaled(self, v: Array, factor: float = 1.0) -> Array:
        """v times a number, or NaN if the rows are marked as bad."""
        return v * jnp.where(self.rows[0] < 0, np.nan, factor).astype(v.dtype)

    def _spread(self, y: Array) -> Array:
        """y at the kept rows, and zero at the others."""
        return jnp.zeros(self.shape[1], y.dtype).at[self.rows].add(y)


def _are_distinct(rows: Array, n: int) -> Array:
    """Whether a list of indices is in range, and repeats none."""
    hit = jnp.zeros(n, bool).at[rows].set(True, mode="drop")
    return (jnp.sum(hit, dtype=np.int32) == rows.size) & (jnp.min(rows) >= 0)


def _marked(rows: Array, n: int) -> Array:
    """−1 throughout a bad list, so that a product need look at one index only."""
    if rows.ndim > 1:
        return jax.vmap(lambda one: _marked(one, n))(rows)
    return jnp.where(_are_distinct(rows, n), rows, -1)


def place(table: Any, dtype: Any) -> Array:
    """A table of our own making on the device, with nothing compiled if it is concrete."""
    if isinstance(table, np.ndarray):
        return jax.device_put(np.array(table, dtype))
    return _inputs.to_device(table, dtype)
