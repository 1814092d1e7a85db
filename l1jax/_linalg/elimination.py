"""A sparse LDLᵀ factorisation. The host plans it from the pattern, and scalar loops do it."""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile.kernels import at, put, scalar_loops
from l1jax._linalg.arithmetic import IN_BOUNDS, roundoff
from l1jax._pytree import Pytree, leaf, static

# A factor may have this many entries, and take this many multiplications: about two seconds.
MOST_ENTRIES, MOST_WORK = 2**24, 2**31
# The diagonal is raised by this many roundings, which is what a pivot may have lost.
SHIFT = 8


class Elimination(Pytree):
    """The pattern of L with its diagonal, column by column, after the unknowns are reordered."""

    order: Array = leaf(1)
    ranks: Array = leaf(1)  # its inverse
    rows: Array = leaf(1)
    columns: Array = leaf(1)
    diagonal: Array = leaf(1)  # where each column starts
    by_row: Array = leaf(1)  # the entries' positions, row after row
    work: int = static()  # multiplications, to a power of two

    def factor(self, values: Array, diagonal: Array) -> "SparseFactor":
        """That of a symmetric matrix with these `values` at L's positions, plus `diagonal`."""
        total = values[self.diagonal] + diagonal[self.order]
        floor = SHIFT * roundoff(values) * total
        values = values.at[self.diagonal].set(total + floor)
        values = _eliminate(self.rows, self.columns, self.diagonal, self.by_row, values, floor)
        return SparseFactor(self, values.at[self.diagonal].set(0), values[self.diagonal])


class SparseFactor(NamedTuple):
    """L − I at the positions of `plan`, and 1/D."""

    plan: Elimination
    values: Array
    inverse_pivots: Array

    def solve(self, v: Array) -> Array:
        """The solution for the right side v."""
        plan, values, inverse_pivots = self
        x = v.at[plan.order].get(**IN_BOUNDS)
        x = _substitute(plan.rows, plan.columns, values, inverse_pivots, x)
        return x.at[plan.ranks].get(**IN_BOUNDS)


def plan_elimination(n: int, first: np.ndarray, second: np.ndarray) -> tuple[Any, Any]:
    """The plan for a matrix with these entries, and their positions in it; or else None twice."""
    from scipy import sparse  # slow to import

    ends = np.append(first, second), np.append(second, first)
    pattern = sparse.csc_array((np.ones(2 * first.size), ends), (n, n))
    plan = _plan(*(np.asarray(v, np.int32).tobytes() for v in (pattern.indices, pattern.indptr)))
    if plan is None:
        return None, None
    i, j = plan.ranks[first], plan.ranks[second]
    positions = sparse.csr_array(
        (np.arange(plan.rows.size), plan.rows, np.append(plan.diagonal, [plan.rows.size]))
    )
    return plan, np.ravel(positions[np.minimum(i, j), np.maximum(i, j)])


@functools.lru_cache(maxsize=1)  # folds, or a loop over lam, come with the same pattern
def _plan(indices: bytes, starts: bytes) -> Elimination | None:
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    rows, bounds = (np.frombuffer(v, np.int32) for v in (indices, starts))
    n = bounds.size - 1
    matrix = sparse.csc_array((np.full(rows.size, -1.0), rows, bounds), (n, n))
    matrix = (matrix + 2 * n * sparse.eye_array(n)).tocsc()
    # SuperLU orders by minimum degree. Told to drop every entry, it does little else.
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    ranks = spilu(matrix, drop_tol=1, fill_factor=1, diag_pivot_thresh=0, **options).perm_c
    order = np.argsort(ranks)
    if (found := _fill(sparse.tril(matrix[order][:, order], format="csc"))) is None:
        return None
    counts = np.fromiter(map(len, found), np.int64, n)
    rows, bounds = np.fromiter(itertools.chain(*found), np.int32), np.append(0, np.cumsum(counts))
    by_row = sparse.csc_array((np.arange(rows.size), rows, bounds), (n, n)).tocsr().data
    arrays = order, ranks, rows, np.repeat(np.arange(n), counts), bounds[:-1], by_row
    work = 1 << int(counts @ counts // 2).bit_length()
    return Elimination(*(np.asarray(v, np.int32) for v in arrays), work)  # type: ignore[arg-type,call-arg]


release_plans = _plan.cache_clear


def _fill(lower: Any) -> list[list[int]] | None:
    """Each column's rows in L. A column hands its own on to the first of them after itself."""
    indices, bounds = lower.indices.tolist(), lower.indptr.tolist()
    found: list[list[int]] = []
    inherited: dict[int, set[int]] = {}
    entries = work = 0
    for j, (start, end) in enumerate(itertools.pairwise(bounds)):
        rows = inherited.pop(j, set())
        rows.update(indices[start:end])
        found.append(column := sorted(rows))
        entries, work = entries + len(column), work + len(column) ** 2 // 2
        # The rows of this column will form a dense block, so its cost is certain already.
        if entries > MOST_ENTRIES or work + len(column) ** 3 // 6 > MOST_WORK:
            return None
        rows.remove(j)
        if rows and (known := inherited.setdefault(column[1], rows)) is not rows:
            known |= rows
    return found


@scalar_loops
def _eliminate(
    rows: Array, columns: Array, diagonal: Array, by_row: Array, matrix: Array, floor: Array
) -> Array:
    """Row by row: each is a triangular solve with the rows above. Pivots are stored inverted."""

    def entry(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (values, row, update), position = carry, at(by_row, index)
        j = at(columns, position)
        top, value = at(diagonal, j), at(matrix, position) + update
        inverse = 1 / jnp.maximum(value, at(floor, j))
        values = put(values, position, jnp.where(position == top, inverse, value * at(values, top)))

        def subtract(below: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            (values, row), i = pair, at(rows, below)
            return values, put(row, i, at(row, i) - value * at(values, below))

        values, row = lax.fori_loop(top + 1, position + 1, subtract, (values, put(row, j, 0)))
        # Read at the top of the next trip, beside a write, it would make XLA copy the whole row.
        return values, row, at(row, at(columns, at(by_row, index + 1)))

    first = jnp.zeros_like(matrix), jnp.zeros_like(floor), jnp.zeros((), matrix.dtype)
    return lax.fori_loop(np.int32(0), jnp.int32(matrix.size), entry, first)[0]


@scalar_loops
def _substitute(
    rows: Array, columns: Array, values: Array, inverse_pivots: Array, x: Array
) -> Array:
    size = jnp.int32(values.size)

    def subtract(x: Array, position: Array, target: Array, source: Array) -> Array:
        i, j = at(target, position), at(source, position)
        return put(x, i, at(x, i) - at(values, position) * at(x, j))

    def down(index: Array, x: Array) -> Array:
        return subtract(x, index, rows, columns)

    def up(index: Array, x: Array) -> Array:
        return subtract(x, size - 1 - index, columns, rows)

    x = inverse_pivots * lax.fori_loop(np.int32(0), size, down, x)
    return lax.fori_loop(np.int32(0), size, up, x)
