"""Solves a working set's lasso from a nearby solution, by exchange steps on its `Tableau`."""

import jax.numpy as jnp
from jax import Array, lax

from l1jax._compile.kernels import put
from l1jax._linalg.products import einsum, matmul
from l1jax.solvers.exchange.step import Goal, Walk, exchange, set_out
from l1jax.solvers.exchange.tableau import Tableau
from l1jax.solvers.working_set.quadratic import Offset, Quadratic, times

# The tableau takes this many changes in one matmul.
BLOCK = 24
# More changes than this for each slot mean that it is going round in circles.
CHANGES_PER_SLOT = 3
# It sets out again from the true misfit this often, to undo rounding in the tableau and its ridge.
LEGS = 6


def by_exchanges(gram: Array, tableau: Tableau, quadratic: Quadratic) -> tuple[Offset, Tableau]:
    """Go from the origin, whose support the tableau need not have."""
    c, origin, penalty, threshold, slack, budget, _ = quadratic
    to = Goal(origin, penalty, threshold * penalty.finite_w, slack / 2)
    most = jnp.minimum(budget, CHANGES_PER_SLOT * len(gram))

    def going(walk: Walk) -> Array:
        return (walk.violation > 0) & (walk.steps < most)

    def block(pair: tuple[Walk, Tableau]) -> tuple[Walk, Tableau]:
        walk, tableau = pair
        vectors = jnp.zeros((BLOCK, len(gram)), gram.dtype)
        walk, vectors, factors, _ = lax.while_loop(
            lambda c: going(c[0]) & (c[3] < BLOCK),
            lambda c: _change(tableau, to, *c),
            (walk, vectors, vectors[:, 0], jnp.int32(0)),
        )
        table = tableau.table - einsum("ti,tj->ij", factors[:, None] * vectors, vectors)
        return walk, Tableau(table - jnp.diag(_on_diagonal(tableau, walk)), walk.signs != 0)

    def leg(carry: tuple[Offset, Tableau, Array]) -> tuple[Offset, Tableau, Array]:
        (d, g, _, steps), tableau, legs = carry
        signs = jnp.where(origin + d < 0, -1, 1) * tableau.swept.astype(d.dtype)
        change = -matmul(tableau.table, jnp.where(tableau.swept, g - signs * to.bounds, 0))
        first = set_out(to, d, g, signs, change, steps), tableau
        walk, tableau = lax.while_loop(lambda pair: going(pair[0]), block, first)
        assert walk.rest is not None
        d = jnp.where(tableau.swept, jnp.where(walk.violation > 0, walk.now, walk.goal), walk.rest)
        g = c - times(gram, d)
        return Offset(d, g, quadratic.excess(d, g), walk.steps), tableau, legs + 1

    start = Offset(jnp.zeros_like(c), c, jnp.full_like(threshold, jnp.inf), jnp.int32(0))
    found, tableau, _ = lax.while_loop(
        lambda c: (c[0].excess > 1) & (c[0].steps < most) & (c[2] < LEGS),
        leg,
        (start, tableau, jnp.int32(0)),
    )
    return quadratic.unless_worse(found), tableau


def _change(
    tableau: Tableau, to: Goal, walk: Walk, vectors: Array, factors: Array, count: Array
) -> tuple[Walk, Array, Array, Array]:
    """One exchange. T is still to lose factor·vvᵀ for each of `vectors`."""
    row = walk.at(tableau.table) - matmul(factors * walk.at(vectors, 1), vectors)
    way = jnp.where(walk.joins, 1, -1).astype(row.dtype)
    diagonal = walk.at(row) - walk.at(_on_diagonal(tableau, walk))
    pivot = way * jnp.maximum(way * diagonal, tableau.ridge)
    here = jnp.arange(row.size, dtype=jnp.int32) == walk.column
    vectors = put(vectors, count, jnp.where(here, pivot - way, row))
    factors = jnp.where(jnp.arange(BLOCK) == count, 1 / pivot, factors)
    return exchange(to, walk, row, pivot), vectors, factors, count + 1


def _on_diagonal(tableau: Tableau, walk: Walk) -> Array:
    """What the block's changes take off T's diagonal, besides their terms of rank one."""
    return 2 * (jnp.abs(walk.signs) - tableau.swept)
