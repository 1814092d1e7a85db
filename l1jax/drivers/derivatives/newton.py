"""The exact solution and its tangents, by Newton steps: for all but a large analysis problem."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, roundoff, run_if
from l1jax._linalg.krylov import USUAL, Ending
from l1jax._pytree import select
from l1jax.problems import Problem
from l1jax.solvers.semismooth import iteration
from l1jax.solvers.semismooth.point import Point, Units, is_smooth, length, off_symmetries
from l1jax.solvers.semismooth.system import System, is_factored

# An iterative solve reduces its residual to this share: in a pass with a new σ, and in the others.
# The first also goes down to the data's rounding, since a small eigenvalue may show only there.
FIRST_FORCING, FORCING = 1e-4, 1e-2
# Columns are dependent, and not just nearly so, if a combination is under this many roundings.
DEPENDENT = 100
# A tangent is verified if a further pass has changed it by no more than this share.
VERIFIED = 2e-3
# The smaller of its two parts counts as at least this share of the other.
SHARE = 1e-3
# Equations have no solution if this share of their residual is all that a larger σ takes off, once
# σ has grown by that factor.
UNCHANGED, STIFF = 1e-5, 1e3
# A change under this share is rounding.
CREEP = 1e-9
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
        units = iteration.stiffened(units, search)
        point = iteration.with_ties_broken(problem, search, units)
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

        eps = roundoff(accuracy)
        accuracy = accuracy if is_smooth(problem) else accuracy / 10

        def improve(old: _Passes) -> _Passes:
            stiffening = old.stiffening or _Stiffening(first, h, h, old.number == 0)
            sigma, (dx, dg, _, dy) = stiffening.sigma, old.tangent
            system = System.at(problem, self.point, units, sigma, 0)
            dy = system.Q(dy + sigma * (stiffening.h - problem.A @ dx))
            forcing = jnp.where(stiffening.new, FIRST_FORCING, FORCING).astype(sigma.dtype)
            if old.stiffening:  # across a kink, σ makes the residual larger than what matters
                forcing *= units.balance / sigma
            forcing = jnp.where(old.number == 0, jnp.minimum(forcing, eps), forcing)
            d, solved = system.solve(problem.adjoint(dy) + f - dg, forcing, 0, 0)
            dy -= system.theta(problem.A @ d)
            v = dx + d + system.mu * dg + (system.tau - system.mu) * (problem.adjoint(dy) + f)
            dx, left = system.P(v), (dy - old.tangent.y) / sigma
            tangent = Point(dx, (v - dx) / system.tau, left, dy)
            change = _change(units, old.tangent, tangent, solved.regular)
            if not old.stiffening:
                change = jnp.where(solved.easy & (old.number == 0), forcing / USUAL, change)
            if eps < iteration.GOAL and not is_factored(problem):  # else it sees all the digits
                solved = solved._replace(
                    ended=run_if(
                        ~solved.regular, lambda _: _is_null(system, solved.left), solved.ended
                    )
                )
            stalled = (change <= VERIFIED) & (change >= old.change)
            done = ~solved.ended | stalled | ~(change > accuracy)
            new = _Passes(
                tangent, None, jnp.where(solved.ended, change, jnp.inf), old.number + 1, done
            )
            return stiffened(old, new, solved) if old.stiffening else new

        def stiffened(old: Any, new: _Passes, solved: Ending) -> _Passes:
            (sigma, h, before, grew), left = old.stiffening, new.tangent.r
            slow = (length(left) > iteration.SLOW * length(before)) & (old.number > 0)
            # Small changes that do not shrink may add up to any error.
            creeping = solved.ended & solved.regular & (length(left) > length(before) / 2)
            creeping &= (new.change > CREEP) & (sigma < most)
            new = new._replace(done=new.done & ~creeping)
            larger = jnp.minimum(jnp.where(slow, iteration.GROWTH, 1) * sigma, most)
            unfit = self.point.is_overdetermined & grew & (sigma >= STIFF * first)
            unfit &= length(left - before) < UNCHANGED * length(left)
            again = start._replace(stiffening=at_first._replace(h=h - left), number=new.number)
            return select(
                unfit, again, new._replace(stiffening=_Stiffening(larger, h, left, larger > sigma))
            )

        zero, unknown = jnp.zeros_like(h), jnp.full_like(first, jnp.inf)
        origin, at_first = (
            Point(0 * f, 0 * f, zero, zero),
            _Stiffening(first, h, zero, jnp.array(True)),
        )
        start = _Passes(
            origin,
            None if is_smooth(problem) else at_first,
            unknown,
            jnp.int32(0),
            jnp.array(False),
        )
        end = lax.while_loop(lambda each: ~each.done & (each.number < MOST_PASSES), improve, start)
        dr = (end.stiffening or at_first).h - end.tangent.r - problem.A @ end.tangent.x
        return end.tangent._replace(r=dr), end.change <= VERIFIED


class _Stiffening(NamedTuple):
    """What passes keep for an F that is not smooth."""

    sigma: Array
    h: Array
    left: Array  # by the pass before
    new: Array  # whether σ is


class _Passes(NamedTuple):
    tangent: Point  # its r is what is left of A·dx + dr = h
    stiffening: _Stiffening | None
    change: Array
    number: Array
    done: Array


def _is_null(system: System, v: Array) -> Array:
    """Whether A erases v to rounding, once v is rid of the rest. The solve sees only the square."""
    problem = system.problem
    v -= system.solve(problem.adjoint(system.theta(problem.A @ v)), FORCING**4, 0, 0)[0]
    image = (
        system.Q(problem.A @ v)
        if not is_smooth(problem)
        else system.theta(problem.A @ v) / system.units.balance
    )
    return length(image) <= DEPENDENT * roundoff(v) * length(system.units.lengths * v)


def _change(units: Units, old: Point, new: Point, unique: Array) -> Array:
    """That in dx, if it is `unique`, or in dy: over its own size, or a share of the other's."""
    dx, dy = length(units.lengths * new.x), length(new.y) / units.balance
    moves = unique * length(units.lengths * (new.x - old.x)), length(new.y - old.y) / units.balance
    return jnp.maximum(divide(moves[0], dx + SHARE * dy), divide(moves[1], dy + SHARE * dx))
