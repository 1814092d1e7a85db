"""The stage: where it starts, its certificates, and when it stops."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._flow import in_pieces, pulse, seen, when
from l1jax._inputs import cast
from l1jax._numerics import norm
from l1jax._programs import SOLVER, program
from l1jax._pytree import Pytree, select, static
from l1jax.problems.analysis_certificate import Images, judge_analysis
from l1jax.problems.repair import Repair, prepare_repair
from l1jax.problems.stacked import Stacked
from l1jax.solvers.auto.point import Job, Point
from l1jax.solvers.auto.splitting import steps
from l1jax.solvers.auto.splitting.cycles import BLOCK, Cycle, restart_if_due, run_block
from l1jax.solvers.infeasibility import is_milestone, search_budget, search_for_proof
from l1jax.solvers.patience import has_stalled
from l1jax.solvers.status import RUNNING, Status

# Direct steps are worth trying for a tolerance this loose, and for that many steps; or for the
# last number while Halpern iteration lasts, which is a sign of an exact recovery.
LOOSE, DIRECT_STEPS, MOST_DIRECT_STEPS = 3e-5, 60, 250
# They take single precision, so b must vary by this share of its size, and no unit may be further
# from 1 than that factor.
VARIED, UNITS = 1e-2, 1e6
# Before Newton's method takes over, it takes this many steps and that many for each unknown, which
# costs about as much; but at most this share of the steps that are left.
BRIEF, BRIEF_PER_UNKNOWN, BRIEF_SHARE = 400, 4, 0.8


class _Given(Pytree):
    problem: Stacked
    tol: Array
    repair: Repair
    metric: steps.Metric
    budget: Array
    direct: bool = static()


class _Course(NamedTuple):
    cycle: Cycle
    best: tuple[Array, Array, Array]
    best_error: Array
    best_step: Array
    milestone: Array  # the constraint's violation at the last one
    steps: Array
    products: Array
    halt: Array


def iterate(problem: Any, job: Job) -> Job:
    """The stage, with nothing to follow it."""
    return _run(problem, job, brief=False)


def iterate_briefly(problem: Any, job: Job) -> Job:
    """The stage, for as long as it is cheaper than Newton's method."""
    return _run(problem, job, brief=True)


def sketch(problem: Any, job: Job) -> Job:
    """A few direct steps in single precision, which often meet a loose tolerance."""

    def run(job: Job) -> Job:
        single, start = _in_single_precision(problem, job)
        repair, metric, budget, course = _start(single, start, brief=False)
        given = _Given(single, start.tol, repair, metric, budget, direct=True)
        course = in_pieces(_advance, given, course)
        return _conclude(problem, job, course, brief=True)

    return when(seen(_suits_sketch(problem, job.tol)), run, job)


@program
def _suits_sketch(problem: Stacked, tol: Array) -> Array:
    b = problem.original.b
    units = jnp.hstack(
        [problem.norms, jnp.max(jnp.abs(b)), problem.original.penalty.typical_weight()]
    )
    moderate = jnp.all((units < UNITS) & (units > 1 / UNITS))
    return (tol >= LOOSE) & moderate & (norm(b - jnp.mean(b)) > VARIED * norm(b))


@program
def _in_single_precision(problem: Stacked, job: Job) -> tuple[Stacked, Job]:
    return problem._in_precision(np.float32), cast(job, np.float32)


def _run(problem: Stacked, job: Job, brief: bool) -> Job:
    repair, metric, budget, course = _start(problem, job, brief=brief)
    course = in_pieces(
        _advance, _Given(problem, job.tol, repair, metric, budget, direct=False), course
    )
    return _conclude(problem, job, course, brief=brief)


