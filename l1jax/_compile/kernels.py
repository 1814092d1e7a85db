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


def scalar_loops(function: Callable[..., Any]) -> Callable[..., Any]:
    """For loops with tiny bodies. A CPU runs a batch of them in turn. They have no derivative."""
    in_turn = sequential_vmap(function)  # side by side, slices would become gathers and scatters

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (in_turn if device.describe().host else function)(*lax.stop_gradient(arguments))

    return call


def one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply a loop with a longer body. It must be given all its arrays, and close over none.

    XLA cannot put a sort, a scatter, an FFT, a product of two matrices or a sum of 4,096 entries
    into it.
    """

    # XLA aborts if an argument goes unused. So none is a constant, and an entry of each comes back.
    def marked_loop(arguments: Any) -> Any:  # it also fails if a caller has the same name
        return function(*arguments), [a[(0,) * a.ndim] for a in jax.tree.leaves(arguments)]

    def call(*arguments: Any) -> Any:
        result = jax.jit(marked_loop)(lax.optimization_barrier(arguments))
        result = set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(result)[0]

    return scalar_loops(call if device.describe().host else function)(*arguments)


def at(values: Array, index: Array, axis: int = 0) -> Array:
    """One entry, row or column, with no test for a negative index."""
    return lax.dynamic_index_in_dim(values, index, axis, False, allow_negative_indices=False)


def put(values: Array, index: Array, value: Any) -> Array:
    """The array with one entry or row changed. Inside a loop, that happens in place."""
    value = jnp.asarray(value, values.dtype)
    return lax.dynamic_update_index_in_dim(values, value, index, 0, allow_negative_indices=False)
