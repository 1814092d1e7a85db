"""The terms of an analysis problem as cones, each on one block of the residual r = [b; 0] − Kx.

A term ties its cones' primal vector u and dual vector s to r and to its part of y. Linearised, a
Newton step changes them by dr = offset + compliance·dy.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, is_complex, norm
from l1jax.problems.fidelity import Ball
from l1jax.problems.groups import Groups
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.problems.row_weights import Weights
from l1jax.problems.stacked import Stacked
from l1jax.solvers.interior_point.cones import Cones, GroupCones, Scaling, half_lines


class NormTerm(NamedTuple):
    """Σ w‖r_g‖, by u = (t, r) and s = (w, −y). A weight of 0 or ∞ leaves its cone idle."""

    norms: WeightedNorms

    @property
    def priced(self) -> Array:
        return self.norms.finite_w > 0

    def start(self, r: Array, mu: Array) -> tuple[Cones, Cones]:
        groups, r = self.norms.groups, jnp.where(self.priced, r, 0)
        w = jnp.broadcast_to(self.norms.finite_w, r.shape)
        w = w if groups is None else groups.means(w)
        w = jnp.where(w > 0, w, 1)
        s = GroupCones(w, jnp.zeros_like(r), groups)
        return s.like(jnp.sqrt(s.inner(r, r)) + mu / w, r), s

    def residual(self, u: Cones, y: Array) -> Array:
        return u.tail

    def compliance(self, W: Scaling) -> Weights:
        idle = jnp.where(self.norms.w == 0, jnp.inf, 0)
        across, ratio, axis = _axes(W)
        along = across * ratio
        if self.norms.groups is None and not is_complex(axis):
            return Weights(jnp.where(self.priced, along, idle))
        across, along = (jnp.where(self.priced, v, idle) for v in (across, along))
        return Weights(across, along, axis, self.norms.groups)

    def offset(self, W: Scaling, target: Cones) -> Array:
        return W.apply(target).tail

    def dual_step(self, W: Scaling, target: Cones, dy: Array) -> Cones:
        return W.apply(target.like(0 * target.head, jnp.where(self.priced, -dy, 0)))


class BallTerm(NamedTuple):
    """A `Ball` with a radius, by u = (epsilon, r − lam·y) and s = (τ, −y). At 0 it is idle."""

    ball: Ball

    def start(self, r: Array, mu: Array) -> tuple[Cones, Cones]:
        radius = jnp.where(self.ball.radius > 0, self.ball.radius, 1)[None]
        u = GroupCones(radius, jnp.zeros_like(r), Groups(None, 1, r.size))
        return u, u.like(mu / radius, u.tail)

    def residual(self, u: Cones, y: Array) -> Array:
        return u.tail + self.ball.softness * y

    def compliance(self, W: Scaling) -> Weights:
        round_part = self._round_part(W)
        return round_part.mapped(lambda v: v + self.ball.softness)

    def offset(self, W: Scaling, target: Cones) -> Array:
        return self._round_part(W).times(W.undo(target).tail)

    def dual_step(self, W: Scaling, target: Cones, dy: Array) -> Cones:
        dr = self._round_part(W).times(W.undo(target).tail + dy)
        return target - W.undo(target.like(0 * target.head, dr))

    def _round_part(self, W: Scaling) -> Weights:
        across, ratio, axis = _axes(W)
        across = jnp.where(self.ball.radius > 0, across[0], 0)
        return Weights(across, across / ratio[0], axis, Groups(None, 1, axis.size))


class SquareTerm(NamedTuple):
    """A `Ball` with no radius: r = lam·y. It has one idle cone."""

    ball: Ball

    def start(self, r: Array, mu: Array) -> tuple[Cones, Cones]:
        return half_lines(mu[None]), half_lines(jnp.ones_like(mu)[None])

    def residual(self, u: Cones, y: Array) -> Array:
        return self.ball.softness * y

    def compliance(self, W: Scaling) -> Weights:
        return Weights(jnp.asarray(self.ball.softness, W.size.dtype))

    def offset(self, W: Scaling, target: Cones) -> Array:
        return jnp.zeros((), W.size.dtype)

    def dual_step(self, W: Scaling, target: Cones, dy: Array) -> Cones:
        return target * 0.0


class BoundTerm(NamedTuple):
    """r ≥ 0, by u = r and s = −y. Where the bound is not `finite`, its cone is idle."""

    finite: Array

    def start(self, r: Array, mu: Array) -> tuple[Cones, Cones]:
        size = divide(norm(r), jnp.sqrt(jnp.sum(self.finite * jnp.ones_like(r))))
        u = jnp.maximum(r, 0) + jnp.where(size > 0, size, 1)
        return half_lines(u), half_lines(mu / u)

    def residual(self, u: Cones, y: Array) -> Array:
        return u.head

    def compliance(self, W: Scaling) -> Weights:
        return Weights(jnp.where(self.finite, W.stretch**2, jnp.inf))

    def offset(self, W: Scaling, target: Cones) -> Array:
        return W.apply(target).head

    def dual_step(self, W: Scaling, target: Cones, dy: Array) -> Cones:
        return W.apply(half_lines(-dy))


Term = NormTerm | BallTerm | SquareTerm | BoundTerm


def terms_of(problem: Stacked, ridge: Array | None) -> list[Term]:
    """For A's rows, for D's, for each side on which x is bounded, and for a ridge."""
    first, second, _ = problem.fidelity
    data: Term
    if isinstance(first, Ball):
        data = SquareTerm(first) if first.epsilon is None else BallTerm(first)
    else:
        data = NormTerm(first.norms)
    terms = [
        data,
        NormTerm(second.norms),
        *(BoundTerm(jnp.isfinite(end)) for end in sides(problem)),
    ]
    return terms if ridge is None else [*terms, SquareTerm(Ball(None, 1 / ridge))]


def sides(problem: Stacked) -> tuple[Any, ...]:
    """The lower bounds, if there are any bounds; and the upper ones, unless it is just `nonneg`."""
    return problem.bounds or (0.0,) * problem.nonneg


def _axes(W: Scaling) -> tuple[Array, Array, Array]:
    """W² on the tails: its value across each axis, how many times more along it, and the axes."""
    cones = W.axis
    squared = cones.spread(cones.inner(cones.tail, cones.tail))
    return cones.spread(W.stretch**2), 1 + 2 * squared, cones.tail * divide(1, jnp.sqrt(squared))
