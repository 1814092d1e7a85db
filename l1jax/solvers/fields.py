"""What a solver's fields may hold, and what each step or trial sees of them."""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

from l1jax import _inputs
from l1jax._packed import Packed, PerStep, is_inexact, is_numbers, is_packed, map_packed
from l1jax._pytree import Pytree, take_trial

Tree = TypeVar("Tree", bound=Pytree)


def read_field(field: dataclasses.Field, value: Any) -> Any:
    """A field as it is stored: a float, a real array whose axis counts steps or trials, or else
    whatever it is, packed."""
    if value is None or is_packed(value):
        return value
    if _is_number(field):
        value = value.tree if isinstance(value, PerStep) else value
    elif isinstance(value, Pytree) and not isinstance(value, PerStep):
        return value
    elif not _is_at_most_a_vector(value):
        return Packed.of(value, field.name)
    array = _inputs.read_real(value, field.name)
    _inputs.require_finite(array, field.name)
    # Integers become floats: 1 and 1.0 then share a compilation, and `jax.grad` takes both.
    if array.ndim == 0 and isinstance(array, np.ndarray):
        return float(array)
    return _inputs.to_device(array, _inputs.floating_dtype(array))


def _is_number(field: dataclasses.Field) -> bool:
    """Whether the field is declared as one number, or as an array of a stated rank."""
    words = getattr(field.type, "__name__", "") if isinstance(field.type, type) else str(field.type)
    declared = words.split("|")[0].strip() in ("float", "int")
    return declared or isinstance(field.default, int | float) or "ndim" in field.metadata


def _is_at_most_a_vector(value: Any) -> bool:
    if isinstance(value, int | float) or is_numbers(list(value) if type(value) is tuple else value):
        return True
    return getattr(value, "ndim", 2) < 2 and getattr(value.dtype, "kind", "?") in "biuf"


def for_count(solver: Tree, count: int | None, precision: Any) -> Tree:
    """The solver for `count` steps or trials, with its pytrees in the problem's precision.

    A vector of that length has an entry for each. Any other is shared, if its field allows.
    """
    changes: dict[str, Any] = {}
    for field in dataclasses.fields(solver):  # type: ignore[arg-type]
        value = vars(solver)[field.name]
        if field.name in solver._static or _is_number(field):
            continue
        if isinstance(value, jax.Array) and value.ndim == 1 and len(value) != count:
            value = Packed.of(value, field.name)
        if is_packed(value):
            arrays = (_inputs.cast(a, precision) if is_inexact(a) else a for a in value.arrays)
            changes[field.name] = value._replace(arrays=tuple(arrays))
        elif hasattr(value, "step") and isinstance(value, Pytree):  # a solver inside this one
            changes[field.name] = for_count(value, count, precision)
    return solver._replace(**changes) if changes else solver


def at_step(solver: Tree, index: Any) -> Tree:
    """The solver that takes step `index`."""
    return map_packed(lambda packed: packed.at_step(index), take_trial(solver, index))


def marked_shapes(solver: Pytree) -> dict[str, tuple[int, ...]]:
    """The name and shape of each array that is marked `per_step`."""
    return {
        jax.tree_util.keystr(path)[1:] + name: array.shape
        for path, node in jax.tree.leaves_with_path(solver, is_leaf=is_packed)
        if is_packed(node)
        for name, array, marked in zip(node.names(), node.arrays, node.within(PerStep), strict=True)
        if marked
    }
