"""A convergent first-order method as a stage: its scaling, its certificates, and when it stops."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._flow import in_pieces, pulse
from l1jax._numerics import norm
from l1jax._programs import SOLVER, program
from l1jax._pytree import select
from l1jax.problems import Problem
from l1jax.problems.certificate import estimate
from l1jax.solvers.auto import halpern, momentum
from l1jax.solvers.auto.point import Job, Point
from l1jax.solvers.equilibration import SPARSE_PASSES, Equilibration, equilibrate
from l1jax.solvers.infeasibility import Watch, observe
from l1jax.solvers.patience import has_stalled, is_still
from l1jax.solvers.status import RUNNING, Status

# Steps between certificates. Halpern's cost no product, so they come more often at first.
BLOCK, FIRST_BLOCK = 20, 5
# A column of a working set costs about a step. They are bought once the steps so far have cost
# this share of them, if those still to come would cost more.
RENT = 0.4


class Exit(NamedTuple):
    """When to pass an unfinished job on."""

    steps: int = 2**30
    support: int = -1  # the largest that a working set could take over


class _Course(NamedTuple):
    """The iteration, and what its certificates have shown."""

    work: halpern.Halpern | momentum.Momentum
    watch: Watch
    x: Array
    best: tuple[Array, Array]
    best_error: Array
    best_step: Array
    halt: Array
    leaving: Array
    products: Array


class _Given(NamedTuple):
    problem: Problem
    scales: Equilibration
    tol: Array
    budget: Array
    support: Array


def iterate(problem: Problem, job: Job, smooth: bool = False, exit: Exit | None = None) -> Job:
    """Halpern iteration on the equilibrated problem, or if `smooth`, steps with momentum."""
    scales, *limits, course = _start(problem, job, smooth=smooth, exit=exit or Exit())
    course = in_pieces(_advance, _Given(problem, scales, job.tol, *limits), course)
    return _conclude(problem, job, scales, course, last=exit is None)


def _method(work: halpern.Halpern | momentum.Momentum) -> Any:
    return halpern if isinstance(work, halpern.Halpern) else momentum


@program(size=SOLVER)
def _start(
    problem: Problem, job: Job, *, smooth: bool, exit: Exit
) -> tuple[Equilibration, Array, Array, _Course]:
    """Keep the earlier x if it beats zero, and its y only as far as it is feasible."""
    x, y, residual, _ = job.point
    y = estimate(problem, *job.point, job.tol).y
    x = jnp.where(norm(residual) <= norm(problem.b), x, 0)
    scales, scaling = equilibrate(problem.A, problem.fidelity, SPARSE_PASSES, problem.penalty)
    x, y = x / scales.columns, y / scales.rows
    work, products = (momentum.start if smooth else halpern.start)(scales.apply(problem), x, y)
    course = _Course(
        work=work,
        watch=Watch.start(x, y),
        x=x,
        best=(x, y),
        best_error=jnp.full_like(job.tol, jnp.inf),
        best_step=jnp.int32(0),
        halt=jnp.int32(RUNNING),
        leaving=jnp.array(False),
        products=jnp.int32(scaling + products),
    )
    return scales, jnp.minimum(job.budget, exit.steps), jnp.int32(exit.support), course


@program(size=SOLVER)
def _advance(given: _Given, course: _Course, allowance: Array) -> tuple[_Course, Array]:
    problem, start = given.scales.apply(given.problem), course.work.steps
    method = _method(course.work)

    def going(course: _Course) -> Array:
        return (course.halt == RUNNING) & (course.work.steps < given.budget) & ~course.leaving

    def block(course: _Course) -> _Course:
        early = (method is halpern) & (course.work.steps < 4 * BLOCK)
        steps = jnp.minimum(given.budget - course.work.steps, jnp.where(early, FIRST_BLOCK, BLOCK))
        work = method.run(problem, course.work, steps)
        products = course.products + 2 * steps + method.PRODUCTS_PER_RUN
        return _review(problem, given, course._replace(work=work, products=products))

    course = lax.while_loop(lambda c: going(c) & (c.work.steps - start < allowance), block, course)
    return course, pulse(going(course), course.work.steps, course.best_error)


def _review(problem: Problem, given: _Given, course: _Course) -> _Course:
    (x, y, residual, g), tol = _method(course.work).answer(problem, course.work), given.tol
    certificate, steps = estimate(problem, x, y, residual, g, tol), course.work.steps
    solved = certificate.error <= tol
    if problem.fidelity.is_constraint and not problem.A.row_frame:
        # With an ill-conditioned A, a small residual can be worth much of the objective.
        worth = norm(y) * problem.fidelity.violation(residual)
        solved &= (worth <= tol * certificate.primal) | (certificate.primal == 0)
    better = certificate.error < course.best_error
    best_step = jnp.where(better, steps, course.best_step)
    still = is_still(x, y, course.x, course.watch.y)
    stalled = has_stalled(steps, best_step, course.best_error, still)
    watch, proven = observe(problem, course.watch, y, g)
    halt = jnp.where(stalled | jnp.isnan(certificate.error), Status.STALLED, RUNNING)
    halt = jnp.where(proven & (certificate.infeasibility > tol), Status.INFEASIBLE, halt)
    best, error = select(better, ((x, y), certificate.error), (course.best, course.best_error))
    halt = jnp.where(solved, Status.CONVERGED, halt).astype(jnp.int32)
    leaving = _is_set_cheaper(given, jnp.sum(x != 0), steps, error)
    return _Course(course.work, watch, x, best, error, best_step, halt, leaving, course.products)


def _is_set_cheaper(given: _Given, support: Array, steps: Array, error: Array) -> Array:
    """The steps still to come are estimated from a constant rate of convergence."""
    remaining = steps * jnp.log(error / given.tol) / -jnp.log(jnp.minimum(error, 0.5))
    return (support <= given.support) & (steps >= RENT * support) & (remaining > support)


@program
def _conclude(
    problem: Problem, job: Job, scales: Equilibration, course: _Course, *, last: bool
) -> Job:
    latest = _method(course.work).answer(scales.apply(problem), course.work)[:2]
    stalled = course.halt == Status.STALLED
    x, y = select(stalled, course.best, latest)
    point = Point.of(problem, (scales.columns * x).astype(problem.x_dtype), scales.rows * y)
    halt = course.halt if last else jnp.where(stalled, RUNNING, course.halt)
    return job.after(point, course.work.steps, course.products + 2, halt)
