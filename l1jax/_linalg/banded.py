"""The normal equations of weighted banded rows, in time and memory linear in their number.

They are factored as UᵀdU by Givens rotations of the rows themselves, in the form without square
roots (Gentleman, 1973). Forming the equations first would square their condition number, which
third differences cannot afford. Each pass is one long loop, which suits a CPU only.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._compile.kernels import one_kernel, scalar_loops

# Row j of a block has a weight, and entries from column j on: (n,) and (width, n).
Block = tuple[Array, Array]


class BandedFactor(NamedTuple):
    """Row j holds 1/dⱼ, and then U's entries to the right of its unit diagonal."""

    rows: Array

    @classmethod
    def of(cls, blocks: list[Block], diagonal: Array) -> "BandedFactor":
        """Factor the weighted sum of the rows' outer products, plus a positive diagonal."""
        widths = [len(entries) for _, entries in blocks]
        table = jnp.vstack([diagonal, *(part for block in blocks for part in block)])
        return cls(one_kernel(functools.partial(_rotate, widths), table))

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.rows)

    def solve(self, v: Array) -> Array:
        """The solution for the right side v."""
        return _backward(self.rows, _forward(self.rows, v))


def _rotate(widths: list[int], table: Array) -> Array:
    """The table has the diagonal, and each block's weights and entries.

    Only `width` rows of the factor change at a time. They are held as scalars.
    """
    width, zero, last = max([1, *widths]), jnp.zeros((), table.dtype), table.shape[1] - 1

    def read(line: int, j: Any) -> Array:
        place = jnp.int32(line), jnp.int32(j)  # past the end, it reads the last
        return lax.dynamic_slice(table, place, (1, 1), allow_negative_indices=False)[0, 0]

    def absorb(window: list[list[Array]], weight: Array, row: list[Any]) -> None:
        for i, pivot in enumerate(window):
            added = weight * row[i]
            total = pivot[0] + added * row[i]
            inverse = 1 / total
            cosine, sine = pivot[0] * inverse, added * inverse
            weight, pivot[0] = weight * cosine, total
            for j in range(1, len(pivot)):
                entry = row[i + j]
                row[i + j], pivot[j] = entry - row[i] * pivot[j], cosine * pivot[j] + sine * entry

    def column(earlier: list[list[Array]], j: Array) -> tuple[list[list[Array]], Array]:
        window, line = [[*row, zero] for row in earlier] + [[read(0, j + width - 1)]], 1
        for count in widths:
            weight, *row = (read(line + k, j) for k in range(1 + count))
            absorb(window, weight, row + [zero] * (width - count))
            line += 1 + count
        return window[1:], jnp.stack([1 / window[0][0], *window[0][1:]])

    first = [[read(0, i)] + [zero] * (width - 2 - i) for i in range(width - 1)]
    return lax.scan(column, first, jnp.arange(last + 1, dtype=jnp.int32))[1]


@scalar_loops
def _forward(rows: Array, v: Array) -> Array:
    def advance(owed: list[Array], pair: tuple[Array, Array]) -> tuple[list[Array], Array]:
        (row, given), owed = pair, [*owed, jnp.zeros((), v.dtype)]
        value = given - owed[0]
        return [debt + row[k] * value for k, debt in enumerate(owed[1:], 1)], row[0] * value

    return lax.scan(advance, [jnp.zeros((), v.dtype)] * (rows.shape[1] - 1), (rows, v))[1]


@scalar_loops
def _backward(rows: Array, v: Array) -> Array:
    def retreat(later: list[Array], pair: tuple[Array, Array]) -> tuple[list[Array], Array]:
        row, value = pair
        for k in reversed(range(len(later))):  # the newest last, which shortens the chain
            value -= row[k + 1] * later[k]
        return [value, *later][:-1], value

    later = [jnp.zeros((), v.dtype)] * (rows.shape[1] - 1)
    return lax.scan(retreat, later, (rows, v), reverse=True)[1]
