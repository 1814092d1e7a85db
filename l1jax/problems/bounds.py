"""Reads and checks bounds on x."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax.operators.base import Operator
from l1jax.operators.structure import flat_x

Bounds = tuple[Array, Array]


def read_bounds(
    A: Operator, bounds: Any, signals: int | None, nonneg: bool, dtype: np.dtype
) -> Bounds | None:
    """Both as vectors like x, or batches of them, with infinity where there is none.

    They include `nonneg`.
    """
    if bounds is None:
        return None
    if not hasattr(bounds, "__len__") or getattr(bounds, "ndim", 1) == 0 or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (low, high), each a number, an array like x or None. For a "
            "list of pairs, as in SciPy, give tuple(zip(*pairs))."
        )
    if bounds[0] is None and bounds[1] is None:
        return None
    low, high = (
        _read_side(A, end if side is None else side, signals, dtype)
        for side, end in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    if nonneg:
        low = (
            jnp.maximum(low, 0)
            if _inputs.is_traced(low)
            else _inputs.to_device(np.maximum(np.asarray(low), 0), dtype)
        )
    if _inputs.is_traced(low, high):
        return low, high
    if (crossed := np.argwhere(~_are_ordered(np.asarray(low), np.asarray(high)))).size:
        raise ValueError(
            f"bounds cross, or have NaN, at index {crossed[0, -1]}: each low must be at most its "
            f"high, with a finite x between{', and nonneg makes low 0' * bool(nonneg)}. Give them "
            "as (low, high)."
        )
    return low, high


def require_zeros_inside(weights: Array | None, bounds: Bounds | None) -> None:
    """Refuse concrete bounds that exclude an entry of x that its weight holds at 0."""
    if bounds is None or weights is None or _inputs.is_traced(weights, bounds):
        return
    if not _allow_zeros(np.asarray(weights), *map(np.asarray, bounds)):
        raise ValueError(
            "bounds exclude 0 at an entry that an infinite weight holds at 0. Lower that weight."
        )


def are_valid_bounds(weights: Array | None, bounds: Bounds) -> Array:
    """The same checks, on traced values."""
    valid = jnp.all(_are_ordered(*bounds))
    return valid if weights is None else valid & _allow_zeros(weights, *bounds)


def _read_side(A: Operator, value: Any, signals: int | None, dtype: np.dtype) -> Array:
    array, n = _inputs.read_real(value, "bounds"), A.shape[1]
    length = n * (signals or 1)
    if array.size == 1:
        array = array.reshape(()) * np.ones(length, dtype)
    elif signals is None:
        array = flat_x(A, array, "bounds")
    else:
        array = (
            (array.reshape(-1, n) * np.ones((signals, 1), dtype)).ravel()
            if array.size in (n, length)
            else array
        )
    array = _inputs.vectors(array, "bounds", length, f"A has shape {A.shape}")
    return _inputs.to_device(array.reshape(length) if array.size == length else array, dtype)


def _are_ordered(low: Any, high: Any) -> Any:
    return (low <= high) & (low < np.inf) & (high > -np.inf)


def are_cones(low: Any, high: Any) -> Any:
    """Whether each bound is 0 or infinite."""
    return (((low == 0) | (low == -np.inf)) & ((high == 0) | (high == np.inf))).all()


def _allow_zeros(weights: Any, low: Any, high: Any) -> Any:
    return ((weights < np.inf) | ((low <= 0) & (high >= 0))).all()
