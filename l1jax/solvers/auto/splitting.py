"""Auto's method for an analysis problem: restarted Halpern iteration on a primal-dual step T.

    x⁺ = x + M⁻¹(Aᴴy − Dᴴz + μ),   M = σ_z·DᴴD + (σ_y‖A‖² + σ_μ)·I,   x̄ = 2x⁺ − x
    y⁺ = prox of σ_y·F* at y + σ_y(b − Ax̄)
    z⁺ = projection of z + σ_z·Dx̄ on the dual set
    μ⁺ = max(μ − σ_μ·x̄, 0), the multiplier of x ≥ 0

Unless a fast transform inverts M, ‖D‖²·I stands for DᴴD. At each restart, each σ moves towards
the ratio of how far its dual vector and its image of x have gone. `halpern.py` has the iteration.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._flow import in_pieces, pulse
from l1jax._numerics import divide, matmul, norm, sqrt
from l1jax._programs import SOLVER, program
from l1jax._pytree import select
from l1jax.operators.spectrum import Inverse, spectrum_of
from l1jax.problems.analysis_certificate import Images, judge_analysis
from l1jax.problems.repair import Repair, ThroughD, prepare_repair
from l1jax.problems.stacked import Stacked
from l1jax.solvers.auto.halpern import is_restart_due
from l1jax.solvers.auto.point import Job, Point
from l1jax.solvers.infeasibility import is_milestone, search_budget, search_for_proof
from l1jax.solvers.patience import has_stalled
from l1jax.solvers.status import RUNNING, Status

BLOCK = 10  # steps between certificates and restarts
# The first σ_z, in units of z's bound over the first Dx, which counts as at least this share of
# ‖D‖‖x‖. Then the first σ_y‖A‖² over σ_z‖D‖², and σ_μ over σ_y‖A‖².
FIRST_SIZE, FAINTEST, FIRST_RATIO, BOUND_RATIO = 4, 1e-3, 0.5, 0.5
# A restart takes this power of each σ's correction. A larger one adapts sooner, but oscillates.
ADAPTATION = 0.4
# σ_z aims at these multiples of its ratio. A larger σ_z favours x over z: that pays only if the
# certificate can leave z as it is.
BIAS, DENOISING_BIAS = 0.7, 3
# Before Newton's method takes over, it takes this many steps and that many for each unknown, which
# costs about as much; but at most this share of the steps that are left.
BRIEF, BRIEF_PER_UNKNOWN, BRIEF_SHARE = 400, 4, 0.8


class _Vectors(NamedTuple):
    x: Array
    y: Array
    z: Array
    mu: Array | None


class _Sizes(NamedTuple):
    y: Array
    z: Array


class _Given(NamedTuple):
    problem: Stacked
    repair: Repair
    tol: Array
    budget: Array


class _Course(NamedTuple):
    """The next step starts from (1 − a)·(2·output − point) + a·anchor."""

    point: _Vectors
    output: _Vectors  # T(point)
    anchor: _Vectors
    sizes: _Sizes
    cycle: Array
    first: Array  # the fixed-point residuals of this cycle
    last: Array
    best_error: Array
    best_step: Array
    milestone: Array
    steps: Array
    products: Array
    halt: Array


def iterate(problem: Any, job: Job) -> Job:
    """The stage, with nothing to follow it."""
    return _run(problem, job, brief=False)


def iterate_briefly(problem: Any, job: Job) -> Job:
    """The stage, for as long as it is cheaper than Newton's method."""
    return _run(problem, job, brief=True)


def _run(problem: Stacked, job: Job, brief: bool) -> Job:
    repair, budget, course = _start(problem, job, brief=brief)
    course = in_pieces(_advance, _Given(problem, repair, job.tol, budget), course)
    return _conclude(problem, job, course, brief=brief)


