"""A partition of a vector's entries into groups, and sums over it."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._numerics import IN_BOUNDS
from l1jax._pytree import Pytree, leaf, static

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
        """Each entry's value, given one for each group."""
        if self.labels is None:
            shape = self.layers, self.count, self.width
            return jnp.broadcast_to(values[:, None], shape).ravel()
        return jnp.tile(values.at[self.labels].get(**IN_BOUNDS), self.layers)

    def entry_labels(self) -> Array:
        """Each entry's group."""
        return self.spread(jnp.arange(self.count, dtype=jnp.int32))

    def at(self, indices: Array) -> Self:
        """The groups among some entries. Indices past the end form one of their own."""
        size = indices.size
        if self.labels is None and self.width == self.layers == 1:
            return self._replace(count=size)
        labels = self.entry_labels().at[indices].get(mode="fill", fill_value=self.count)
        places = jnp.arange(size, dtype=jnp.int32)
        first = jnp.full(self.count + 1, size, jnp.int32).at[labels].min(places)
        return type(self)(first[labels], size)

    def with_singles(self, extra: int) -> Self:
        """These groups, followed by `extra` entries that are each alone."""
        singles = jnp.arange(self.count, self.count + extra, dtype=jnp.int32)
        return type(self)(jnp.append(self.entry_labels(), singles), self.count + extra)

    def is_valid(self) -> Array | bool:
        """The check on labels that tracing put off."""
        return self.labels is None or jnp.all((self.labels >= 0) & (self.labels < self.count))


def read_groups(value: Any, length: int, reason: str, count: int | None) -> Groups:
    """`groups=` for a vector of `length`. Traced labels lie under `count`, if that is given."""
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
