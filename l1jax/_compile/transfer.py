"""Copies NumPy arrays into JAX. For a large matrix that is much of a whole solve's time."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from l1jax._compile.programs import is_tracing

# On a CPU, JAX adopts a buffer with this alignment as it is, and NumPy fills one several times as
# fast as JAX makes its own copy. Under that size, finding the alignment takes longer.
ALIGNMENT, ALIGNED_BYTES = 64, 2**15
# A block this size is still in the cache when its values are checked.
BLOCK_BYTES = 2**19


def copy_to_device(array: np.ndarray, dtype: Any) -> tuple[Array, bool]:
    """A copy of type `dtype`, and whether all of it is finite."""
    copy, finite = _empty(array.shape, dtype), True
    rows = max(1, len(copy) * BLOCK_BYTES // copy.nbytes) if copy.nbytes > BLOCK_BYTES else 0
    with np.errstate(over="ignore"):
        for block in [np.s_[i : i + rows] for i in range(0, len(copy), rows)] if rows else [...]:
            np.copyto(copy[block], array[block], casting="unsafe")
            finite &= bool(np.isfinite(copy[block]).all())
    if not is_tracing():
        return jax.device_put(copy) if copy.ndim else _number(copy), finite
    with jax.ensure_compile_time_eval():  # so that its values can still be looked at
        return jax.device_put(copy), finite


@jax.jit
def _number(value: Any) -> Array:
    """Quicker than `device_put`. For arrays it would compile at each shape."""
    return value


def padded(array: Any, shape: tuple[int, ...], fill: float) -> np.ndarray:
    """A larger copy on the host, which a program on a CPU takes without copying it again."""
    copy = _empty(shape, array.dtype)
    copy.fill(fill)
    copy[tuple(map(slice, array.shape))] = array
    return copy


def placed_like(tree: Any, values: Any) -> Any:
    """NumPy's `values` on the device to which some array of `tree` is committed, if one is."""
    return jax.device_put(values, committed_device(tree))


def committed_device(tree: Any) -> Any:
    """The one device to which some array of `tree` is committed, or else None."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array) and leaf.committed)
    devices = next((array.devices() for array in arrays), ())
    return next(iter(devices)) if len(devices) == 1 else None


def _empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < ALIGNED_BYTES:
        return np.empty(shape, dtype)
    buffer = np.empty(size + ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % ALIGNMENT)
