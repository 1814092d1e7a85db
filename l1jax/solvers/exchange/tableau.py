"""The matrix T of the exchange step, stored whole: the factor that a path carries along.

It is that of G + δI, for a working set's Gram matrix G.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import IN_BOUNDS, roundoff
from l1jax._linalg.products import einsum, matmul

# δ is this power of the roundoff. A larger one lets dependent columns pass through the support
# with less harm to T, and leaves more for refinement to do.
RIDGE = 0.7


class Tableau(NamedTuple):
    """T, and which members are in S."""

    table: Array
    swept: Array

    @classmethod
    def of(cls, gram: Array) -> Self:
        """That with S empty."""
        ridge = roundoff(gram) ** RIDGE * jnp.eye(len(gram), dtype=gram.dtype)
        return cls(gram + ridge, jnp.zeros(len(gram), bool))

    @property
    def ridge(self) -> float:
        """δ."""
        return roundoff(self.table) ** RIDGE

    def solve(self, rhs: Array) -> Array:
        """H·rhs on S, and zero off it."""
        return jnp.where(self.swept, -matmul(self.table, jnp.where(self.swept, rhs, 0)), 0)

    def padded(self, extra: tuple[int, int]) -> "Tableau":
        """With more slots."""
        return Tableau(jnp.pad(self.table, extra), jnp.pad(self.swept, extra))

    def reordered(self, slots: Array) -> "Tableau":
        """With the members in this order."""
        table = self.table.at[slots[:, None], slots].get(**IN_BOUNDS)
        return Tableau(table, self.swept.at[slots].get(**IN_BOUNDS))

    def with_lines(self, lines: Array, first: Array) -> "Tableau":
        """With new rows of G from `first` on. Members of S among them must be as they were."""

        def cut(values: Array, axis: int = 0) -> Array:
            return lax.dynamic_slice_in_dim(values, first, len(lines), axis)

        def put(whole: Array, part: Array, axis: int) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, part, first, axis)

        kept, inside = cut(self.swept), jnp.where(self.swept, lines, 0)
        rows = lines - inside - matmul(inside, self.table)
        # T's old entries in the new slots spoil only the block in which those slots meet.
        corner = cut(lines, 1) - einsum("ik,jk->ij", inside, rows)
        corner += self.ridge * jnp.eye(len(lines), dtype=lines.dtype)
        rows = jnp.where(kept[:, None], cut(self.table), rows)
        corner = jnp.where(kept, cut(rows, 1), jnp.where(kept[:, None], cut(rows, 1).T, corner))
        rows = put(rows, corner, 1)
        return self._replace(table=put(put(self.table, rows, 0), rows.T, 1))
