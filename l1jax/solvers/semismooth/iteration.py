"""Takes a point near the solution to one whose backward error is rounding.

A full step guesses the active set and solves the equations on it, as in the primal-dual active set
method of Hintermüller, Ito and Kunisch (2002). That usually ends in a step or two, but may cycle.
The same linear system then serves the augmented Lagrangian method with an exact line search, which
converges from anywhere (Li, Sun and Toh, 2018). Full steps are tried again after each round.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import roundoff, run_if
from l1jax._linalg.krylov import dot
from l1jax._pytree import select
from l1jax.problems import Problem
from l1jax.problems.stacked import as_given
from l1jax.solvers.semismooth.point import (
    Point,
    Units,
    is_smooth,
    length,
    off_symmetries,
    split_fidelity,
    split_penalty,
)
from l1jax.solvers.semismooth.system import System, is_factored

# The backward error to reach, unless the data rounds by more; or else this many roundings.
# b counts with that share of its size.
GOAL, ROUNDINGS, SHARE_OF_B = 1e-13, 30, 1e-3
# σ over the balance in a full step: at first, and at most. A larger one meets constraints sooner,
# but slows an iterative solve. The powers of the roundoff for those, and for a factorisation.
ITERATIVE, FACTORED = (0.13, 0.45), (0.38, 0.8)
# σ magnifies b's rounding in y. So at a kink it stays under the roundoff to minus these powers, in
# y's units over b's: for the augmented Lagrangian, and for a full step.
STIFFEST, LARGEST = 0.65, 0.93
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
# A subgradient within this many errors of its bound counts as inside, up to that share.
TIE, WIDEST_TIE = 10, 1e-4
MOST_STEPS = 500


class Iterate(NamedTuple):
    """x, and the multipliers for P and F."""

    x: Array
    g: Array
    y: Array


class Kinks(NamedTuple):
    """What full steps keep for an F that is not smooth."""

    sigma: Array
    primal: Array  # the last one's error in Ax + r = b
    rounding: Array  # the part of b that is put down to it


class Search(NamedTuple):
    """The method's state."""

    iterate: Iterate
    saved: Iterate  # the augmented Lagrangian's, during full steps
    full: Array
    stiffness: Array  # σ for the augmented Lagrangian
    least: Array  # error of these full steps
    failures: Array
    kinks: Kinks | None
    point: Point
    error: Array  # over the goal
    steps: Array


def sigma_range(problem: Problem, units: Units) -> tuple[Array, Array]:
    """The first σ of a full step, and the largest. A smooth F starts with the largest."""
    powers = FACTORED if is_factored(problem) else ITERATIVE
    first, most = (units.balance * roundoff(units.b) ** -power for power in powers)
    if is_smooth(problem):
        return most, most
    most = jnp.minimum(most, roundoff(units.b) ** -LARGEST * units.y / units.b)
    return jnp.minimum(first, most), most


