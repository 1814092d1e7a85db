"""A working set's columns and their Gram matrix, which are kept from round to round."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import divide, matmul, real_product
from l1jax.solvers.auto.model import Model

# A column takes a place only if its correlation is this close to the bound.
NEARLY = 0.7
_UNIQUE = {"unique_indices": True, "mode": "promise_in_bounds"}


class Members(NamedTuple):
    """Columns in fixed places. An empty place has an index past the end, and zeros."""

    indices: Array
    columns: Array  # as rows
    scales: Array  # 1 over their lengths
    gram: Array  # of the columns at unit length

    def gather(self, values: Array) -> Array:
        """The members' entries of a vector like x."""
        return values.at[self.indices].get(mode="fill", fill_value=0)

    def scatter(self, values: Array, like: Array) -> Array:
        """The vector like x that has these entries, and zeros elsewhere."""
        return jnp.zeros_like(like).at[self.indices].set(values, mode="drop")

    def forward(self, values: Array) -> Array:
        """The combination of the columns as they are."""
        return matmul(values, self.columns)


def enlarged(members: Members | None, size: int, r: Array, x: Array) -> Members:
    """The members in more places, for vectors like r and x."""
    if members is None:
        members = Members(
            jnp.zeros(0, jnp.int32),
            jnp.zeros((0, r.size), r.dtype),
            jnp.zeros(0, r.real.dtype),
            jnp.zeros((0, 0), x.dtype),
        )
    extra = (0, size - members.indices.size)
    return Members(
        jnp.pad(members.indices, extra, constant_values=x.size),
        jnp.pad(members.columns, (extra, (0, 0))),
        jnp.pad(members.scales, extra, constant_values=1),
        jnp.pad(members.gram, extra),
    )


class Candidates(NamedTuple):
    """The best columns outside the set, each paired with the worst place in it."""

    indices: Array
    scores: Array
    places: Array
    gains: Array  # whether each beats its place's column

    @property
    def excluded(self) -> Array:
        """The best score that would stay outside."""
        return jnp.max(jnp.where(self.gains, 0, self.scores), initial=0)


def nominate(members: Members, scores: Array) -> Candidates:
    """Rank the columns by `scores`, which are infinite for those that must be in the set."""
    size, scores = members.indices.size, scores.astype(jnp.float32)  # which XLA ranks far faster
    outside = scores.at[members.indices].set(-1, mode="drop")
    best, indices = lax.top_k(jnp.pad(outside, (0, size), constant_values=-1), size + 1)
    worst, places = lax.top_k(-scores.at[members.indices].get(mode="fill", fill_value=-1), size)
    return Candidates(indices[:size], best, places, jnp.append(best[:size] > -worst, False))


def admit(model: Model, members: Members, new: Candidates, level: Array) -> tuple[Members, Array]:
    """The set with the candidates that matter at λ = `level`, and the products spent."""
    size = members.indices.size
    block = 32 if size <= 128 else 64 if size <= 512 else 128
    count = jnp.sum(new.gains & (new.scores > NEARLY * level), dtype=jnp.int32)

    def fill(number: Array, carry: tuple[Members, Array]) -> tuple[Members, Array]:
        (indices, columns, scales, gram), products = carry
        chosen, places, gains = (
            lax.dynamic_slice_in_dim(v, number * block, block)
            for v in (new.indices, new.places, new.gains)
        )
        chosen = jnp.where(gains, chosen, indices[places])
        part, spent = model.columns(chosen)
        part = part.astype(columns.dtype)
        inverse = divide(1, jnp.sqrt(jnp.sum(real_product(part, part), 1)), 1)
        columns, scales = (
            columns.at[places].set(part, **_UNIQUE),
            scales.at[places].set(inverse, **_UNIQUE),
        )
        strip = matmul(columns.conj(), part.T) * scales[:, None] * inverse
        strip = strip if gram.dtype.kind == "c" else strip.real
        gram = gram.at[:, places].set(strip, **_UNIQUE).at[places].set(strip.T.conj(), **_UNIQUE)
        return Members(
            indices.at[places].set(chosen, **_UNIQUE), columns, scales, gram
        ), products + spent

    return lax.fori_loop(0, (count + block - 1) // block, fill, (members, jnp.int32(0)))
