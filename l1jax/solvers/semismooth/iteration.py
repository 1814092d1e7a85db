"""Takes a point near the solution to one whose backward error is rounding.

A full step guesses the active set and solves the equations on it, as in the primal-dual active set
method of Hintermüller, Ito and Kunisch (2002). That usually ends in a step or two, but may cycle.
The same linear system then serves the augmented Lagrangian method with an exact line search, which
converges from anywhere (Li, Sun and Toh, 2018). Full steps are tried again after each round.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import inner, norm, roundoff
from l1jax._pytree import select
from l1jax.problems import Problem
from l1jax.problems.stacked import as_given
from l1jax.solvers.semismooth.point import (
    Point,
    Units,
    is_smooth,
    off_symmetries,
    split_fidelity,
    split_penalty,
)
from l1jax.solvers.semismooth.system import System, is_factored

# The backward error to reach, or this many roundings. b counts with that share of its size.
GOAL, ROUNDINGS, SHARE_OF_B = 1e-10, 30, 1e-3
# σ over the balance in a full step: at first, and at most. A larger one meets constraints sooner,
# but slows an iterative solve. The powers of the roundoff for those, and for a factorisation.
ITERATIVE, FACTORED = (0.13, 0.45), (0.38, 0.8)
# σ grows by this factor when a full step leaves over that share of the residual's error.
GROWTH, SLOW = 100, 0.03
# Full steps are given up after this many that do not lower the error.
PATIENCE = 2
# An iterative solve reduces the error to this share.
FORCING = 1e-4
# The augmented Lagrangian's σ grows by this factor a round. A round ends when the gradient is that
# share of the multipliers' change. Its matrix is shifted by this power of the roundoff.
STIFFENING, INEXACT, SHIFT = 5, 0.05, 0.7
# A line search ends when the slope has fallen to this share, or after that many halvings.
FLAT, HALVINGS = 1e-2, 80
# b is taken to be exact to this many roundings of the precision in which it was given.
B_ROUNDINGS = 8
# A subgradient this close to its bound counts as inside, if x is then zero.
TIE = 10
MOST_STEPS = 500


class Iterate(NamedTuple):
    """x, and the multipliers for P and F."""

    x: Array
    g: Array
    y: Array


class Search(NamedTuple):
    """The method's state."""

    iterate: Iterate
    saved: Iterate  # the augmented Lagrangian's, during full steps
    full: Array
    sigma: Array  # for full steps
    stiffness: Array  # σ for the augmented Lagrangian
    least: Array  # error of these full steps
    failures: Array
    misfit: Array  # the last full step's error in the residual
    rounding: Array  # the part of b that is put down to it
    point: Point
    error: Array  # over the goal
    steps: Array


def sigma_range(problem: Problem, units: Units) -> tuple[Array, Array]:
    """The first σ of a full step, and the largest. A smooth F starts with the largest."""
    powers = FACTORED if is_factored(problem) else ITERATIVE
    first, most = (units.balance * roundoff(units.b) ** -power for power in powers)
    return most if is_smooth(problem) else first, most


def begin(problem: Problem, x: Array, y: Array, tol: Array) -> tuple[Search, Units]:
    """The first state. `tol` has the precision in which the data was given."""
    eps = roundoff(tol)
    units = Units.of(problem, x, y, jnp.minimum(tol, GOAL).astype(y.real.dtype))
    start, unknown = (
        Iterate(x, (1 - TIE * eps) * problem.adjoint(y), y),
        jnp.full_like(units.b, jnp.inf),
    )
    zero, none = jnp.zeros_like(y), jnp.int32(0)
    sigmas = sigma_range(problem, units)[0], units.balance
    point = Point(x, start.g, zero, y)
    search = Search(
        start, start, jnp.array(True), *sigmas, unknown, none, unknown, zero, point, unknown, none
    )
    return search, units


def refine(problem: Problem, x: Array, y: Array, tol: Array, wanted: Any) -> tuple[Search, Units]:
    """The last state, whose error is at most 1 if it has succeeded."""
    search, units = begin(problem, x, y, tol)
    return lax.while_loop(
        lambda search: wanted & (search.error > 1) & (search.steps < MOST_STEPS),
        lambda search: advance(problem, units, roundoff(tol), search),
        search,
    ), units


