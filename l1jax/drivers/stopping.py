"""The stopping rule: from certified points, whether to go on, stop or pass a trial on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import inner, roundoff
from l1jax._pytree import select
from l1jax.drivers import infeasibility
from l1jax.drivers.checks import Findings, Point, as_solution, examine, first_of, is_valid, loss
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.problems.certifier import Certifier
from l1jax.solvers.base import Growing, State
from l1jax.solvers.status import PASSED_ON, RUNNING, Status

# A stage that runs out of steps keeps its latest point if that has the lower loss, and an error
# within this factor of the least. An error is a noisy measure of how good x is.
NEARLY_BEST = 2
# A solve near the rounding level has stalled once its best certificate is this many steps old,
# and a third of all steps. Less patience would cut off methods whose error oscillates.
PATIENCE = 200


class Detectors(NamedTuple):
    """What it takes to stop a solver that might go on for ever."""

    infeasibility: infeasibility.Detector
    best_step: Array
    milestone: Array  # the infeasibility at the last one


class Stopping(NamedTuple):
    """What the checks have found. The solution's `status` is `RUNNING` until the run is over."""

    solution: Solution
    checks: Array
    products: Array  # the checks' own, and those of earlier stages
    best: Point
    first_loss: Array
    halved: tuple[Array, Array]  # the error when it last halved, and that step
    detectors: Detectors | None


def before_checks(request: Request, state: State, products: Array | int) -> Stopping:
    """The stopping state at the start, with the products spent on the certifier."""
    problem, solver, earlier = request.problem, request.solver, request.earlier
    valid = is_valid(request) & solver.admissible(problem, state)
    best, zero = Point.nothing(state.x, state.y), jnp.int32(0)
    unknown = best.gap
    if earlier is not None:
        best = Point(earlier.x, earlier.y, earlier.gap, earlier.infeasibility, unknown)
        products += earlier.products
    if earlier is not None and request.x is None:  # otherwise the first check measures it
        best = best._replace(loss=loss(problem, best.x, problem.b - problem.A @ best.x))
        products += 1
    status = jnp.where(valid, RUNNING, Status.INVALID).astype(jnp.int32)
    counts = zero + request.earlier_steps, state.products + products
    solution = Solution(*best[:4], jnp.array(False), status, *counts)
    ends_anyway = isinstance(solver, Growing) or (request.limit.steps and not solver.first_order)
    detectors = None
    if solver._meets_constraints and not ends_anyway:
        detectors = Detectors(infeasibility.Detector.start(state.x, state.y), zero, unknown)
    return Stopping(solution, zero, zero + products, best, unknown, (unknown, zero), detectors)


def check(
    request: Request,
    certifier: Certifier,
    old: Stopping,
    state: State,
    cached: tuple[Array, Array] | None,
    settled: Array | bool,
) -> Stopping:
    """The stopping state after this state. `settled` says that `stop="change"` is satisfied."""
    first = old.checks == 0
    found = examine(request, certifier, state, cached, first)
    latest, best = found.latest, old.best
    first_loss = jnp.where(first, latest.loss, old.first_loss)
    if request.x is not None:  # it starts at any best point that it was given
        best = best._replace(loss=jnp.where(first, latest.loss, best.loss))
    improved = _improves(request, best, state, found, latest.loss > first_loss)
    best = select(improved, latest, best)
    halved = select(best.error < old.halved[0] / 2, (best.error, state.steps), old.halved)
    detectors, stalled, infeasible, spent = _detect(request, old, state, found, improved)
    stalled |= request.limit.is_reached(state, best.error, halved[1])
    status = _outcome(request, first, state, found, settled, stalled, infeasible)
    if request.limit.passable:  # a stall returns the best point, and is converged if that is
        status = jnp.where(
            (status == PASSED_ON) & (best.error <= request.tol), Status.STALLED, status
        )
    answer = select(_prefers_best(request, status, latest, best), best, latest)
    products = old.products + found.products + spent
    counts = state.steps + request.earlier_steps, state.products + products
    solution = as_solution(answer, status, request.tol, *counts)
    return Stopping(solution, old.checks + 1, products, best, first_loss, halved, detectors)


