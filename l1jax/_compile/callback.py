"""Calls NumPy code from a compiled program, in the caller's precision.

`with jax.enable_x64(True)` holds for one thread, and on XLA's threads JAX would round a callback's
arguments and results to single precision. So floating-point arrays cross as 32-bit words.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# What a function raises that JAX cannot trace.
NEEDS_NUMPY = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


def on_host(function: Callable[[Any], Any], argument: Any, length: int, dtype: np.dtype) -> Array:
    """`function` of a pytree of NumPy arrays, which gives a vector of this length and type."""
    (leaves, structure), x64 = jax.tree.flatten(argument), jax.enable_x64.value
    types = [(leaf.dtype, leaf.shape) for leaf in leaves]

    def call(*parts: Any) -> np.ndarray:
        arrays = [
            np.ascontiguousarray(part).view(kind).reshape(shape)
            if kind.kind in "fc"
            else np.asarray(part)
            for part, (kind, shape) in zip(parts, types, strict=True)
        ]
        with jax.enable_x64(x64):  # the function may itself use JAX
            result = function(jax.tree.unflatten(structure, arrays))
        return np.ascontiguousarray(result, dtype).reshape(length).view(np.uint32)

    like = jax.ShapeDtypeStruct((length * dtype.itemsize // 4,), np.uint32)
    words = jax.pure_callback(call, like, *map(_as_words, leaves), vmap_method="sequential")
    real = np.finfo(dtype).dtype
    parts = lax.bitcast_convert_type(words.reshape(-1, 2) if real.itemsize == 8 else words, real)
    return lax.complex(parts[0::2], parts[1::2]) if dtype.kind == "c" else parts


def _as_words(array: Array) -> Array:
    if array.dtype.kind not in "fc":
        return array
    parts = jnp.stack([array.real, array.imag], -1) if array.dtype.kind == "c" else array
    return lax.bitcast_convert_type(parts, np.uint32).ravel()
