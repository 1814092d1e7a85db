"""Which of a solver's fields `Unrolled` learns, and the parameters that stand for its pytrees."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import inner, is_complex, sqrt
from l1jax._packed import Packed, is_inexact, is_packed
from l1jax._pytree import Pytree
from l1jax.operators import Operator
from l1jax.solvers import Solver

# A change of 1 in a parameter moves an entry by its array's typical entry. A matrix, whose many
# entries each collect the optimiser's noise, moves by this share of that.
MATRIX_SHARE = 0.3
# The typical entry of an array that starts at zero.
ZERO_SIZE = 0.3


def numbers(solver: Solver, defaults: Mapping[str, Any]) -> Iterator[str]:
    """The names of the fields that are numbers, here and in any solver inside."""
    for name in solver._dynamic:
        value = vars(solver)[name]
        if isinstance(value, Solver):
            yield from (f"{name}.{inner_name}" for inner_name in numbers(value, defaults))
        elif not isinstance(value, Pytree) and (value is not None or name in defaults):
            yield name


def zero_offset(array: Array) -> Array:
    """The real parameter of an array. That of a complex one has its two parts on a first axis."""
    return jnp.zeros((2,) * is_complex(array) + array.shape, array.real.dtype)


def moved(array: Array, offset: Array) -> Array:
    """An array, moved by its parameter."""
    size = sqrt(inner(array, array) / max(array.size, 1))
    offset = lax.complex(offset[0], offset[1]) if is_complex(array) else offset
    share = MATRIX_SHARE if array.ndim > 1 else 1
    return array + share * jnp.where(size > 0, size, ZERO_SIZE) * offset


def zero_offsets(solver: Solver) -> dict[str, Array]:
    """A parameter for each learned array."""
    return {
        name: zero_offset(array)
        for path, node in jax.tree.leaves_with_path(solver, is_leaf=is_packed)
        if is_packed(node)
        for name, array in zip(_names(path, node), node.arrays, strict=True)
        if name
    }


def with_offsets(solver: Solver, parameters: Mapping[str, Array]) -> Solver:
    """The solver with its arrays moved by those parameters."""

    def each(path: Any, node: Any) -> Any:
        if not is_packed(node):
            return node
        pairs = zip(_names(path, node), node.arrays, strict=True)
        return node._replace(
            arrays=tuple(moved(a, parameters[name]) if name else a for name, a in pairs)
        )

    return jax.tree.map_with_path(each, solver, is_leaf=is_packed)


def _names(path: Any, node: Packed) -> list[str]:
    """Each array's parameter, or "" if it is fixed: whole numbers and operators' tables are."""
    return [
        f"solver{jax.tree_util.keystr(path)}{name}" * (is_inexact(array) and not fixed)
        for name, array, fixed in zip(node.names(), node.arrays, node.within(Operator), strict=True)
    ]
