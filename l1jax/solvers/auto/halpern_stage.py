"""Halpern iteration as a stage: its scaling, its certificates, and when it stops."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._flow import in_pieces, pulse
from l1jax._numerics import norm
from l1jax._programs import SOLVER, program
from l1jax._pytree import select
from l1jax.problems import Problem
from l1jax.problems.certificate import estimate
from l1jax.solvers.auto import halpern
from l1jax.solvers.auto.point import Job, Point
from l1jax.solvers.equilibration import SPARSE_PASSES, Equilibration, equilibrate
from l1jax.solvers.infeasibility import Watch, observe
from l1jax.solvers.patience import has_stalled, is_still
from l1jax.solvers.status import RUNNING, Status

# Halpern steps between certificates.
BLOCK = 20


class _Course(NamedTuple):
    """Halpern iteration, and what its certificates have shown."""

    work: halpern.Halpern
    watch: Watch
    x: Array
    best: tuple[Array, Array]
    best_error: Array
    best_step: Array
    halt: Array


def iterate_halpern(problem: Problem, job: Job, most: int | None = None) -> Job:
    """Halpern iteration on the equilibrated problem, for at most `most` steps."""
    scales, budget, course, products = _start_halpern(problem, job, most=most)
    course = in_pieces(_advance_halpern, (problem, scales, job.tol, budget), course)
    return _conclude_halpern(problem, job, scales, course, products)


@program(size=SOLVER)
def _start_halpern(
    problem: Problem, job: Job, *, most: int | None
) -> tuple[Equilibration, Array, _Course, Array]:
    """Keep the earlier x if it beats zero, and its y only as far as it is feasible."""
    x, y, residual, _ = job.point
    y = estimate(problem, *job.point, job.tol).y
    x = jnp.where(norm(residual) <= norm(problem.b), x, 0)
    scales, scaling = equilibrate(problem.A, problem.fidelity, SPARSE_PASSES)
    x, y = x / scales.columns, y / scales.rows
    work, products = halpern.start(scales.apply(problem), x, y)
    unknown = jnp.full_like(job.tol, jnp.inf)
    course = _Course(work, Watch.start(x, y), x, (x, y), unknown, jnp.int32(0), jnp.int32(RUNNING))
    budget = job.budget if most is None else jnp.minimum(job.budget, most)
    return scales, budget, course, jnp.int32(scaling + products)


@program(size=SOLVER)
def _advance_halpern(
    given: tuple[Problem, Equilibration, Array, Array], course: _Course, allowance: Array
) -> tuple[_Course, Array]:
    problem, scales, tol, budget = given
    problem, start = scales.apply(problem), course.work.steps

    def going(course: _Course) -> Array:
        return (course.halt == RUNNING) & (course.work.steps < budget)

    def block(course: _Course) -> _Course:
        work = halpern.run(problem, course.work, jnp.minimum(budget - course.work.steps, BLOCK))
        return _review(problem, course._replace(work=work), tol)

    course = lax.while_loop(lambda c: going(c) & (c.work.steps - start < allowance), block, course)
    return course, pulse(going(course), course.work.steps, course.best_error)


def _review(problem: Problem, course: _Course, tol: Array) -> _Course:
    x, y, residual, g = halpern.answer(problem, course.work)
    certificate, steps = estimate(problem, x, y, residual, g, tol), course.work.steps
    solved = certificate.error <= tol
    if problem.fidelity.is_constraint and not problem.A.row_frame:
        # With an ill-conditioned A, a small residual can be worth much of the objective.
        worth = norm(y) * problem.fidelity.violation(residual)
        solved &= (worth <= tol * certificate.primal) | (certificate.primal == 0)
    better = certificate.error < course.best_error
    best_step = jnp.where(better, steps, course.best_step)
    stalled = has_stalled(
        steps, best_step, course.best_error, is_still(x, y, course.x, course.watch.y)
    )
    watch, proven = observe(problem, course.watch, y, g)
    halt = jnp.where(stalled | jnp.isnan(certificate.error), Status.STALLED, RUNNING)
    halt = jnp.where(proven & (certificate.infeasibility > tol), Status.INFEASIBLE, halt)
    best, error = select(better, ((x, y), certificate.error), (course.best, course.best_error))
    halt = jnp.where(solved, Status.CONVERGED, halt).astype(jnp.int32)
    return _Course(course.work, watch, x, best, error, best_step, halt)


@program
def _conclude_halpern(
    problem: Problem, job: Job, scales: Equilibration, course: _Course, products: Array
) -> Job:
    latest = halpern.answer(scales.apply(problem), course.work)[:2]
    x, y = select(course.halt == Status.STALLED, course.best, latest)
    point = Point.of(problem, (scales.columns * x).astype(problem.x_dtype), scales.rows * y)
    return job.after(point, course.work.steps, products + 2 * course.work.steps + 2, course.halt)
