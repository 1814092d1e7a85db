"""The normal equations of weighted banded rows, in log n steps that each work on all rows at once.

The unknowns form nodes of k = width − 1, so each row lies in a segment: segment i has the rows that
reach nodes i − 1 and i. A level joins segments 2p and 2p + 1, and eliminates node 2p between them.
That leaves half as many nodes and segments. As in `banded.py`, the rows themselves are factored,
without square roots, so the condition number is not squared.

Every level has the shapes of the first, with zeros for what is gone, so that one loop runs them
all. Nodes lie along the last axis.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._linalg.arithmetic import divide
from l1jax._linalg.banded import Block
from l1jax._pytree import Pytree, leaf, static


class CyclicFactor(Pytree):
    """UᵀdU, with the same methods as `BandedFactor`.

    An eliminated node has k rows of U. They reach that node, its left neighbour and its right one.
    """

    rows: Array = leaf(3)  # k × 3k × nodes, level after level, with 1/d in place of U's diagonal
    size: int = static()

    @classmethod
    def of(cls, blocks: list[Block], diagonal: Array) -> Self:
        """Factor the weighted sum of the rows' outer products, plus a positive diagonal."""
        blocks = lax.stop_gradient([*blocks, (diagonal, jnp.ones_like(diagonal)[None])])
        k = max(2, *(len(entries) for _, entries in blocks)) - 1
        starts, pairs = _layout(diagonal.size, k)
        parts = zip(*(_segments(block, k) for block in blocks), strict=True)
        height = max(len(blocks), 2) * k
        first = tuple(_padded(jnp.concatenate(part), height, 2 * pairs) for part in parts)

        def level(carry: tuple[tuple[Array, ...], Array], start: Array) -> tuple[Any, None]:
            (weights, rows), table = carry
            even, odd, zero = rows[..., ::2], rows[..., 1::2], jnp.zeros_like(rows[:, :k, ::2])
            joined = jnp.concatenate(
                [
                    jnp.hstack([even[:, k:], even[:, :k], zero]),
                    jnp.hstack([odd[:, :k], zero, odd[:, k:]]),
                ]
            )
            d, U = _triangularise(jnp.concatenate([weights[:, ::2], weights[:, 1::2]]), joined)
            done = jnp.where(np.eye(k, 3 * k, dtype=bool)[..., None], divide(1, d[:k, None]), U[:k])
            left = tuple(_padded(part, height, 2 * pairs) for part in (d[k:], U[k:, k:]))
            return (left, lax.dynamic_update_slice_in_dim(table, done, start, 2)), None

        table = jnp.zeros((k, 3 * k, starts[-1] + pairs), diagonal.dtype)
        return cls(lax.scan(level, (first, table), starts)[0][1], diagonal.size)

    def solve(self, v: Array) -> Array:
        """The solution for the right side v."""
        k, nodes = len(self.rows), _nodes(lax.stop_gradient(v), len(self.rows))
        starts, pairs = _layout(self.size, k)
        beyond = np.triu(np.ones((k, 3 * k), bool), 1)[..., None]

        def forward(v: Array, start: Array) -> tuple[Array, Array]:
            rows = lax.dynamic_slice_in_dim(self.rows, start, pairs, 2)
            t = jnp.concatenate([v[:, ::2], jnp.zeros_like(v[:, ::2]), v[:, 1::2]])
            for j in range(k):
                t -= jnp.where(beyond[j], rows[j], 0) * t[j]
            rest = _padded(t[2 * k :], k, 2 * pairs) + _padded(t[k : 2 * k, 1:], k, 2 * pairs)
            return rest, jnp.stack([rows[j, j] * t[j] for j in range(k)])

        def backward(x: Array, level: tuple[Array, Array]) -> tuple[Array, None]:
            rows, right = lax.dynamic_slice_in_dim(self.rows, level[0], pairs, 2), x[:, :pairs]
            t = jnp.concatenate([jnp.pad(right[:, :-1], ((0, 0), (1, 0))), right])
            for j in reversed(range(k)):
                t = jnp.vstack([level[1][j] - jnp.sum(rows[j, j + 1 :] * t, 0), t])
            return jnp.stack([t[:k], right], 2).reshape(k, -1), None

        nothing, scaled = lax.scan(forward, _padded(nodes, k, 2 * pairs), starts)
        x = lax.scan(backward, jnp.zeros_like(nothing), (starts, scaled), reverse=True)[0]
        return x.T.ravel()[: self.size]


def _layout(size: int, k: int) -> tuple[Any, int]:
    """Where each level begins in the factor, and the first level's pairs of segments."""
    nodes = -(-size // k)
    pairs = [(nodes >> level) // 2 + 1 for level in range(nodes.bit_length())]
    return np.cumsum([0, *pairs[:-1]], dtype=np.int32), pairs[0]


def _nodes(v: Array, k: int) -> Array:
    """The last axis as k × nodes."""
    v = jnp.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, -v.shape[-1] % k)])
    return v.reshape(*v.shape[:-1], -1, k).swapaxes(-1, -2)


def _segments(block: Block, k: int) -> tuple[Array, Array]:
    """A block's k weights and k × 2k entries in each segment. A row begins in its left node."""
    weights, entries = (_nodes(part, k) for part in block)
    rows = [jnp.pad(entries[:, j], ((j, 2 * k - j - len(entries)), (1, 0))) for j in range(k)]
    return jnp.pad(weights, ((0, 0), (1, 0))), jnp.stack(rows)


def _padded(v: Array, first: int, last: int) -> Array:
    """With zeros, to these lengths of its first axis and its last."""
    return jnp.pad(v, [(0, first - len(v)), *[(0, 0)] * (v.ndim - 2), (0, last - v.shape[-1])])


def _triangularise(weights: Array, rows: Array) -> tuple[Array, Array]:
    """Weights d and unit triangular rows U with the same normal equations, by Gram–Schmidt.

    In its modified form, it does not depend on the order of rows, whose weights differ widely.
    """
    pivots, upper = [], []
    for j in range(rows.shape[1]):
        column, rows = rows[:, :1], rows[:, 1:]
        weighted = weights[:, None] * column
        pivot = jnp.sum(weighted * column, 0)
        shares = divide(jnp.sum(weighted * rows, 0), pivot)
        rows -= column * shares
        pivots.append(pivot)
        upper.append(jnp.pad(jnp.concatenate([jnp.ones_like(pivot), shares]), ((j, 0), (0, 0))))
    return jnp.concatenate(pivots), jnp.stack(upper)
