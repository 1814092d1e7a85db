"""A partition of a vector's entries into groups, and sums over it."""

import functools
import operator
import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import IN_BOUNDS
from l1jax._pytree import Pytree, batch_axes, batch_shape, leaf, static

# Up to this many layers are added one by one, which XLA fuses with what surrounds them.
FEW_LAYERS = 4


class Groups(Pytree):
    """`count` groups in a vector of `layers` equal parts, which are all grouped alike.

    Within a layer, an entry's group is its label. With no labels, groups are blocks of `width`.
    """

    labels: Array | None = leaf(1)
    count: int = static()
    width: int = static(default=1)
    layers: int = static(default=1)

    @property
    def size(self) -> int:
        """The length of the vector."""
        return self.layers * (
            self.count * self.width if self.labels is None else self.labels.shape[-1]
        )

    def sums(self, v: Array) -> Array:
        """The sum of v over each group."""
        rows = v.reshape(self.layers, -1)
        layer = sum(rows[1:], rows[0]) if self.layers <= FEW_LAYERS else jnp.sum(rows, 0)
        if self.labels is not None:
            return jnp.zeros(self.count, v.dtype).at[self.labels].add(layer, mode="drop")
        return layer if self.width == 1 else jnp.sum(layer.reshape(self.count, -1), 1)

    def means(self, v: Array) -> Array:
        """The mean of v over each group; 0 for an empty one."""
        if self.labels is None:
            return self.sums(v) / (self.layers * self.width)
        return self.sums(v) / jnp.maximum(self.sums(jnp.ones_like(v)), 1)

    def spread(self, values: Array) -> Array:
        """Each entry's value, given one for each group. Values and labels may have a batch axis."""
        if values.ndim > 1 or batch_shape(self):
            return jax.vmap(Groups.spread, (batch_axes(self), 0 if values.ndim > 1 else None))(
                self, values
            )
        if self.labels is None:
            shape = self.layers, self.count, self.width
            return jnp.broadcast_to(values[:, None], shape).ravel()
        return jnp.tile(values.at[self.labels].get(**IN_BOUNDS), self.layers)

    def entry_labels(self) -> Array:
        """Each entry's group."""
        return self.spread(jnp.arange(self.count, dtype=jnp.int32))

    def labels_on_host(self) -> np.ndarray | None:
        """The same in NumPy, unless the labels are traced."""
        if _inputs.is_traced(self):
            return None
        blocks = np.repeat(np.arange(self.count), self.width)
        return np.tile(blocks if self.labels is None else np.asarray(self.labels), self.layers)

    def at(self, indices: Array) -> "Groups":
        """The groups among some entries. Indices past the end form one of their own."""
        size = indices.size
        if self.labels is None and self.width == self.layers == 1:
            return self._replace(count=size)
        labels = self.entry_labels().at[indices].get(mode="fill", fill_value=self.count)
        places = jnp.arange(size, dtype=jnp.int32)
        first = jnp.full(self.count + 1, size, jnp.int32).at[labels].min(places)
        return Groups(first[labels], size)

    def with_singles(self, extra: int) -> "Groups":
        """These groups, followed by `extra` entries that are each alone."""
        singles = jnp.arange(self.count, self.count + extra, dtype=jnp.int32)
        return Groups(jnp.append(self.entry_labels(), singles), self.count + extra)

    def is_valid(self) -> Array | bool:
        """The check on labels that tracing put off."""
        return self.labels is None or jnp.all((self.labels >= 0) & (self.labels < self.count))


