"""Filtering as a sum of shifted slices of a padded array, which XLA fuses into one pass."""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array, lax


def total(terms: Iterable[Array]) -> Array:
    """The sum, stored. Without the barrier XLA would recompute it for each tap of the next pass."""
    return lax.optimization_barrier(functools.reduce(operator.add, terms))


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
