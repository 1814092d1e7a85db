"""What the partial transforms share: a signal's shape, and a checked choice of rows."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._numerics import real_dtype
from l1jax._pytree import leaf, static
from l1jax.operators.base import Frame, Operator


class PartialTransform(Operator):
    """Some rows of a unitary transform. It computes in the precision of what it is applied to."""

    rows: Array = leaf(1)
    signal_shape: tuple[int, ...] = static()
    precision: np.dtype = static()

    def __init__(self, n: int | tuple[int, ...], rows: Any) -> None:
        shape = _inputs.signal_shape(n)
        indices = _inputs.to_device(_read_rows(rows, shape), np.int32)
        self._set(rows=indices, signal_shape=shape, precision=_inputs.default_float())

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[-1], math.prod(self.signal_shape)

    @property
    def dtype(self) -> np.dtype:
        return self.precision

    @property
    def _rows(self) -> Frame:
        return Frame.ORTHONORMAL

    def _in_precision(self, precision: Any) -> Self:
        return super()._in_precision(precision)._replace(precision=real_dtype(precision))

    def _is_valid(self) -> Array:
        hit = jnp.zeros(self.shape[1], bool).at[self.rows].set(True, mode="drop")
        return (jnp.sum(hit, dtype=np.int32) == self.shape[0]) & (jnp.min(self.rows) >= 0)

    def _spread(self, y: Array) -> Array:
        """y at the kept rows, and zero at the others."""
        return jnp.zeros(self.shape[1], y.dtype).at[self.rows].add(y)


def _read_rows(value: Any, shape: tuple[int, ...]) -> Any:
    n = math.prod(shape)
    rows = _inputs.read(value, "rows")
    if rows.dtype == bool:
        if _inputs.is_traced(rows):
            raise TypeError("rows cannot be a traced mask, whose count is unknown. Give indices.")
        if rows.shape not in (shape, (n,), (n, 1), (1, n)):
            raise ValueError(f"rows is a mask of shape {rows.shape}, but must have shape {shape}.")
        rows = np.flatnonzero(rows)
    if rows.ndim == 2 and 1 in rows.shape:  # a column or a row, as MATLAB files hold them
        rows = rows.reshape(-1)
    if rows.ndim not in (1, 2) or rows.size == 0:
        raise ValueError(
            f"rows must list at least one index (or be a stack of such lists); "
            f"its shape is {rows.shape}."
        )
    if _inputs.is_traced(rows):
        if rows.dtype.kind not in "iu":
            raise TypeError(f"rows must be integers, not {rows.dtype}.")
        return rows
    rows = np.asarray(rows)
    if rows.dtype.kind not in "iu" and not np.array_equal(rows, np.round(rows.real)):
        raise ValueError("rows must be whole numbers. Round them, or give a boolean mask.")
    ordered = np.sort(rows.real, axis=-1)
    if ordered.min() < 0 or ordered.max() >= n:
        hint = " Indices count from 0: if yours are 1-based, subtract 1." * int(rows.max() == n)
        raise ValueError(
            f"rows is out of range: it runs from {rows.min()} to {rows.max()}, "
            f"but must lie in 0..{n - 1}.{hint}"
        )
    repeated = ordered[..., 1:][ordered[..., 1:] == ordered[..., :-1]]
    if repeated.size:
        raise ValueError(f"rows repeats the index {repeated[0]}. Draw rows without replacement.")
    return rows.real
