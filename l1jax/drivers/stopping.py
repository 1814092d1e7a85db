"""Certifies a solver's point, keeps the best one, and decides whether the solver's turn is over."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._compile.outlining import outlined
from l1jax._linalg.arithmetic import divide, modulus, norm, run_if
from l1jax._pytree import select
from l1jax.drivers import infeasibility
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.drivers.stalling import has_stalled, is_still
from l1jax.problems import Certificate, Problem
from l1jax.problems.certifier import Certifier
from l1jax.problems.stacked import Stacked
from l1jax.solvers import Solver, State
from l1jax.solvers.status import PASSED_ON, RUNNING, Status

# A stage that runs out of steps keeps its latest point if that has the lower loss, and an error
# within this factor of the least. An error is a noisy measure of how good x is.
NEARLY_BEST = 2

Images = tuple[Array, Array] | None  # b − Ax and Aᴴy, if the solver keeps them


class Point(NamedTuple):
    """A point with its certificate."""

    x: Array
    y: Array
    gap: Array
    infeasibility: Array
    loss: Array

    @property
    def error(self) -> Array:
        return jnp.maximum(self.gap, self.infeasibility)


class Detectors(NamedTuple):
    """What it takes to stop a solver that might go on for ever."""

    infeasibility: infeasibility.Detector
    best_step: Array
    milestone: Array  # the infeasibility at the last one


class Stopping(NamedTuple):
    """What the checks have found. The solution's `status` is `RUNNING` until the turn is over."""

    solution: Solution
    checks: Array
    products: Array  # the checks' own, and those of earlier stages
    best: Point
    first_loss: Array
    halved: tuple[Array, Array]  # the error when it last halved, and that step
    detectors: Detectors | None


class _Findings(NamedTuple):
    latest: Point
    trusted: Array | bool  # that a small residual means a small error in x
    broken: Array  # by a NaN or an infinity
    y: Array  # before it was scaled
    g: Array
    products: Array | int


def before_checks(request: Request, state: State, products: Array | int) -> Stopping:
    """The stopping state at the start, with the products spent on the certifier."""
    problem, solver, limit, earlier = (
        request.problem,
        request.solver,
        request.limit,
        request.earlier,
    )
    valid = problem._is_valid() & solver.admissible(problem, state) & (request.tol > 0)
    unknown, zero = jnp.full_like(state.tol, jnp.inf), jnp.int32(0)
    best = Point(jnp.zeros_like(state.x), jnp.zeros_like(state.y), unknown, unknown, unknown)
    if earlier is not None:
        best = Point(earlier.x, earlier.y, earlier.gap, earlier.infeasibility, best.loss)
        products += earlier.products
    if earlier is not None and request.x is None:  # otherwise the first check measures it
        best, products = (
            best._replace(loss=loss(problem, best.x, problem.b - problem.A @ best.x)),
            products + 1,
        )
    status = jnp.where(valid, RUNNING, Status.INVALID).astype(jnp.int32)
    counts = zero + earlier_steps(request), state.products + products
    solution = Solution(*best[:4], jnp.array(False), status, *counts)
    ends_anyway = solver.staged or (limit is not None and limit.steps and not solver.first_order)
    ends_anyway = ends_anyway or not solver._meets_constraints
    detector = infeasibility.Detector.start(state.x, state.y)
    detectors = None if ends_anyway else Detectors(detector, zero, unknown)
    return Stopping(solution, zero, zero + products, best, unknown, (unknown, zero), detectors)


def check(
    request: Request,
    certifier: Certifier,
    old: Stopping,
    state: State,
    images: Images,
    settled: Array | bool,
) -> Stopping:
    """The stopping state after this state. `settled` says that `stop="change"` is satisfied."""
    found, first = _examine(request, certifier, old, state, images), old.checks == 0
    latest, best = found.latest, old.best
    first_loss = jnp.where(first, latest.loss, old.first_loss)
    if request.x is not None:  # it starts at any best point that it was given
        best = best._replace(loss=jnp.where(first, latest.loss, best.loss))
    improved = _improves(request, best, state, found, latest.loss > first_loss)
    best = select(improved, latest, best)
    halved = select(best.error < old.halved[0] / 2, (best.error, state.steps), old.halved)
    detectors, stalled, infeasible, spent = _detect(request, old, state, found, improved)
    if request.limit is not None:
        stalled |= request.limit.is_reached(state, best.error, halved[1])
    status = _outcome(request, first, state, found, settled, stalled, infeasible)
    answer = select(_prefers_best(request, status, latest, best), best, latest)
    products = old.products + found.products + spent
    counts = state.steps + earlier_steps(request), state.products + products
    solution = _solution(answer, status, request.tol, *counts)
    return Stopping(solution, old.checks + 1, products, best, first_loss, halved, detectors)