@program(size=2)
def _start(problem: Stacked, job: Job, *, brief: bool) -> tuple[Repair, Array, _Course]:
    repair, products = prepare_repair(problem)
    (x, dual, _, g), cold = job.point, ~jnp.any(job.point.x != 0)
    guess, spent = _first_guess(problem, repair)
    y, z = problem.split(jnp.where(cold, 0, dual))
    mu = jnp.where(cold, 0, jnp.maximum(-g, 0)) if problem.nonneg else None
    start = _Vectors(jnp.where(cold, guess, x), y, z, mu)
    unknown, zero = jnp.full_like(job.tol, jnp.inf), jnp.int32(0)
    course = _Course(
        point=start,
        output=start,
        anchor=start,
        sizes=_first_sizes(problem, start.x),
        cycle=zero,
        first=unknown,
        last=unknown,
        best_error=unknown,
        best_step=zero,
        milestone=unknown,
        steps=zero,
        products=zero + products + spent,
        halt=jnp.int32(RUNNING),
    )
    most = jnp.minimum(BRIEF + BRIEF_PER_UNKNOWN * x.size, jnp.ceil(BRIEF_SHARE * job.budget))
    return repair, most.astype(jnp.int32) if brief else job.budget, course


def _first_guess(problem: Stacked, repair: Repair) -> tuple[Array, int]:
    """A gradient step from the best constant, which may be most of b; and the products spent."""
    given, step = problem.original, problem.norms[0] ** -2
    if not isinstance(repair, ThroughD):
        return step * given.adjoint(given.b), 1
    constant = matmul(matmul(repair.images.conj(), given.b), repair.null)
    constant = constant.real if problem.real else constant
    return constant + step * given.adjoint(given.b - given.A @ constant), 2


def _first_sizes(problem: Stacked, x: Array) -> _Sizes:
    given, (A_norm, D_norm) = problem.original, problem.norms
    rough = jnp.maximum(norm(problem.D @ x), FAINTEST * D_norm * norm(x))
    bound = given.penalty.typical_weight() * problem.D.shape[0] ** 0.5
    z = divide(FIRST_SIZE * bound, rough, 1)
    y = FIRST_RATIO * z * (D_norm / A_norm) ** 2
    return _Sizes(y / (1 + y * getattr(given.fidelity, "softness", 0)), z)


@program(size=SOLVER)
def _advance(given: _Given, course: _Course, allowance: Array) -> tuple[_Course, Array]:
    start = course.steps

    def going(course: _Course) -> Array:
        return (course.halt == RUNNING) & (course.steps < given.budget)

    def block(course: _Course) -> _Course:
        inverse = _inverse_metric(given.problem, course.sizes)

        def step(index: Array, pair: tuple[_Vectors, _Vectors]) -> tuple[_Vectors, _Vectors]:
            pull = 1 / (course.cycle + index + 1).astype(given.tol.dtype)
            point = jax.tree.map(
                lambda v, t, a: (1 - pull) * (2 * t - v) + pull * a, *pair, course.anchor
            )
            return point, _step(given.problem, course.sizes, inverse, point)

        steps = jnp.minimum(BLOCK, given.budget - course.steps)
        point, output = lax.fori_loop(0, steps, step, (course.point, course.output))
        course = course._replace(
            point=point,
            output=output,
            cycle=course.cycle + steps,
            steps=course.steps + steps,
            products=course.products + 2 * steps,
        )
        return _restart(given.problem, _review(given, course))

    course = lax.while_loop(lambda c: going(c) & (c.steps - start < allowance), block, course)
    return course, pulse(going(course), course.steps, course.best_error)


def _defect(problem: Stacked, y: Array, z: Array) -> Array:
    return problem.original.adjoint(y) - problem.pull(z)


def _bound_size(problem: Stacked, sizes: _Sizes) -> Any:
    """σ_μ."""
    return BOUND_RATIO * sizes.y * problem.norms[0] ** 2 if problem.nonneg else 0


def _inverse_metric(problem: Stacked, sizes: _Sizes) -> Inverse:
    """M⁻¹."""
    (A_norm, D_norm), spectrum = problem.norms, spectrum_of(problem.D)
    shift = (sizes.y * A_norm**2 + _bound_size(problem, sizes)) / sizes.z
    inverse = (
        Inverse(1 / (D_norm**2 + shift), None) if spectrum is None else spectrum.inverse(shift)
    )
    return inverse._replace(factor=inverse.factor / sizes.z)


