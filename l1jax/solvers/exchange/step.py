"""The exchange step of a homotopy, on the Gram matrix G.

    min ½dᵀGd − ⟨c, d⟩ + Σ boundⱼ·|originⱼ + dⱼ|

The start solves that lasso with wider bounds. It moves in a straight line towards the solution on
its own support S, until an entry reaches zero or a correlation its bound. With H the inverse of
G_SS and N the other columns, that change needs one row of

    T_SS = −H,   T_SN = H·G_SN,   T_NN = G_NN − G_NS·H·G_SN

and changes T by rank one (the sweep operator; Goodnight, 1979). A path stores T whole, and a batch
only H.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._compile import kernels
from l1jax._linalg.arithmetic import divide, largest
from l1jax._pytree import select
from l1jax.problems.penalties.norms import WeightedNorms


class Goal(NamedTuple):
    """The lasso to reach."""

    origin: Array | None  # None for a walk from zero
    penalty: WeightedNorms
    bounds: Array
    slack: Array  # how far a correlation may exceed its bound


class Walk(NamedTuple):
    """`now` and `goal` hold the offset d on the support, and the correlation c − Gd off it."""

    now: Array
    goal: Array
    rest: Array | None  # d off the support
    signs: Array  # on the support, and 0 off it
    width: Array  # the bounds over their final values
    steps: Array
    column: Array  # of the next change
    violation: Array  # the share of the way that is left after it: 0 if there is none

    def at(self, values: Array, axis: int = 0) -> Array:
        """The entry, row or column of the next change."""
        return kernels.at(values, self.column, axis)

    @property
    def joins(self) -> Array:
        """Whether the next change adds a column to the support."""
        return self.at(self.signs) == 0

    def arrival(self) -> tuple[Array, Array]:
        """`now` and `width` at the next change."""
        left = jnp.minimum(self.violation, 1)
        return self.goal + left * (self.now - self.goal), 1 + left * (self.width - 1)


def set_out(to: Goal, d: Array | None, g: Array, signs: Array, change: Any, steps: Array) -> Walk:
    """The walk from the offset d with correlations g, whose goal is `change` away."""
    now = g if d is None else jnp.where(signs != 0, d, g)
    width = jnp.maximum(jnp.max(divide(to.penalty.pull(g), to.bounds)), 1)
    return _looking_ahead(to, Walk(now, now + change, d, signs, width, steps, steps, width))


def exchange(to: Goal, walk: Walk, row: Array, pivot: Array) -> Walk:
    """Move to the next change and make it, given that row of T and its diagonal entry."""
    _, goal, rest, signs, *_ = walk
    at, joins, (now, width), bound = walk.at, walk.joins, walk.arrival(), walk.at(to.bounds)
    origin, offset = (0 if v is None else at(v) for v in (to.origin, rest))
    pulled = (
        at(goal) if rest is None else jnp.where(origin + offset != 0, origin + offset, at(goal))
    )
    sign = jnp.where(joins, jnp.sign(pulled), at(signs))
    amount = (at(goal) + jnp.where(joins, -sign * bound, origin)) / pivot
    own = select(joins, (offset, offset + amount), (sign * width * bound, sign * bound - amount))
    here = jnp.arange(now.size, dtype=jnp.int32) == walk.column
    walk = walk._replace(
        now=jnp.where(here, own[0], now),
        goal=jnp.where(here, own[1], goal - amount * row),
        rest=None if rest is None else jnp.where(here, -origin, rest),
        signs=jnp.where(here, sign * joins, signs),
        width=width,
        steps=walk.steps + 1,
    )
    return _looking_ahead(to, walk)


def _looking_ahead(to: Goal, walk: Walk) -> Walk:
    """Find the next change. A nonzero entry that is not yet in S comes before any other."""
    (now, goal, rest, signs, width, *_), (_, penalty, bounds, slack) = walk, to
    inside, origin = signs != 0, 0 if to.origin is None else to.origin
    room = jnp.where(inside, signs * (origin + now), width * bounds - jnp.sign(goal) * now)
    lack = jnp.where(inside, -signs * (origin + goal), penalty.pull(goal) - bounds)
    due = jnp.where(inside, (lack > 0) & ((bounds > 0) | penalty.nonneg), lack > slack)
    violation = jnp.where(due, lack / (lack + jnp.maximum(room, 0)), 0)
    if rest is not None:
        violation = jnp.where(~inside & (origin + rest != 0), 2, violation)
    column, violation = largest(violation)
    return walk._replace(column=column, violation=violation)