def _improves(
    request: Request, best: Point, state: State, found: Findings, behind_start: Array
) -> Array:
    """Whether the latest point becomes the best one."""
    if not request.solver.certifiable:
        return ~found.broken
    # The point at which a method such as OMP ends is its answer, whatever the certificate says.
    final, latest = (state.halt != RUNNING) & (not request.solver.self_checking), found.latest
    if request.problem.fidelity.is_constraint:  # a start may be feasible, and yet far from optimal
        return ((latest.error < best.error) | (final & ~behind_start)) & ~found.broken
    # A relative gap can also fall because the objective has risen.
    closer = latest.error * jnp.abs(latest.loss) < best.error * jnp.abs(best.loss)
    return (closer | final) & ~behind_start & ~found.broken


def _detect(
    request: Request, old: Stopping, state: State, found: Findings, improved: Array
) -> tuple[Detectors | None, Array | bool, Array | bool, Array | int]:
    """The new detectors, whether the solve has stalled or is infeasible, and the products spent."""
    if old.detectors is None:
        return None, False, False, 0
    problem, (detector, best_step, milestone) = request.problem, old.detectors
    best_step, eps = jnp.where(improved, state.steps, best_step), roundoff(found.y)
    dx, dy = state.x - old.solution.x, found.y - detector.y
    still = inner(dx, dx) <= (16 * eps) ** 2 * inner(state.x, state.x)
    still &= inner(dy, dy) <= (1000 * eps) ** 2 * inner(found.y, found.y)
    waited = state.steps - best_step >= jnp.maximum(PATIENCE, state.steps // 3)
    stalled = waited & (still | (old.best.error < eps**0.625))
    detector, proven = infeasibility.observe(problem, detector, found.y, found.g)
    violation, steps = found.latest.infeasibility, jnp.int32(0)
    if request.solver.first_order and not infeasibility.is_always_feasible(problem):
        due = infeasibility.is_milestone(old.checks) & (violation > request.tol)
        most = infeasibility.search_budget(due & ~proven, violation, milestone, state.steps)
        enough = found.latest.loss / 2
        shown, steps = infeasibility.search_for_proof(problem, state.x, detector.gain, most, enough)
        proven, milestone = proven | shown, jnp.where(due, violation, milestone)
    infeasible = proven & (violation > request.tol)
    return Detectors(detector, best_step, milestone), stalled, infeasible, 2 * steps


def _outcome(
    request: Request,
    first: Array,
    state: State,
    found: Findings,
    settled: Array | bool,
    stalled: Array | bool,
    infeasible: Array | bool,
) -> Array:
    """The first of these that applies, or `RUNNING`."""
    first &= request.earlier_steps == 0
    halted, claimed = state.halt != RUNNING, state.halt == Status.CONVERGED
    settled |= state.halt == Status.SMALL_CHANGE
    accepted = first | (halted if request.last else claimed)
    # A solver that judges its own progress is not interrupted by a merely passable certificate.
    if not request.stops_by_change and not request.solver.self_checking:
        accepted |= found.trusted
    # After a false claim a later stage takes over. With none, the solver steps on.
    stuck = found.broken | stalled | (halted & (~claimed | (not request.last)))
    return first_of(
        (found.broken & first, Status.INVALID),
        (accepted & ~found.broken & (found.latest.error <= request.tol), Status.CONVERGED),
        (infeasible | (state.halt == Status.INFEASIBLE), Status.INFEASIBLE),
        (state.halt == Status.DIVERGED, Status.DIVERGED),
        (settled & ~found.broken, Status.SMALL_CHANGE),
        (state.steps + request.earlier_steps >= request.max_steps, Status.MAX_STEPS),
        (stuck, Status.STALLED if request.last else PASSED_ON),
    )


def _prefers_best(request: Request, status: Array, latest: Point, best: Point) -> Array:
    """Whether a run that ends so returns the best point, and not the latest."""
    failed = (status == Status.STALLED) | (status == Status.INVALID) | jnp.isnan(latest.error)
    close = (jnp.minimum(latest.error, 1) <= NEARLY_BEST * best.error) & (best.error > request.tol)
    cut_short = ((status == Status.MAX_STEPS) | (status == PASSED_ON)) & request.limit.best
    return failed | (cut_short & ~(close & (latest.loss <= best.loss)))