def certify_found(
    request: Request, x: Array, y: Array, steps: Array, products: Array, claimed: Array | bool
) -> Solution:
    """Certify an x and y that were found outside the loop. If they fail, they are `PASSED_ON`."""
    problem, (certifier, spent) = request.problem, Certifier.of(request.problem)
    x = problem.penalty.project(x)
    images = problem.b - problem.A @ x, problem.adjoint(y)
    found, more = certifier.certificate(problem, x, y, *images, request.tol)
    sound = problem._is_valid() & (request.tol > 0) & jnp.isfinite(found.error)
    status = jnp.where(sound & (steps >= request.max_steps), Status.MAX_STEPS, PASSED_ON)
    status = jnp.where(sound & claimed & (found.error <= request.tol), Status.CONVERGED, status)
    point = Point(x, found.y, found.gap, found.infeasibility, found.primal)
    unknown = jnp.full_like(found.gap, jnp.inf)
    nothing = Point(jnp.zeros_like(x), jnp.zeros_like(y), unknown, unknown, unknown)
    counts = sound * steps, products + spent + more + 2
    return _solution(select(sound, point, nothing), status, request.tol, *counts)


def earlier_steps(request: Request) -> Array | int:
    """The steps that the stages before this one took."""
    return 0 if request.earlier is None else request.earlier.steps


def stops_by_change(request: Request) -> bool:
    """Whether the papers' rule stops this solve."""
    solver = request.solver
    by_change = request.stop == "change" or not solver.certifiable
    return by_change and solver.first_order and request.limit is None


def claimed_gap(solver: Solver, gap: Array) -> Array:
    """The gap, or infinity if it is not about what the solver does. NaN stays."""
    return gap if solver.certifiable else gap + jnp.inf


def _solution(point: Point, status: Array, tol: Array, steps: Array, products: Array) -> Solution:
    converged = (status > RUNNING) & (point.error <= tol)
    status = jnp.where(converged, Status.CONVERGED, status)
    integers = (jnp.asarray(value, jnp.int32) for value in (status, steps, products))
    return Solution(*point[:4], converged, *integers)


def _examine(
    request: Request, certifier: Certifier, old: Stopping, state: State, images: Images
) -> _Findings:
    # The residual's own y certifies every problem whose answer is x = 0.
    guess = (old.checks == 0) & (request.y is None)
    given = request.problem, certifier, state.x, state.y, images, guess, request.tol
    found = _certify_point(*given)
    latest = found.latest._replace(gap=claimed_gap(request.solver, found.latest.gap))
    if not request.solver.certifiable:  # there is no bound for y to be scaled to
        latest = latest._replace(y=found.y)
    return found._replace(latest=latest, trusted=request.limit is None or found.trusted)


@outlined()
def _certify_point(
    problem: Problem,
    certifier: Certifier,
    x: Array,
    y: Array,
    images: Images,
    guess: Array,
    tol: Array,
) -> _Findings:
    """It knows nothing of the solver, so that all stages share it."""
    products: Array | int = 0
    if images is None:
        nonzero = jnp.any(x != 0)
        residual = run_if(nonzero, lambda b: b - problem.A @ x, problem.b)
        y = jnp.where(guess, problem.fidelity.gradient(residual), y)
        images, products = (residual, problem.adjoint(y)), 1 + nonzero.astype(jnp.int32)
    residual, g = images
    found, spent = certifier.certificate(problem, x, y, residual, g, tol)
    latest = Point(x, found.y, found.gap, found.infeasibility, loss(problem, x, residual))
    # A NaN or an infinity anywhere in A shows in g, even at y = 0.
    broken = jnp.isnan(latest.error + jnp.sum(0 * g.real))
    trusted = _is_trusted(problem, found, residual, tol)
    return _Findings(latest, trusted, broken, y, g, products + spent)


