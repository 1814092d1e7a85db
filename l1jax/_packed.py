"""Users' pytrees in the fields of solvers and networks.

They may hold arrays of any rank, which a batch axis must be told from, and leaves that are not
arrays, which `jit` cannot take. So they are stored `Packed`, and unpacked when a field is read.
"""

from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._pytree import Pytree, static


class PerStep(Pytree):
    """The mark that `per_step` puts on a `tree`."""

    tree: Any


def per_step(tree: Any) -> PerStep:
    """Mark a pytree, in a solver's field, whose arrays have one leading entry for each step.

    The solver's `init` sees the first entry and each `step` its own, without the mark. Elsewhere,
    as in a gradient, the whole is the mark's attribute `tree`.

    >>> per_step({"threshold": [0.3, 0.2, 0.1]}).tree["threshold"].shape
    (3,)
    """
    return PerStep(jax.tree.map(_as_leaf, tree, is_leaf=is_numbers))


def is_numbers(value: Any) -> bool:
    """Whether this is a list of numbers, which stands for a vector."""
    return isinstance(value, list) and bool(value) and all(map(_is_number, value))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _as_leaf(value: Any) -> Any:
    return jnp.asarray(value) if is_numbers(value) else value


def is_array(value: Any) -> bool:
    """Whether a leaf is data. Whole numbers, text and functions are part of the structure."""
    return isinstance(value, jax.Array | np.ndarray | np.generic | float | complex)


def is_inexact(array: Any) -> bool:
    """Whether an array holds floating-point numbers."""
    return jnp.issubdtype(array.dtype, np.inexact)


class Packed(Pytree):
    """A pytree as its arrays, and all the rest as structure."""

    arrays: tuple[Array, ...]
    structure: Any = static()
    others: tuple[Any, ...] = static()  # each leaf that is not an array, with None for each that is
    ndims: tuple[int, ...] = static()

    @classmethod
    def of(cls, tree: Any, name: str) -> Self:
        """The value of the field `name`, checked."""
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if is_array(leaf) else leaf for leaf in leaves)
        try:
            hash((structure, others))
        except TypeError as error:
            raise TypeError(
                f"{name} must be a pytree of arrays, and anything else in it must be hashable: "
                f"{error}. Convert that to an array."
            ) from error
        arrays = tuple(_read(leaf, name) for leaf in leaves if is_array(leaf))
        return cls(arrays, structure, others, tuple(array.ndim for array in arrays))

    def unpack(self) -> Any:
        """The pytree."""
        arrays = iter(self.arrays)
        return self.structure.unflatten([next(arrays) if v is None else v for v in self.others])

    def names(self) -> list[str]:
        """Each array's path, such as ".layers.0.weight"."""
        paths = [path for path, _ in jax.tree.leaves_with_path(self.unpack())]
        return [
            "".join(f".{jax.tree_util.keystr((key,), simple=True)}" for key in path)
            for path, other in zip(paths, self.others, strict=True)
            if other is None
        ]

    def within(self, kind: type) -> list[bool]:
        """Whether each array lies inside a node of this type."""
        nodes = jax.tree.leaves(self.unpack(), is_leaf=lambda node: isinstance(node, kind))
        flags = [isinstance(node, kind) for node in nodes for _ in jax.tree.leaves(node)]
        return [flag for flag, other in zip(flags, self.others, strict=True) if other is None]

    def at_step(self, index: Any) -> "Packed":
        """With one entry of each array that is marked `per_step`, and without the marks."""
        if not any(marks := self.within(PerStep)):
            return self
        arrays = [a[index] if marked else a for a, marked in zip(self.arrays, marks, strict=True)]
        bare = jax.tree.map(
            lambda node: node.tree if isinstance(node, PerStep) else node,
            self.unpack(),
            is_leaf=lambda node: isinstance(node, PerStep),
        )
        ndims = tuple(ndim - marked for ndim, marked in zip(self.ndims, marks, strict=True))
        return Packed(tuple(arrays), jax.tree.structure(bare), self.others, ndims)

    def _ranked_leaves(self) -> list[tuple[Any, int]]:
        return list(zip(self.arrays, self.ndims, strict=True))


def _read(leaf: Any, name: str) -> Array:
    if isinstance(leaf, jax.Array) and not is_inexact(leaf):  # such as a random key
        return leaf
    array = _inputs.read(leaf, name)
    return _inputs.finite_array(array, name) if is_inexact(array) else jnp.asarray(array)


class Unpacking(Pytree):
    """Shows a `Packed` field as the pytree that it holds."""

    if not TYPE_CHECKING:  # for which this would make every attribute exist

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)
            return value.unpack() if type(value) is Packed else value


def is_packed(node: Any) -> bool:
    """For `is_leaf`."""
    return isinstance(node, Packed)


def map_packed(function: Any, tree: Any) -> Any:
    """Apply `function` to each `Packed` in a tree."""
    return jax.tree.map(lambda v: function(v) if is_packed(v) else v, tree, is_leaf=is_packed)
