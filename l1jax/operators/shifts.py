"""Filtering as a sum of shifted slices of a padded array, which XLA fuses into one pass."""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array, lax


def total(terms: Iterable[Array]) -> Array:
    """The sum, stored. Otherwise XLA would recompute it for each tap of the next pass."""
    value = functools.reduce(operator.add, terms)
    return lax.platform_dependent(value, cpu=_through_a_loop, default=lax.optimization_barrier)


def _through_a_loop(value: Array) -> Array:
    """Negates one entry twice. On a CPU, XLA fuses across a barrier, but not across a loop."""
    corner, single = (0,) * value.ndim, (1,) * value.ndim

    def negate(_: int, value: Array) -> Array:
        return lax.dynamic_update_slice(value, -lax.slice(value, corner, single), corner)

    return lax.fori_loop(0, 2, negate, value)


def wrap(signal: Array, axis: int, before: int, after: int) -> Array:
    """The periodic extension along one axis."""
    widths = [(before, after) if index == axis else (0, 0) for index in range(signal.ndim)]
    return jnp.pad(signal, widths, "wrap")


def window(signal: Array, axis: int, start: int, length: int) -> Array:
    """`length` consecutive entries along one axis."""
    return lax.slice_in_dim(signal, start, start + length, axis=axis)


def along(vector: Array, axis: int, ndim: int) -> Array:
    """A vector, shaped to broadcast along one of `ndim` axes."""
    return vector.reshape([-1 if index == axis else 1 for index in range(ndim)])
