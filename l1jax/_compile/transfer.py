"""Copies NumPy arrays into JAX. For a large matrix that is much of a whole solve's time."""

import collections
import math
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from l1jax._compile import device

# On a CPU, JAX adopts a buffer with this alignment as it is, and NumPy fills one several times as
# fast as JAX makes its own copy.
ALIGNMENT = 64
# A block this size is still in the cache when its values are checked.
BLOCK_BYTES = 2**19
# A thread is worth starting for this many blocks.
BLOCKS_PER_THREAD = 8
# Fresh pages can cost ten times the copy, above all in a virtual machine. So the last two buffers
# that JAX has let go of are kept for the next arrays of their size, up to this many bytes each.
SPARE_BYTES = 2**27

_spares: collections.deque[np.ndarray] = collections.deque(maxlen=2)


def copy_to_device(array: np.ndarray, dtype: Any) -> tuple[Array, bool]:
    """A copy of type `dtype`, and whether all of it is finite."""
    size = array.size * np.dtype(dtype).itemsize
    if size < 2 * BLOCK_BYTES:
        with np.errstate(over="ignore"):
            copy = np.array(array, dtype)
        return jax.device_put(copy), bool(np.isfinite(copy).all())

    copy = _aligned(size, dtype).reshape(array.shape)
    rows = max(1, len(array) * BLOCK_BYTES // size)

    def fill(first: int, last: int) -> bool:
        finite = True
        with np.errstate(over="ignore"):
            for row in range(first, last, rows):
                block = slice(row, min(row + rows, last))
                np.copyto(copy[block], array[block], casting="unsafe")
                finite &= bool(np.isfinite(copy[block]).all())
        return finite

    threads = max(1, min(device.cores(), size // (BLOCK_BYTES * BLOCKS_PER_THREAD)))
    if threads == 1:
        finite = fill(0, len(array))
        return jax.device_put(copy), finite
    edges = [len(array) * thread // threads for thread in range(threads + 1)]
    with ThreadPoolExecutor(threads) as pool:
        finite = all(list(pool.map(fill, edges[:-1], edges[1:])))
    return jax.device_put(copy), finite


def padded(array: Any, shape: tuple[int, ...], fill: float) -> np.ndarray:
    """A larger copy on the host, which a program on a CPU takes without copying it again."""
    size = math.prod(shape) * array.dtype.itemsize
    small = size < BLOCK_BYTES
    copy = np.empty(shape, array.dtype) if small else _aligned(size, array.dtype).reshape(shape)
    copy.fill(fill)
    copy[tuple(map(slice, array.shape))] = array
    return copy


def placed_like(tree: Any, values: Any) -> Any:
    """NumPy's `values` on the device to which some array of `tree` is committed, if one is."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array) and leaf.committed)
    places = next((array.devices() for array in arrays), ())
    return jax.device_put(values, next(iter(places)) if len(places) == 1 else None)


def release_spares() -> None:
    """Free the buffers that are kept for reuse."""
    _spares.clear()


def _aligned(size: int, dtype: Any) -> np.ndarray:
    try:
        while (buffer := _spares.pop()).size != size + ALIGNMENT:
            pass
    except IndexError:
        buffer = np.empty(size + ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % ALIGNMENT
    # Through a memoryview, `flat` is the base of every later view, so it outlives them all.
    flat = np.frombuffer(buffer.data[start : start + size], dtype)
    if size <= SPARE_BYTES:
        weakref.finalize(flat, _spares.append, buffer)
    return flat
