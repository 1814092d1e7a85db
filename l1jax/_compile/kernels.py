"""Loops over scalars at the speed of compiled code.

On a CPU, XLA dispatches each operation of a loop's body, at about a microsecond a trip, unless the
body is tiny. A call that is marked as small becomes one kernel instead, loops and all.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from l1jax._compile import device


def one_kernel(function: Callable[..., Array]) -> Callable[..., Array]:
    """Mark a function of slices, arithmetic and loops. It has no derivative.

    XLA aborts on a marked call that ignores an argument, so pass only arrays that the result needs.
    """

    def scalar_loops(*arguments: Any) -> Array:  # XLA fails if a caller has the same name
        return function(*arguments)

    @sequential_vmap  # its slices would become gathers and scatters
    def marked(*arguments: Any) -> Array:
        result = jax.jit(scalar_loops)(*arguments)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    @functools.wraps(function)
    def call(*arguments: Any) -> Array:
        return (marked if device.describe().host else function)(*lax.stop_gradient(arguments))

    return call


def at(vector: Array, index: Array) -> Array:
    """One entry, with no test for a negative index."""
    return lax.dynamic_index_in_dim(vector, index, keepdims=False, allow_negative_indices=False)


def put(vector: Array, index: Array, value: Any) -> Array:
    """The vector with one entry changed. Inside a loop, that happens in place."""
    value = jnp.asarray(value, vector.dtype)
    return lax.dynamic_update_index_in_dim(vector, value, index, 0, allow_negative_indices=False)
