"""Frozen dataclasses that are JAX pytrees, and the batch axis that their leaves may carry."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._linalg.scatter import set_at

Tree = TypeVar("Tree")


def static(**options: Any) -> Any:
    """Declare a field that is part of the tree's structure: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


def leaf(ndim: int, **options: Any) -> Any:
    """Declare an array field with `ndim` axes; a further, leading one is a batch axis."""
    return dataclasses.field(metadata={"ndim": ndim}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, leaf))
class Pytree:
    """Makes each subclass a frozen dataclass and a pytree.

    Unflattening bypasses `__init__`, so constructors may check and convert their input, and
    JAX may still put placeholders in the leaves.
    """

    _dynamic: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]]
    _ndims: ClassVar[dict[str, int]]

    def __init_subclass__(cls) -> None:
        own_init = any("__init__" in vars(base) and not _generated(base) for base in cls.mro()[:-1])
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init=not own_init)(cls)
        cls._generated_init = not own_init  # type: ignore[attr-defined]
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        cls._static = tuple(f.name for f in fields if f.metadata.get("static"))
        cls._dynamic = tuple(f.name for f in fields if f.name not in cls._static)
        cls._ndims = {f.name: f.metadata.get("ndim", 0) for f in fields}
        keys = tuple(map(jax.tree_util.GetAttrKey, cls._dynamic))

        def flatten(tree: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(tree)
            return [values[k] for k in cls._dynamic], (cls, *(values[k] for k in cls._static))

        def flatten_with_keys(tree: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(tree)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Pytree:
            tree = object.__new__(cls)
            vars(tree).update(zip(cls._dynamic, children, strict=True))
            vars(tree).update(zip(cls._static, structure[1:], strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **fields: Any) -> None:
        """Fill fields from a constructor."""
        vars(self).update(fields)

    def _replace(self, **fields: Any) -> Self:
        """Copy with some fields changed, and nothing checked."""
        if unknown := fields.keys() - self._ndims.keys():
            raise TypeError(f"{type(self).__name__} has no field {sorted(unknown)}")
        tree = object.__new__(type(self))
        vars(tree).update(vars(self), **fields)
        return tree

    def _ranked_leaves(self) -> list[tuple[Any, int]]:
        """Each leaf, in flattening order, and how many axes it has when it is not batched."""
        pairs: list[tuple[Any, int]] = []
        cls, fields = type(self), vars(self)
        for name in cls._dynamic:
            if (value := fields[name]) is None:
                continue
            # Every eager call asks often, and most fields hold one array or one `Pytree`.
            for child in (value,) if isinstance(value, _WHOLE) else _children(value):
                if isinstance(child, Pytree):
                    pairs += child._ranked_leaves()
                else:
                    pairs.append((child, cls._ndims[name]))
        return pairs


_WHOLE = (Pytree, np.ndarray, np.generic, jax.Array)


def _children(value: Any) -> list[Any]:
    """A field's leaves and `Pytree`s."""
    return jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Pytree))


def _generated(cls: type) -> bool:
    return vars(cls).get("_generated_init", False)


def batch_axes(tree: Pytree) -> Any:
    """`in_axes` for `jax.vmap`: 0 at each leaf with a batch axis, None at each shared one."""
    axes = [0 if np.ndim(value) > ndim else None for value, ndim in tree._ranked_leaves()]
    return jax.tree.unflatten(jax.tree.structure(tree), axes)


def batch_shape(tree: Pytree) -> tuple[int, ...]:
    """The leading shape that the batched leaves agree on; () if none is batched."""
    shapes = {
        index: value.shape[: rank - ndim]
        for index, (value, ndim) in enumerate(tree._ranked_leaves())
        if (rank := len(getattr(value, "shape", ()))) > ndim
    }
    if len(set(shapes.values())) > 1:
        paths = [jax.tree_util.keystr(path)[1:] for path, _ in jax.tree.leaves_with_path(tree)]
        sizes = ", ".join(f"{paths[index]} has {shape}" for index, shape in shapes.items())
        raise ValueError(f"The batch axes disagree: {sizes}. Give each the same number of trials.")
    return next(iter(shapes.values()), ())


def take_trial(tree: Tree, index: Any) -> Tree:
    """Index the batched leaves of a `Pytree` along their batch axis; keep the shared ones."""
    pairs = tree._ranked_leaves()  # type: ignore[attr-defined]
    leaves = [v[index] if np.ndim(v) > n else v for v, n in pairs]
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def put(tree: Any, index: Array, part: Any) -> Any:
    """Write `part` into every leaf of `tree` at `index` of the leading axis."""
    return jax.tree.map(lambda whole, piece: set_at(whole, index, piece, mode="drop"), tree, part)


def one_by_one(function: Callable[..., Any], batch: Pytree, count: Array, *rows: Any) -> Any:
    """Apply `function` to each of the first `count` trials, with its entry of each of `rows`.

    The other results are zero.
    """
    (size,) = batch_shape(batch)
    function = jax.jit(function)  # traced once for the shapes and the loop

    def result(index: Any) -> Any:
        return function(take_trial(batch, index), *jax.tree.map(lambda a: a[index], rows))

    def store(index: Array, found: Any) -> Any:
        write = functools.partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(write, found, result(index))

    shapes = jax.eval_shape(lambda: result(0))
    empty = jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), shapes)
    return lax.fori_loop(0, count, store, empty)


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over two trees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def varying_axes(function: Any, in_axes: Any, argument: Any) -> Any:
    """`out_axes` for `jax.vmap`: 0 at each result that differs between trials, None at the rest."""
    found = []

    @jax.custom_batching.custom_vmap
    def probe(result: Any, marker: Any) -> Any:
        return marker

    @probe.def_vmap
    def record(size: int, batched: Any, result: Any, marker: Any) -> Any:
        found.append(jax.tree.map(lambda flag: 0 if flag else None, batched[0]))
        return marker, True

    first = jax.tree.leaves(argument)[0]
    size = batch_shape(argument) if isinstance(argument, Pytree) else first.shape[:1]
    mapped = jax.vmap(lambda one, marker: probe(function(one), marker), (in_axes, 0))
    jax.eval_shape(mapped, argument, jnp.zeros(size))
    return found[0]
