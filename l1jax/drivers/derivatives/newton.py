"""The exact solution and its tangents, by Newton steps: for all but a large analysis problem."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, norm, roundoff
from l1jax._pytree import select
from l1jax.problems import Problem
from l1jax.solvers.semismooth import iteration
from l1jax.solvers.semismooth.point import Point, Units, is_smooth, off_symmetries
from l1jax.solvers.semismooth.system import System

# An iterative solve reduces its residual to this share: in a pass with a new σ, and in the others.
FIRST_FORCING, FORCING = 1e-4, 1e-2
# A tangent is verified if a further pass has changed it by no more than this share.
VERIFIED = 2e-3
# The smaller of its two parts counts as at least this share of the other.
SHARE = 1e-3
# Equations have no solution if this share of their residual is all that a larger σ takes off, once
# σ has grown by that factor.
UNCHANGED, STIFF = 1e-5, 1e3
MOST_PASSES = 30


class Newton(NamedTuple):
    """What the tangents need."""

    point: Point
    units: Units

    @classmethod
    def like(cls, problem: Problem) -> "Newton":
        """Its shapes and types."""
        return cls(Point.like(problem), Units.like(problem))

    @classmethod
    def refine(
        cls, problem: Problem, x: Array, y: Array, tol: Array, wanted: Array
    ) -> tuple["Newton", Array, Array, Array]:
        """That, the exact x and y, and whether they were found."""
        search, units = iteration.refine(problem, x, y, tol, wanted)
        point = iteration.with_ties_broken(problem, search, units, roundoff(tol))
        x = jnp.where(point.x == 0, 0, search.point.x)
        return (
            cls(off_symmetries(problem, point, units), units),
            x,
            search.point.y,
            search.error <= 1,
        )

    def tangent(self, problem: Problem, f: Array, h: Array, accuracy: Any) -> tuple[Point, Array]:
        """The tangent pairs with dg = Aᴴdy + f and A·dx + dr = h, and whether they are verified.

        Each pass is a full step on those equations. What no tangent can fit is taken off h, which
        leaves least squares on the support.
        """
        units, (first, most) = self.units, iteration.sigma_range(problem, self.units)

        def change_of(dx: Array, dy: Array, tangent: Point) -> Array:
            """Each of the two over its own size, or a share of the other's."""
            moves, sizes = (
                jnp.stack([norm(units.lengths * u), norm(v) / units.balance])
                for u, v in ((dx, dy), (tangent.x, tangent.y))
            )
            return jnp.max(divide(moves, sizes + SHARE * jnp.sum(sizes)))

        def improve(old: _Passes) -> _Passes:
            system = System.at(problem, self.point, units, old.sigma, 0)
            dx, dg, _, dy = old.tangent
            dy = system.Q(dy + old.sigma * (old.h - problem.A @ dx))
            # Across a kink, σ makes the residual that much larger than what matters elsewhere.
            forcing = old.forcing * (1 if is_smooth(problem) else units.balance / old.sigma)
            d, solved = system.solve(problem.adjoint(dy) + f - dg, forcing, 0, 0)
            dy -= system.theta(problem.A @ d)
            v = dx + d + system.mu * dg + (system.tau - system.mu) * (problem.adjoint(dy) + f)
            dx, left = system.P(v), (dy - old.tangent.y) / old.sigma
            tangent = Point(dx, (v - dx) / system.tau, old.tangent.r, dy)
            change = change_of(solved.regular * (dx - old.tangent.x), dy - old.tangent.y, tangent)
            slow = norm(left) > iteration.SLOW * norm(old.left)
            sigma = jnp.minimum(
                jnp.where(slow & (old.number > 0), iteration.GROWTH, 1) * old.sigma, most
            )
            forcing = jnp.where(sigma > old.sigma, FIRST_FORCING, FORCING).astype(sigma.dtype)
            stalled = (change <= VERIFIED) & (change >= old.change)
            done = ~solved.ended | stalled | ~(change > accuracy)
            change = jnp.where(solved.ended, change, jnp.inf)
            new = _Passes(tangent, old.h, left, sigma, forcing, change, old.number + 1, done)
            unfit = (
                self.point.is_overdetermined
                & (old.sigma >= STIFF * first)
                & (old.forcing < FORCING)
            )
            unfit &= norm(left - old.left) < UNCHANGED * norm(left)
            return select(unfit, start._replace(h=old.h - left, number=new.number), new)

        zero, unknown = jnp.zeros_like(h), jnp.full_like(first, jnp.inf)
        origin, forcing = (
            Point(0 * f, 0 * f, zero, zero),
            jnp.full_like(first, FIRST_FORCING),
        )
        start = _Passes(origin, h, zero, first, forcing, unknown, jnp.int32(0), jnp.array(False))
        end = lax.while_loop(lambda each: ~each.done & (each.number < MOST_PASSES), improve, start)
        tangent = end.tangent._replace(r=end.h - end.left - problem.A @ end.tangent.x)
        return tangent, end.change <= VERIFIED


class _Passes(NamedTuple):
    tangent: Point
    h: Array
    left: Array  # of A·dx + dr = h
    sigma: Array
    forcing: Array
    change: Array
    number: Array
    done: Array