class Chain(Groups):
    """The groups of several vectors that lie end to end."""

    parts: tuple[Groups, ...] = ()

    @classmethod
    def of(cls, parts: list[Groups]) -> Self:
        """With no labels or blocks of its own."""
        return cls(None, sum(part.count for part in parts), 0, 0, tuple(parts))

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def sums(self, v: Array) -> Array:
        return self._each(Groups.sums, v, [part.size for part in self.parts])

    def means(self, v: Array) -> Array:
        return self._each(Groups.means, v, [part.size for part in self.parts])

    def spread(self, values: Array) -> Array:
        if batch_shape(self) and values.ndim == 1:
            values = jnp.broadcast_to(values, (*batch_shape(self), values.size))
        return self._each(Groups.spread, values, [part.count for part in self.parts])

    def labels_on_host(self) -> np.ndarray | None:
        if _inputs.is_traced(self):
            return None
        firsts = np.cumsum([0, *(part.count for part in self.parts)])
        pairs = zip(firsts, self.parts, strict=False)
        return np.concatenate([first + part.labels_on_host() for first, part in pairs])

    def is_valid(self) -> Array | bool:
        return functools.reduce(operator.and_, (part.is_valid() for part in self.parts))

    def _each(self, method: Callable[[Groups, Array], Array], v: Array, sizes: list[int]) -> Array:
        pieces = jnp.split(v, np.cumsum(sizes[:-1]), -1)
        return jnp.concatenate(list(map(method, self.parts, pieces)), -1)


def blocks_of(groups: Groups | None, lengths: tuple[int, ...]) -> list[Groups | None]:
    """The groups in each block of a vector, with None where each entry is alone."""
    if not isinstance(groups, Chain):
        return [groups] * len(lengths)
    return [None if g.labels is None and g.size == g.count else g for g in groups.parts]


