"""Reads a choice of rows: indices, a mask, or the coordinates that `np.nonzero` gives."""

import math
import warnings
from typing import Any

import numpy as np

from l1jax import _inputs

CONCRETE_MASK = (
    "A mask must be concrete, because its count fixes the operator's shape: build the operator "
    "outside jit and vmap, or pass in np.flatnonzero(mask)."
)


def read_rows(value: Any, shape: tuple[int, ...], axes: tuple[int, ...]) -> Any:
    """Distinct flat indices into `shape`, or a stack of such lists.

    Numbers that are valid as indices are indices, with a warning if they could also be an image's
    mask or coordinates. A mask over the transformed `axes` alone is shared along the others.
    """
    rows, n = _inputs.read(value, "rows"), math.prod(shape)
    if _inputs.is_traced(rows):
        return _traced_indices(rows)
    rows = np.asarray(rows)
    if rows.dtype == bool:
        return _indices(_from_mask(rows, shape, axes), n)
    coordinates = isinstance(value, tuple) and _are_coordinates(rows, shape)
    try:
        indices = _indices(rows, n)
    except ValueError:
        if coordinates:
            return _indices(np.ravel_multi_index(tuple(rows), shape), n)
        if _is_binary(rows) and (rows.size > 2 or rows.size == n):
            return _indices(_from_mask(rows, shape, axes), n)
        raise
    if coordinates or (len(shape) > 1 and rows.shape == shape and _is_binary(rows)):
        other = "the coordinates from np.nonzero" if coordinates else "a mask"
        warnings.warn(
            f"rows is read as indices of shape {indices.shape}, but could also be {other}. "
            "To be unambiguous, give a boolean mask, or an array of flat indices.",
            stacklevel=4,
        )
    return indices


def _is_binary(rows: np.ndarray) -> bool:
    return bool(rows.any()) and any(np.all((rows == 0) | (rows == on)) for on in (1, 255))


def _are_coordinates(rows: np.ndarray, shape: tuple[int, ...]) -> bool:
    if rows.ndim != 2 or not len(rows) == len(shape) > 1 or rows.dtype.kind not in "iu":
        return False
    return bool(np.all((rows >= 0) & (rows < np.array(shape)[:, None])))


def _from_mask(mask: np.ndarray, shape: tuple[int, ...], axes: tuple[int, ...]) -> np.ndarray:
    n = math.prod(shape)
    if mask.shape in (shape, (n,), (n, 1), (1, n)):
        return np.flatnonzero(mask)
    if mask.shape == tuple(shape[axis] for axis in axes):
        others = tuple(axis for axis in range(len(shape)) if axis not in axes)
        return np.flatnonzero(np.broadcast_to(np.expand_dims(mask, others), shape))
    hint = "" if mask.dtype == bool else " As a list of indices, it repeats some."
    raise ValueError(f"rows is a mask of shape {mask.shape}, but must have shape {shape}.{hint}")


def _as_lists(rows: Any) -> Any:
    if rows.ndim == 2 and 1 in rows.shape:  # a column or a row, as MATLAB files hold them
        rows = rows.reshape(-1)
    if rows.ndim not in (1, 2) or rows.size == 0:
        raise ValueError(
            f"rows must list at least one index (or be a stack of such lists); "
            f"its shape is {rows.shape}."
        )
    return rows


def _traced_indices(rows: Any) -> Any:
    if rows.dtype == bool:
        raise TypeError(f"rows cannot be a traced mask. {CONCRETE_MASK}")
    if rows.dtype.kind not in "iu":
        raise TypeError(f"rows must be integers if it is traced, not {rows.dtype}. {CONCRETE_MASK}")
    if rows.ndim > 2:
        raise ValueError(
            f"rows is traced, so it must be a list of indices or a stack of such lists, but its "
            f"shape is {rows.shape}. {CONCRETE_MASK}"
        )
    return _as_lists(rows)


def _indices(rows: np.ndarray, n: int) -> np.ndarray:
    rows = _as_lists(rows)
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
    return rows.real.astype(np.int32)
