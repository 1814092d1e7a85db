"""The exact solution and its tangents, by Newton steps: for all but a large analysis problem."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import norm, roundoff
from l1jax._pytree import select
from l1jax.problems import Problem
from l1jax.solvers.semismooth import iteration
from l1jax.solvers.semismooth.point import Point, Units
from l1jax.solvers.semismooth.system import System

# An iterative solve reduces its residual to this share: in a pass with a new σ, and in the others.
FIRST_FORCING, FORCING = 1e-4, 1e-2
# A tangent is verified if a further pass has changed it by no more than this share.
VERIFIED = 2e-3
# Equations have no solution if this share of their residual is all that a larger σ takes off.
UNCHANGED = 1e-5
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
        return cls(point, units), x, search.point.y, search.error <= 1

    def tangent(self, problem: Problem, f: Array, h: Array, accuracy: Any) -> tuple[Point, Array]:
        """The tangent pairs with dg = Aᴴdy + f and A·dx + dr = h, and whether they are verified.

        Each pass is a full step on those equations. What no tangent can fit is taken off h, which
        leaves least squares on the support.
        """
        units, (first, most) = self.units, iteration.sigma_range(problem, self.units)

        def size(dx: Array, dy: Array) -> Array:
            return norm(units.lengths * dx) + norm(dy) / units.balance

        def improve(old: _Passes) -> _Passes:
            system = System.at(problem, self.point, units, old.sigma, 0)
            dx, dg, _, dy = old.tangent
            v = dx + system.tau * dg
            dx = system.P(v)
            dy = system.Q(dy + old.sigma * (old.h - problem.A @ dx))
            rhs = problem.adjoint(dy) + f - (v - dx) / system.tau
            d, solved = system.solve(rhs, old.forcing, 0, 0)
            dx, dy = dx + d, dy - system.theta(problem.A @ d)
            left = (dy - old.tangent.y) / old.sigma
            tangent = Point(dx, problem.adjoint(dy) + f, old.h - problem.A @ dx - left, dy)
            moved = size(solved.regular * (dx - old.tangent.x), dy - old.tangent.y)
            change = jnp.where(moved > 0, moved / size(dx, dy), moved)
            slow = norm(left) > iteration.SLOW * norm(old.left)
            sigma = jnp.minimum(
                jnp.where(slow & (old.number > 0), iteration.GROWTH, 1) * old.sigma, most
            )
            forcing = jnp.where(sigma > old.sigma, FIRST_FORCING, FORCING).astype(sigma.dtype)
            stalled = (change <= VERIFIED) & (change >= old.change)
            done = ~solved.ended | stalled | ~(change > accuracy)
            change = jnp.where(solved.ended, change, jnp.inf)
            new = _Passes(tangent, old.h, left, sigma, forcing, change, old.number + 1, done)
            unfit = (old.forcing < FORCING) & (norm(left - old.left) < UNCHANGED * norm(left))
            return select(unfit, start._replace(h=old.h - left, number=new.number), new)

        zero, unknown = jnp.zeros_like(h), jnp.full_like(first, jnp.inf)
        origin, forcing = (
            Point(jnp.zeros_like(f), f, zero, zero),
            jnp.full_like(first, FIRST_FORCING),
        )
        start = _Passes(origin, h, zero, first, forcing, unknown, jnp.int32(0), jnp.array(False))
        end = lax.while_loop(lambda each: ~each.done & (each.number < MOST_PASSES), improve, start)
        return end.tangent, end.change <= VERIFIED


class _Passes(NamedTuple):
    tangent: Point
    h: Array
    left: Array  # of A·dx + dr = h
    sigma: Array
    forcing: Array
    change: Array
    number: Array
    done: Array