def fitted(groups: Groups, length: int, reason: str) -> Groups:
    """A penalty's groups, which were read before the vector's length was known."""
    whole = groups if groups.count else groups._replace(count=length // groups.width)
    if whole.size != length:
        given = f"{groups.size} entries" if groups.count else f"blocks of {groups.width}"
        raise ValueError(
            f"A penalty's groups are of {given}, which do not fit the {length} that it acts on: "
            f"{reason}."
        )
    return whole


def read_groups(
    value: Any, flat: Callable[[Any, str], Any], length: int, reason: str, count: int | None
) -> Groups:
    """`groups=` for a vector of `length`: a block size, labels, or each group's indices.

    What is valid as labels is labels. `flat` reads an array of them, which may be an image.
    Traced labels lie under `count`, if that is given.
    """
    if isinstance(value, Groups):
        return fitted(value, length, reason)
    lists = _as_lists(value)
    if lists is not None and len(set(map(len, lists))) > 1:
        return _from_lists(lists, length, reason)
    try:
        groups = _from_labels(flat(value, "groups"), length, reason, count)
    except (TypeError, ValueError) as error:
        if lists is None:
            raise
        try:
            return _from_lists(lists, length, reason)
        except ValueError as other:
            raise type(error)(f"{error} Nor is it valid as lists of indices: {other}") from None
    if lists and isinstance(value, list | tuple) and _could_be_lists(lists, length):
        warnings.warn(
            "groups is read as a label for each entry, which leaves each entry alone, but could "
            "also be lists of indices. To be unambiguous, give a flat array of labels.",
            stacklevel=6,
        )
    return groups


def _as_lists(value: Any) -> list[Any] | None:
    """The items of a collection of collections, such as lists, ranges, sets or an array's rows."""

    def has_items(node: Any) -> bool:
        return isinstance(node, list | tuple | range | set | frozenset) or np.ndim(node) > 0

    if isinstance(value, Array) and not _inputs.is_traced(value):
        value = np.asarray(value)
    if not isinstance(value, list | tuple | np.ndarray) or not has_items(value):
        return None
    if not len(value) or not all(map(has_items, value)):
        return None
    return [list(item) if isinstance(item, set | frozenset) else item for item in value]


def _could_be_lists(lists: list[Any], length: int) -> bool:
    if _inputs.is_traced(lists) or np.ndim(lists) != 2 or len(lists[0]) == 1:
        return False
    return np.array_equal(np.sort(lists, None), np.arange(length))


def _from_lists(lists: list[Any], length: int, reason: str) -> Groups:
    if _inputs.is_traced(lists):
        raise ValueError(
            "groups must be concrete if it holds lists of indices. Under jit or vmap, close over "
            "them, or give a label for each entry."
        )
    members = [np.asarray(_inputs.read(item, "groups")) for item in lists]
    for number, one in enumerate(members):
        if one.ndim != 1 or not one.size or one.dtype.kind not in "iuf" or np.any(one != one // 1):
            raise ValueError(
                f"groups[{number}] must be a flat list of one or more whole-number indices. Drop "
                "an empty group, and give np.flatnonzero(mask) for a mask."
            )
    indices = np.concatenate(members)
    if indices.min() < 0 or indices.max() >= length:
        hint = " Indices count from 0: if yours are 1-based, subtract 1."
        raise ValueError(
            f"groups has indices from {indices.min()} to {indices.max()}, but they must lie in "
            f"0..{length - 1}: {reason}.{hint if indices.max() == length else ''}"
        )
    indices = indices.astype(np.int32)
    owners = np.repeat(np.arange(len(members), dtype=np.int32), list(map(len, members)))
    uses = np.bincount(indices, minlength=length)
    if (shared := np.flatnonzero(uses > 1)).size:
        first, second = owners[indices == shared[0]][:2]
        if first == second:
            raise ValueError(f"groups[{first}] repeats the index {shared[0]}. List it once.")
        raise ValueError(
            f"groups overlap: index {shared[0]} is in groups[{first}] and groups[{second}]. For "
            "overlapping groups, give as analysis= a matrix that copies each group's entries, and "
            "group the copies."
        )
    if (missing := np.flatnonzero(uses == 0)).size:
        raise ValueError(
            f"groups leaves a gap: index {missing[0]} is in no group ({missing.size} of the "
            f"{length} are missing: {reason}). Give each such entry a group of its own, with "
            "weight 0 if it is to be free."
        )
    return _simplest(owners[np.argsort(indices)])


def _from_labels(value: Any, length: int, reason: str, count: int | None) -> Groups:
    array = value.reshape(()) if value.size == 1 < length else value
    if array.dtype.kind not in "iuf":
        raise TypeError(f"groups must be a block size or whole-number labels, not {array.dtype}.")
    if array.ndim == 0:
        width = _inputs.count(array, "groups")
        if length % width:
            raise ValueError(
                f"groups={width} does not divide the {length} entries: {reason}. For unequal "
                "groups, give a label for each entry."
            )
        return Groups(None, length // width, width)
    array = _inputs.vectors(array, "groups", length, f"{reason}, and each needs a label")
    array = array.reshape(length) if array.size == length else array
    if _inputs.is_traced(array):
        return Groups(jnp.where(array % 1 == 0, array, -1).astype(np.int32), count or length)
    labels = np.asarray(array)
    whole = labels.dtype.kind != "f" or np.all(labels == np.floor(labels))
    if not (whole and labels.min() >= 0 and labels.max() <= length):
        raise ValueError(
            f"groups must hold whole numbers from 0 to G − 1 for G groups, but runs from "
            f"{labels.min()} to {labels.max()}. Relabel it with "
            "numpy.unique(groups, return_inverse=True)[1]."
        )
    return _simplest(labels.astype(np.int32))


def _simplest(labels: np.ndarray) -> Groups:
    """Regular labels become reshapes, which are many times as fast as scatters."""
    count, length = int(labels.max()) + 1, labels.shape[-1]
    if labels.ndim == 1 and length % count == 0:
        if labels[length // count - 1] == 0 and np.all(
            labels.reshape(count, -1) == np.arange(count)[:, None]
        ):
            return Groups(None, count, width=length // count)
        if np.all(labels.reshape(-1, count) == np.arange(count)):
            return Groups(None, count, layers=length // count)
    return Groups(_inputs.to_device(labels, np.int32), count)