def advance(problem: Problem, units: Units, eps: float, search: Search) -> Search:
    """Measure the error, and take a step unless that ends the search or its phase."""
    (x, g, y), full, b = search.iterate, search.full, problem.b - search.rounding
    sigma = jnp.where(full, units.balance, search.stiffness)
    tau = units.step(sigma)
    u, subgradient = split_penalty(problem, x + tau * g, tau)
    base = jnp.where(full, u, x)
    residual = b - problem.A @ base
    point = Point(u, subgradient, *split_fidelity(problem, y + sigma * residual, sigma))

    goal, floor = _goals(units, point)
    misfit, gradient = residual - point.r, problem.adjoint(point.y) - point.g
    primal = norm(misfit) + norm(units.lengths * (base - u))
    dual = norm(gradient / units.lengths)
    error = jnp.maximum(primal / goal, dual / floor)
    improved = error < search.least
    failures = jnp.where(improved, 0, search.failures + 1)
    settled = dual <= jnp.maximum(INEXACT * sigma * primal, floor)
    switches = jnp.where(full, failures >= PATIENCE, settled)
    idle = switches | (error <= 1)

    slow = full & (norm(misfit) > jnp.maximum(SLOW * search.misfit, goal))
    grown = jnp.minimum(jnp.where(slow, GROWTH, 1) * search.sigma, sigma_range(problem, units)[1])
    beside = off_symmetries(problem, point, units)
    system = System.at(problem, beside, units, jnp.where(full, grown, sigma), ~full * tau)
    ahead = full * system.theta(misfit)
    enough = jnp.maximum(
        FORCING * jnp.maximum(dual, sigma * primal * full), jnp.minimum(floor, sigma * goal) / 4
    )
    shift = ~full * roundoff(sigma) ** SHIFT
    d, _ = system.solve(~idle * (gradient + problem.adjoint(ahead)), 0, enough, shift)
    image = problem.A @ d
    change = ahead - system.theta(image)
    stepped = Iterate(base + d, problem.adjoint(point.y + change), point.y + change)
    length = _line_search(problem, search.iterate, residual, d, image, tau, sigma, ~full & ~idle)
    stepped = select(full, stepped, Iterate(x + length * d, g, y))

    saved = select(switches & ~full, Iterate(x, point.g, point.y), search.saved)
    return Search(
        iterate=select(switches, saved, stepped),
        saved=saved,
        full=full ^ switches,
        sigma=jnp.where(switches, sigma_range(problem, units)[0], grown),
        stiffness=jnp.where(switches & full, STIFFENING, 1) * search.stiffness,
        least=jnp.where(full & ~switches, jnp.minimum(error, search.least), jnp.inf),
        failures=failures,
        misfit=jnp.where(full & (search.least < jnp.inf), norm(misfit), jnp.inf),
        rounding=_rounding(problem, search, point, full * ~idle * change / system.sigma, eps),
        point=point,
        error=error,
        steps=search.steps + 1,
    )


def with_ties_broken(problem: Problem, search: Search, units: Units, eps: float) -> Point:
    """The point, with each entry that is zero to its accuracy clearly on that side of the kink."""
    (x, g, r, y), (goal, floor) = search.point, _goals(units, search.point)
    noise = goal + jnp.any(search.rounding != 0) * B_ROUNDINGS * eps * norm(problem.b)
    inside = 1 - TIE * jnp.maximum(floor, units.balance * noise) / units.y
    tau = units.step(units.balance)
    x, g = split_penalty(problem, x + tau * inside * g, tau)
    return Point(x, g, *split_fidelity(problem, inside * y + units.balance * r, units.balance))


def _goals(units: Units, point: Point) -> tuple[Array, Array]:
    """For the error in Ax + r = b, and for that in Aᴴy = g with unit columns."""
    rounding = ROUNDINGS * roundoff(units.b)
    primal = jnp.maximum(units.goal * (norm(point.r) + SHARE_OF_B * units.b), rounding * units.b)
    return primal, jnp.maximum(units.goal * units.y, rounding * units.balance * units.b)


def _rounding(problem: Problem, search: Search, point: Point, left: Array, eps: float) -> Array:
    """What few columns leave of b, if it is no more than b's own rounding.

    Fitting that too would fill an exact recovery with entries of that size.
    """
    given = as_given(problem)
    if given.fidelity.is_smooth or eps < GOAL:
        return search.rounding
    m = given.b.size
    left = jnp.where((jnp.arange(left.size) < m) & (point.r == 0), left, 0)
    small = norm(left) <= B_ROUNDINGS * eps * norm(given.b)
    due = point.is_overdetermined & small & jnp.all(search.rounding == 0)
    return jnp.where(due, left, search.rounding)


def _line_search(
    problem: Problem,
    iterate: Iterate,
    residual: Array,
    d: Array,
    image: Array,
    tau: Array,
    sigma: Array,
    wanted: Array,
) -> Array:
    """Where the augmented Lagrangian stops falling along d, by bisection on its slope."""
    v, s = iterate.x + tau * iterate.g, iterate.y + sigma * residual

    def halve(carry: Any) -> Any:
        low, high, length, first, count, _ = carry
        length = jnp.where(count < 2, count, (low + high) / 2)
        g = split_penalty(problem, v + length * d, tau)[1]
        slope = inner(g, d) - inner(
            split_fidelity(problem, s - length * sigma * image, sigma)[1], image
        )
        first = jnp.where(count == 0, slope, first)
        low, high = select(slope < 0, (length, high), (low, length))
        going = (jnp.abs(slope) > -FLAT * first) & (low < high) & (count < HALVINGS)
        return low, high, length, first, count + 1, going

    zero = jnp.zeros_like(sigma)
    return lax.while_loop(lambda c: c[-1], halve, (zero, zero + 1, zero, zero, zero, wanted))[2]
