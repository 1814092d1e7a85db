"""A working set of a large sparse matrix that stays sparse, so that it may hold many columns.

Its Gram matrix is applied and never formed, so it takes first-order steps only.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import IN_BOUNDS, divide, is_complex, real_product
from l1jax._pytree import Pytree, static
from l1jax.operators import Sparse
from l1jax.solvers.standard_form import Model
from l1jax.solvers.working_set.members import NEARLY, gather, scatter

# A slot holds this many stored entries of one column. A longer column takes several slots.
ENTRIES_PER_SLOT = 4
BISECTIONS = 14


class Catalogue(NamedTuple):
    """Where each column's stored entries are, and the slots that they would take."""

    order: Array
    starts: Array
    costs: Array

    @classmethod
    def of(cls, A: Sparse) -> Self:
        if A.by_column is None:
            order = jnp.argsort(A.columns).astype(jnp.int32)
            starts = jnp.searchsorted(A.columns[order], jnp.arange(A.shape[1] + 1)).astype(
                jnp.int32
            )
        else:
            order, starts = A.by_column
        return cls(order, starts, jnp.maximum(-(-jnp.diff(starts) // ENTRIES_PER_SLOT), 1))


class SparseGram(Pytree):
    """BᴴB, from B's entries as arrays of shape (`ENTRIES_PER_SLOT`, slots)."""

    values: Array
    rows: Array  # flat
    owners: Array  # the column that each slot belongs to
    m: int = static()

    def forward(self, d: Array) -> Array:
        """Bd."""
        terms = self.values * d.at[self.owners].get(**IN_BOUNDS)
        return jnp.zeros(self.m, terms.dtype).at[self.rows].add(terms.ravel(), **IN_BOUNDS)

    def adjoint(self, r: Array) -> Array:
        """Bᴴr."""
        return self.column_sums(
            self.values.conj() * r.at[self.rows].get(**IN_BOUNDS).reshape(self.values.shape)
        )

    def column_sums(self, terms: Array) -> Array:
        """Add up an array like `values`, column by column."""
        return jnp.zeros_like(terms[0]).at[self.owners].add(sum(terms[1:], terms[0]), **IN_BOUNDS)

    def __call__(self, d: Array) -> Array:
        image = self.adjoint(self.forward(d))
        return image if is_complex(d) else image.real


class SparseMembers(NamedTuple):
    """Some columns at unit length. It is used like `Members`, and is built anew in each round."""

    indices: Array
    scales: Array
    gram: SparseGram
    tableau: None = None

    @classmethod
    def grown(cls, model: Model, old: Any, size: int, x: Array) -> Self:
        A, shape = model.problem.A, (ENTRIES_PER_SLOT, size)
        indices = jnp.full(size, x.size, jnp.int32)
        gram = SparseGram(
            jnp.zeros(shape, A.dtype), jnp.zeros(shape, jnp.int32).ravel(), indices, A.shape[0]
        )
        return cls(indices, jnp.ones(size, x.real.dtype), gram)

    def gather(self, values: Array) -> Array:
        return gather(self.indices, values)

    def scatter(self, values: Array, onto: Array) -> Array:
        return scatter(self.indices, values, onto)

    def forward(self, model: Model, values: list[Array]) -> list[Array]:
        return [self.gram.forward(v / self.scales) for v in values]

    def adjoint(self, model: Model, r: Array) -> Array:
        return self.gram.adjoint(r) / self.scales

    def cutoff(self, scores: Array, costs: Array) -> Array:
        """The score over which all columns fit in the set."""

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = jnp.sqrt(low) * jnp.sqrt(high)
            fits = (
                jnp.sum(jnp.where(scores > middle, costs, 0), dtype=jnp.int32) <= self.indices.size
            )
            return jnp.where(fits, low, middle), jnp.where(fits, middle, high)

        best = jnp.max(jnp.where(jnp.isinf(scores), 0, scores))
        return lax.fori_loop(0, BISECTIONS, halve, (1e-6 * best, best))[1]

    def refilled(
        self, model: Model, catalogue: Catalogue, scores: Array, cutoff: Array, threshold: Array
    ) -> Self:
        """The set of the columns over the cutoff that matter at λ = `threshold`.

        Each column's unknown has the number of its first slot.
        """
        A, scaling, (order, starts, costs) = model.problem.A, model.units.rows, catalogue
        assert isinstance(A, Sparse)
        n, slots = scores.size, jnp.arange(self.indices.size, dtype=jnp.int32)
        taken = jnp.where(scores > jnp.maximum(cutoff, NEARLY * threshold), costs, 0)
        ends = jnp.cumsum(taken, dtype=jnp.int32)
        firsts = jnp.where((taken > 0) & (ends <= slots.size), ends - taken, slots.size)
        indices = scatter(firsts, jnp.arange(n, dtype=jnp.int32), jnp.full_like(slots, n))
        owners = lax.cummax(jnp.where(indices < n, slots, 0))

        column = gather(owners, indices)
        entries = gather(column, starts) + ENTRIES_PER_SLOT * (slots - owners)
        entries += jnp.arange(ENTRIES_PER_SLOT, dtype=jnp.int32)[:, None]
        stored, entries = entries < gather(column + 1, starts), gather(entries, order)
        # Spare entries are zeros, spread out so that no one sum has to wait for them all.
        rows = jnp.where(stored, gather(entries, A.rows), slots % A.shape[0])
        values = jnp.where(stored, gather(entries, A.values), 0)
        values = values * gather(rows, scaling) if scaling.ndim else values
        gram = SparseGram(values, rows.ravel(), jnp.where(stored[0], owners, slots), A.shape[0])
        squares = model.scale_squares(indices, gram.column_sums(real_product(values, values)))
        scales = divide(1, jnp.sqrt(squares), 1)
        return type(self)(
            indices, scales, gram._replace(values=values * gather(gram.owners, scales))
        )
