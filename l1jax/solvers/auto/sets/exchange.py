"""Solves a working set's lasso from a nearby solution, by one change of the support at a time.

It is a homotopy. The start solves a lasso with wider bounds, and moves in a straight line towards
the solution on its own support, until an entry reaches zero or a correlation its bound. Each
change reads one row of the `Tableau`, which takes a block of them in one matmul.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import divide, einsum, largest, matmul
from l1jax._pytree import select
from l1jax.solvers.auto.sets.quadratic import Offset, Quadratic, times
from l1jax.solvers.auto.sets.tableau import Tableau

BLOCK = 24
# More changes than this for each place mean that it is going round in circles.
CHANGES_PER_PLACE = 3
# It sets out again from the true misfit this often, to undo rounding in the tableau and its ridge.
LEGS = 6


class _Walk(NamedTuple):
    """`now` and `goal` hold the offset d on the support, and the correlation c − Gd off it."""

    now: Array
    goal: Array
    rest: Array  # d off the support
    signs: Array  # on the support, and 0 off it
    width: Array  # the bounds over their final values
    steps: Array
    place: Array  # of the next change
    urgency: Array  # the share of the way that is left after it: 0 if there is none


def exchange(gram: Array, tableau: Tableau, quadratic: Quadratic) -> tuple[Offset, Tableau]:
    """Go from the origin, whose support the tableau need not have."""
    most = jnp.minimum(quadratic.budget, CHANGES_PER_PLACE * len(gram))

    def going(walk: _Walk) -> Array:
        return (walk.urgency > 0) & (walk.steps < most)

    def block(pair: tuple[_Walk, Tableau]) -> tuple[_Walk, Tableau]:
        walk, tableau = pair
        vectors = jnp.zeros((BLOCK, len(gram)), gram.dtype)
        walk, vectors, factors, _ = lax.while_loop(
            lambda c: going(c[0]) & (c[3] < BLOCK),
            lambda c: _change(tableau, quadratic, *c),
            (walk, vectors, vectors[:, 0], jnp.int32(0)),
        )
        table = tableau.table - einsum("ti,tj->ij", factors[:, None] * vectors, vectors)
        return walk, Tableau(table - jnp.diag(_on_diagonal(tableau, walk)), walk.signs != 0)

    def leg(carry: tuple[Offset, Tableau, Array]) -> tuple[Offset, Tableau, Array]:
        found, tableau, legs = carry
        first = _set_out(tableau, quadratic, found), tableau
        walk, tableau = lax.while_loop(lambda pair: going(pair[0]), block, first)
        d = jnp.where(tableau.swept, jnp.where(walk.urgency > 0, walk.now, walk.goal), walk.rest)
        g = quadratic.c - times(gram, d)
        return (
            Offset(d, g, quadratic.excess(d, g), walk.steps),
            tableau,
            legs + 1,
        )

    unknown = jnp.full_like(quadratic.level, jnp.inf)
    start = Offset(jnp.zeros_like(quadratic.c), quadratic.c, unknown, jnp.int32(0))
    found, tableau, _ = lax.while_loop(
        lambda c: (c[0].excess > 1) & (c[0].steps < most) & (c[2] < LEGS),
        leg,
        (start, tableau, jnp.int32(0)),
    )
    return quadratic.unless_worse(found), tableau


def _bounds(quadratic: Quadratic) -> Array:
    return quadratic.level * quadratic.penalty.finite_w


def _set_out(tableau: Tableau, quadratic: Quadratic, found: Offset) -> _Walk:
    (d, g, _, steps), swept, bounds = found, tableau.swept, _bounds(quadratic)
    signs = jnp.where(quadratic.origin + d < 0, -1, 1) * swept.astype(d.dtype)
    now = jnp.where(swept, d, g)
    goal = now - matmul(tableau.table, jnp.where(swept, g - signs * bounds, 0))
    width = jnp.maximum(jnp.max(divide(quadratic.penalty.pull(g), bounds)), 1)
    return _looking_ahead(quadratic, _Walk(now, goal, d, signs, width, steps, steps, width))


def _looking_ahead(quadratic: Quadratic, walk: _Walk) -> _Walk:
    """Find the next change. A nonzero entry that the tableau lacks comes before any other."""
    (now, goal, rest, signs, width, *_), (_, origin, penalty, *_) = walk, quadratic
    swept, bounds = signs != 0, _bounds(quadratic)
    room = jnp.where(swept, signs * (origin + now), width * bounds - jnp.sign(goal) * now)
    lack = jnp.where(swept, -signs * (origin + goal), penalty.pull(goal) - bounds)
    due = jnp.where(swept, (lack > 0) & ((bounds > 0) | penalty.nonneg), lack > quadratic.slack / 2)
    urgency = jnp.where(due, lack / (lack + jnp.maximum(room, 0)), 0)
    place, urgency = largest(jnp.where(~swept & (origin + rest != 0), 2, urgency))
    return walk._replace(place=place, urgency=urgency)


def _change(
    tableau: Tableau, quadratic: Quadratic, walk: _Walk, vectors: Array, factors: Array, turn: Array
) -> tuple[_Walk, Array, Array, Array]:
    """Move to the next change and make it. T is still to lose factor·vvᵀ for each of `vectors`."""
    now, goal, rest, signs, width, steps, place, urgency = walk

    def at(values: Array, axis: int = 0) -> Array:
        return lax.dynamic_index_in_dim(values, place, axis, False, allow_negative_indices=False)

    here = jnp.arange(now.size, dtype=jnp.int32) == place
    row = at(tableau.table) - matmul(factors * at(vectors, 1), vectors)
    joins, origin, bound = at(signs) == 0, at(quadratic.origin), at(_bounds(quadratic))
    way = jnp.where(joins, 1, -1).astype(now.dtype)
    pivot = way * jnp.maximum(way * (at(row) - at(_on_diagonal(tableau, walk))), tableau.ridge)
    held = origin + at(rest)
    sign = jnp.where(joins, jnp.sign(jnp.where(held != 0, held, at(goal))), at(signs))
    amount = (at(goal) + jnp.where(joins, -sign * bound, origin)) / pivot

    left = jnp.minimum(urgency, 1)
    now, width = goal + left * (now - goal), 1 + left * (width - 1)
    own = select(
        joins, (at(rest), at(rest) + amount), (sign * width * bound, sign * bound - amount)
    )
    walk = walk._replace(
        now=jnp.where(here, own[0], now),
        goal=jnp.where(here, own[1], goal - amount * row),
        rest=jnp.where(here, -origin, rest),
        signs=jnp.where(here, sign * joins, signs),
        width=width,
        steps=steps + 1,
    )
    vectors = lax.dynamic_update_index_in_dim(vectors, jnp.where(here, pivot - way, row), turn, 0)
    factors = jnp.where(jnp.arange(BLOCK) == turn, 1 / pivot, factors)
    return _looking_ahead(quadratic, walk), vectors, factors, turn + 1


def _on_diagonal(tableau: Tableau, walk: _Walk) -> Array:
    """What the block's changes take off T's diagonal, besides their terms of rank one."""
    return 2 * (jnp.abs(walk.signs) - tableau.swept)