def begin(problem: Problem, x: Array, y: Array, tol: Array) -> tuple[Search, Units]:
    """The first state. `tol` has the precision in which the data was given."""
    eps = roundoff(tol)
    units = Units.of(problem, x, y, jnp.minimum(tol, max(GOAL, eps / 10)).astype(y.real.dtype))
    start = Iterate(x, (1 - TIE * eps) * problem.adjoint(y), y)
    unknown, zero = jnp.full_like(units.b, jnp.inf), jnp.zeros_like(y)
    kinks = Kinks(sigma_range(problem, units)[0], unknown, zero)
    search = Search(
        iterate=start,
        saved=start,
        full=jnp.array(True),
        stiffness=units.balance,
        least=unknown,
        failures=jnp.int32(0),
        kinks=None if is_smooth(problem) else kinks,
        point=Point(x, start.g, zero, y),
        error=unknown,
        steps=jnp.int32(0),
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
    (x, g, y), full, kinks = search.iterate, search.full, search.kinks
    sigma = jnp.where(full & (kinks is None), units.balance, search.stiffness)
    tau = units.step(sigma)
    u, subgradient = split_penalty(problem, x + tau * g, tau)
    base = jnp.where(full, u, x)
    residual = problem.b - problem.A @ base - (0 if kinks is None else kinks.rounding)
    point = Point(u, subgradient, *split_fidelity(problem, y + sigma * residual, sigma))

    goal, floor = _goals(stiffened(units, search), point)
    misfit, gradient = residual - point.r, problem.adjoint(point.y) - point.g
    primal = length(jnp.append(misfit, units.lengths * (base - u)))
    dual = length(gradient / units.lengths)
    error = jnp.maximum(primal / goal, dual / floor)
    failures = jnp.where(error < search.least, 0, search.failures + 1)
    settled = dual <= jnp.maximum(INEXACT * sigma * primal, floor)
    switches = jnp.where(full, failures >= PATIENCE, settled)

    stiffness = jnp.where(switches & full, STIFFENING, 1) * search.stiffness
    if kinks is not None:
        stiffness = jnp.minimum(stiffness, roundoff(y) ** -STIFFEST * units.y / units.b)
    first, most = sigma_range(problem, stiffened(units, search._replace(stiffness=stiffness)))
    if kinks is not None:
        slow = full & (primal > jnp.maximum(SLOW * kinks.primal, goal))
        most = jnp.minimum(jnp.where(slow, GROWTH, 1) * kinks.sigma, most)

    def step(_: Any) -> Iterate:
        beside = off_symmetries(problem, point, units)
        system = System.at(problem, beside, units, jnp.where(full, most, sigma), ~full * tau)
        ahead = full * system.theta(misfit)
        enough = FORCING * jnp.maximum(dual, sigma * primal * full)
        enough = jnp.maximum(enough, jnp.minimum(floor, sigma * goal) / 4)
        shift = ~full * roundoff(sigma) ** SHIFT
        d, _ = system.solve(gradient + problem.adjoint(ahead), 0, enough, shift)
        image = problem.A @ d
        share = _line_search(problem, search.iterate, residual, d, image, tau, sigma, ~full)
        new_y = jnp.where(full, point.y + ahead - system.theta(image), y)
        return Iterate(base + share * d, jnp.where(full, problem.adjoint(new_y), g), new_y)

    saved = select(switches & ~full, Iterate(x, point.g, point.y), search.saved)
    stepping = ~switches & (error > 1)
    iterate = run_if(stepping, step, saved)
    if kinks is not None:
        left = (full & stepping) * (iterate.y - point.y) / most
        kinks = Kinks(
            jnp.where(switches, first, most),
            jnp.where(full & (search.least < jnp.inf), primal, jnp.inf),
            _rounding(problem, kinks.rounding, point, left, eps, units.b),
        )
    return Search(
        iterate=iterate,
        saved=saved,
        full=full ^ switches,
        stiffness=stiffness,
        least=jnp.where(full & ~switches, jnp.minimum(error, search.least), jnp.inf),
        failures=failures,
        kinks=kinks,
        point=point,
        error=error,
        steps=search.steps + 1,
    )


def stiffened(units: Units, search: Search) -> Units:
    """If F has kinks, its steps tell them apart only at the balance that the search has reached."""
    return units if search.kinks is None else units._replace(balance=search.stiffness)


def with_ties_broken(problem: Problem, search: Search, units: Units) -> Point:
    """The point, with each entry that is zero to its accuracy clearly on that side of the kink."""
    (x, g, r, y), tau = search.point, units.step(units.balance)
    noise = SHARE_OF_B * units.goal + ROUNDINGS * roundoff(y)
    if search.kinks is not None:
        noise += length(search.kinks.rounding) / units.b
    noise = units.goal + noise * units.b * units.balance / units.y
    inside = 1 - jnp.minimum(TIE * noise, WIDEST_TIE)
    x, g = split_penalty(problem, x + tau * inside * g, tau)
    return Point(x, g, *split_fidelity(problem, inside * y + units.balance * r, units.balance))


def _goals(units: Units, point: Point) -> tuple[Array, Array]:
    """For the error in Ax + r = b, and for that in Aᴴy = g with unit columns."""
    rounding = ROUNDINGS * roundoff(units.b)
    primal = jnp.maximum(units.goal * (length(point.r) + SHARE_OF_B * units.b), rounding * units.b)
    return primal, jnp.maximum(units.goal * units.y, rounding * units.balance * units.b)


def _rounding(
    problem: Problem, old: Array, point: Point, left: Array, eps: float, size: Array
) -> Array:
    """What few columns leave of b, if it is no more than b's own rounding.

    Fitting that too would fill an exact recovery with entries of that size.
    """
    given = as_given(problem)
    if given.fidelity.is_smooth or eps < GOAL:
        return old
    left = jnp.where((jnp.arange(left.size) < given.b.size) & (point.r == 0), left, 0)
    small = length(left) <= B_ROUNDINGS * eps * size
    return jnp.where(point.is_overdetermined & small & (length(old) == 0), left, old)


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
    """Where the augmented Lagrangian stops falling along d, by bisection. 1 if it is not wanted."""
    v, s = iterate.x + tau * iterate.g, iterate.y + sigma * residual

    def halve(carry: Any) -> Any:
        low, high, share, first, count, _ = carry
        share = jnp.where(count < 2, count, (low + high) / 2)
        g = split_penalty(problem, v + share * d, tau)[1]
        slope = dot(g, d) - dot(split_fidelity(problem, s - share * sigma * image, sigma)[1], image)
        first = jnp.where(count == 0, slope, first)
        low, high = select(slope < 0, (share, high), (low, share))
        going = (jnp.abs(slope) > -FLAT * first) & (low < high) & (count < HALVINGS)
        return low, high, share, first, count + 1, going

    zero = jnp.zeros_like(sigma)
    return lax.while_loop(lambda c: c[-1], halve, (zero, zero + 1, zero + 1, zero, zero, wanted))[2]