def _step(problem: Stacked, sizes: _Sizes, inverse: Inverse, point: _Vectors) -> _Vectors:
    """T, for two products."""
    given, (x, y, z, mu) = problem.original, point
    g, sigma_mu = _defect(problem, y, z), _bound_size(problem, sizes)
    move = inverse(g if mu is None else g + mu)
    ahead = x + 2 * move
    return _Vectors(
        x + move,
        given.fidelity.prox_conjugate(y + sizes.y * (given.b - given.A @ ahead), sizes.y),
        given.penalty.project_dual(z + sizes.z * (problem.D @ ahead)),
        None if mu is None else jnp.maximum(mu - sigma_mu * ahead, 0),
    )


def _review(given: _Given, course: _Course) -> _Course:
    """Certify the output, and decide whether the stage has ended."""
    problem, (x, y, z, _), tol = given.problem, course.output, given.tol
    original, x = problem.original, problem.penalty.project(x)
    residual = original.b - original.A @ x
    images = Images(x, y, z, residual, problem.D @ x, _defect(problem, y, z))
    found, products = judge_analysis(problem, given.repair, images, tol)
    better = found.error < course.best_error
    best_step = jnp.where(better, course.steps, course.best_step)
    stalled = has_stalled(course.steps, best_step, course.best_error, jnp.array(False))
    halt = jnp.where(stalled | jnp.isnan(found.error), Status.STALLED, RUNNING)
    milestone = course.milestone
    if original.fidelity.is_constraint and (problem.nonneg or not original.A.row_frame):
        violation = original.fidelity.violation(residual)
        due = is_milestone(course.steps // BLOCK) & (found.infeasibility > tol)
        most = search_budget(due, violation, milestone, course.steps)
        proven, steps = search_for_proof(problem, x, problem.norms[0], most, violation / 2)
        halt = jnp.where(proven, Status.INFEASIBLE, halt)
        milestone, products = jnp.where(due, violation, milestone), products + 2 * steps
    return course._replace(
        best_error=jnp.where(better, found.error, course.best_error),
        best_step=best_step,
        milestone=milestone,
        products=course.products + products + 2,
        halt=jnp.where(found.error <= 0.95 * tol, Status.CONVERGED, halt).astype(jnp.int32),
    )


def _restart(problem: Stacked, course: _Course) -> _Course:
    """Make the output the anchor, with new step sizes, if a restart is due."""
    given, (output, anchor, sizes) = problem.original, course[1:4]

    def lengths(other: _Vectors) -> tuple[Array, ...]:
        """How far the output is from `other`: in y and its image of x, then likewise in z."""
        x, y, z, _ = jax.tree.map(jnp.subtract, output, other)
        return norm(y), problem.norms[0] * norm(x), norm(z), norm(problem.D @ x)

    dy, dA, dz, dD = lengths(course.point)
    residual = sqrt(dy**2 / sizes.y + sizes.y * dA**2 + dz**2 / sizes.z + sizes.z * dD**2)
    first = jnp.where(course.cycle <= BLOCK, residual, course.first)
    due = is_restart_due(residual, first, course.last, course.cycle, course.steps)
    dy, dA, dz, dD = lengths(anchor)

    bias = DENOISING_BIAS if given.A.column_frame else BIAS

    def updated(size: Array, dual: Array, primal: Array) -> Array:
        ratio = divide(dual, size * primal, 1)
        return jnp.where(due, size * jnp.clip(ratio, 0.01, 100) ** ADAPTATION, size)

    return course._replace(
        anchor=select(due, output, anchor),
        sizes=_Sizes(updated(sizes.y, dy, dA), updated(sizes.z, bias * dz, dD)),
        cycle=jnp.where(due, 0, course.cycle),
        first=first,
        last=residual,
    )


@program
def _conclude(problem: Stacked, job: Job, course: _Course, *, brief: bool) -> Job:
    x, y, z, _ = course.output
    point = Point.of(problem, problem.penalty.project(x), problem.join(y, z))
    halt = jnp.where(brief & (course.halt == Status.STALLED), RUNNING, course.halt)
    return job.after(point, course.steps, course.products + 2, halt)