@program(size=2)
def _start(
    problem: Stacked, job: Job, *, brief: bool
) -> tuple[Repair, steps.Metric, Array, _Course]:
    repair, products = prepare_repair(problem)
    (x, dual, _, g), cold = job.point, ~jnp.any(job.point.x != 0)
    guess, spent = steps.first_guess(problem, repair)
    x, (y, z) = jnp.where(cold, guess, x), problem.split(jnp.where(cold, 0, dual))
    mu = jnp.where(cold, 0, jnp.maximum(-g, 0)) if problem.nonneg else None
    cycle = Cycle.at(steps.Vectors(x, y, z, mu), steps.first_sizes(problem, x))
    unknown, zero, running = cycle.first, jnp.int32(0), jnp.int32(RUNNING)
    course = _Course(
        cycle, (x, y, z), unknown, zero, unknown, zero, zero + products + spent, running
    )
    most = jnp.minimum(BRIEF + BRIEF_PER_UNKNOWN * x.size, jnp.ceil(BRIEF_SHARE * job.budget))
    budget = most.astype(jnp.int32) if brief else job.budget
    return repair, steps.metric_of(problem), budget, course


@program(size=SOLVER)
def _advance(given: _Given, course: _Course, allowance: Array) -> tuple[_Course, Array]:
    start, budget = course.steps, given.budget
    budget = jnp.minimum(budget, MOST_DIRECT_STEPS) if given.direct else budget

    def going(course: _Course) -> Array:
        tired = given.direct & (course.steps >= DIRECT_STEPS) & ~course.cycle.halpern
        return (course.halt == RUNNING) & (course.steps < budget) & ~tired

    def block(course: _Course) -> _Course:
        count = jnp.minimum(BLOCK, budget - course.steps)
        cycle = run_block(given.problem, given.metric, course.cycle, count, given.direct)
        total = course.steps + count
        cycle = restart_if_due(given.problem, cycle, total, given.direct)
        products = course.products + 2 * count
        return _review(given, course._replace(cycle=cycle, steps=total, products=products))

    course = lax.while_loop(lambda c: going(c) & (c.steps - start < allowance), block, course)
    return course, pulse(going(course), course.steps, course.best_error)


def _review(given: _Given, course: _Course) -> _Course:
    """Certify the output, and decide whether the stage has ended."""
    problem, (x, y, z, _), tol = given.problem, course.cycle.output, given.tol
    original, x = problem.original, problem.penalty.project(x)
    residual = original.b - original.A @ x
    images = Images(x, y, z, residual, problem.D @ x, original.adjoint(y) - problem.pull(z))
    found, spent = judge_analysis(problem, given.repair, images, tol)
    products = course.products + 2 + spent
    latest, kept = ((x, y, z), found.error, course.steps), course[1:4]
    best, error, best_step = select(found.error < course.best_error, latest, kept)
    stalled = has_stalled(course.steps, best_step, error, jnp.array(False))
    halt = jnp.where(stalled | jnp.isnan(found.error), Status.STALLED, RUNNING)
    milestone = course.milestone
    if original.fidelity.is_constraint and (problem.nonneg or not original.A.row_frame):
        violation = original.fidelity.violation(residual)
        due = is_milestone(course.steps // BLOCK) & (found.infeasibility > tol)
        most = search_budget(due, violation, milestone, course.steps)
        proven, count = search_for_proof(problem, x, problem.norms[0], most, violation / 2)
        halt = jnp.where(proven, Status.INFEASIBLE, halt)
        milestone, products = jnp.where(due, violation, milestone), products + 2 * count
    halt = jnp.where(found.error <= 0.95 * tol, Status.CONVERGED, halt).astype(jnp.int32)
    return _Course(course.cycle, best, error, best_step, milestone, course.steps, products, halt)


@program
def _conclude(problem: Stacked, job: Job, course: _Course, *, brief: bool) -> Job:
    stalled = course.halt == Status.STALLED
    x, y, z = cast(select(stalled, course.best, course.cycle.output[:3]), job.tol.dtype)
    point = Point.of(problem, problem.penalty.project(x), problem.join(y, z))
    halt = jnp.where(brief & stalled, RUNNING, course.halt)
    return job.after(point, course.steps, course.products + 2, halt)