def loss(problem: Problem, x: Array, residual: Array) -> Array:
    """The objective, or the violation of a constraint."""
    if problem.fidelity.is_constraint:
        return problem.fidelity.violation(residual)
    return problem.penalty.value(x) + problem.fidelity.value(residual)


def _is_trusted(problem: Problem, found: Certificate, residual: Array, tol: Array) -> Array | bool:
    """With an ill-conditioned A, a small residual can be worth much of the objective."""
    fidelity = problem.fidelity
    if problem.A.row_frame or isinstance(problem, Stacked) or not fidelity.is_constraint:
        return True
    outside = divide(fidelity.violation(residual), norm(residual))
    worth = outside * jnp.sum(modulus(found.y) * modulus(residual))
    return (worth <= tol * found.primal) | (found.primal == 0)


def _improves(
    request: Request, best: Point, state: State, found: _Findings, behind_start: Array
) -> Array:
    """Whether the latest point becomes the best one."""
    if not request.solver.certifiable:
        return ~found.broken
    closer = found.latest.error < best.error
    # The point at which a method such as OMP ends is its answer, whatever the certificate says.
    final = (state.halt != RUNNING) & (not request.solver.self_checking and request.limit is None)
    if request.problem.fidelity.is_constraint:  # a start may be feasible, and yet far from optimal
        return (closer | (final & ~behind_start)) & ~found.broken
    if request.limit is not None:  # a relative gap can also fall because the objective has risen
        closer = found.latest.error * found.latest.loss < best.error * best.loss
    return (closer | final) & ~behind_start & ~found.broken


def _detect(
    request: Request, old: Stopping, state: State, found: _Findings, improved: Array
) -> tuple[Detectors | None, Array | bool, Array | bool, Array | int]:
    """The new detectors, whether the solve has stalled or is infeasible, and the products spent."""
    if old.detectors is None:
        return None, False, False, 0
    problem, (detector, best_step, milestone) = request.problem, old.detectors
    best_step = jnp.where(improved, state.steps, best_step)
    still = is_still(state.x, found.y, old.solution.x, detector.y)
    stalled = has_stalled(state.steps, best_step, old.best.error, still)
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
    found: _Findings,
    settled: Array | bool,
    stalled: Array | bool,
    infeasible: Array | bool,
) -> Array:
    """The first of these that applies, or `RUNNING`."""
    first &= earlier_steps(request) == 0
    spent = state.steps + earlier_steps(request) >= request.max_steps
    halted, claimed = state.halt != RUNNING, state.halt == Status.CONVERGED
    settled |= state.halt == Status.SMALL_CHANGE
    accepted = first | (halted if request.last else claimed)
    # A solver that judges its own progress is not interrupted by a merely passable certificate.
    if not stops_by_change(request) and not request.solver.self_checking:
        accepted |= found.trusted
    # After a false claim the user's solver steps on. Most stages make way for the next.
    makes_way = request.limit is not None and request.limit.claim
    stuck = found.broken | stalled | (halted & (~claimed | makes_way))
    outcomes = [
        (found.broken & first, Status.INVALID),
        (accepted & ~found.broken & (found.latest.error <= request.tol), Status.CONVERGED),
        (infeasible | (state.halt == Status.INFEASIBLE), Status.INFEASIBLE),
        (state.halt == Status.DIVERGED, Status.DIVERGED),
        (settled & ~found.broken, Status.SMALL_CHANGE),
        (spent & (request.limit is not None or not request.last), Status.MAX_STEPS),
        (stuck, Status.STALLED if request.last else PASSED_ON),
        (spent, Status.MAX_STEPS),
    ]
    status = jnp.int32(RUNNING)
    for condition, outcome in reversed(outcomes):
        status = jnp.where(condition, jnp.asarray(outcome, jnp.int32), status)
    return status


def _prefers_best(request: Request, status: Array, latest: Point, best: Point) -> Array:
    """Whether a turn that ends so returns the best point, and not the latest."""
    failed = (status == Status.STALLED) | (status == Status.INVALID) | jnp.isnan(latest.error)
    if request.limit is None and request.earlier is None and request.last:
        return failed
    close = (jnp.minimum(latest.error, 1) <= NEARLY_BEST * best.error) & (best.error > request.tol)
    cut_short = (status == Status.MAX_STEPS) | (status == PASSED_ON)
    return failed | (cut_short & ~(close & (latest.loss <= best.loss)))
