"""Certifies a solver's point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._compile import device
from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, modulus, norm, run_if
from l1jax._pytree import select
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.problems import Certificate, Problem
from l1jax.problems.certifier import Certifier
from l1jax.problems.stacked import Stacked
from l1jax.solvers import Solver, State
from l1jax.solvers.status import PASSED_ON, RUNNING, Status


class Point(NamedTuple):
    """A point with its certificate."""

    x: Array
    y: Array
    gap: Array
    infeasibility: Array
    loss: Array

    @classmethod
    def nothing(cls, x: Array, y: Array) -> "Point":
        """Zeros like x and y, of which nothing is known."""
        unknown = jnp.full((), jnp.inf, y.real.dtype)
        return cls(jnp.zeros_like(x), jnp.zeros_like(y), unknown, unknown, unknown)

    @property
    def error(self) -> Array:
        return jnp.maximum(self.gap, self.infeasibility)


class Findings(NamedTuple):
    """What one check sees."""

    latest: Point
    trusted: Array | bool  # that a small residual means a small error in x
    broken: Array  # by a NaN or an infinity
    y: Array  # before it was scaled
    g: Array
    products: Array | int


def examine(
    request: Request,
    certifier: Certifier,
    state: State,
    cached: tuple[Array, Array] | None,
    first: Array,
) -> Findings:
    """Certify a state. `cached` holds b − Ax and Aᴴy, if the solver keeps them."""
    problem, solver, x, y = request.problem, request.solver, state.x, state.y
    products: Array | int = 0
    if cached is None:
        nonzero = jnp.any(x != 0)
        residual = run_if(nonzero, lambda b: b - problem.A @ x, problem.b)
        # The residual's own y certifies every problem whose answer is x = 0.
        y = jnp.where(first & (request.y is None), problem.fidelity.gradient(residual), y)
        cached, products = (residual, problem.adjoint(y)), 1 + nonzero.astype(jnp.int32)
    residual, g = cached
    found, spent = _certificate(problem, certifier, x, y, residual, g, request.tol)
    dual = found.y if solver.certifiable else y  # otherwise there is no bound to scale y to
    gap = claimed_gap(solver, found.gap)
    latest = Point(x, dual, gap, found.infeasibility, loss(problem, x, residual))
    # A NaN or an infinity anywhere in A shows in g, even at y = 0.
    broken = jnp.isnan(found.error + jnp.sum(0 * g.real))
    trusted = not solver.doubts_residual or _is_trusted(problem, found, residual, request.tol)
    return Findings(latest, trusted, broken, y, g, products + spent)


def certified_point(problem: Problem, x: Array, y: Array, tol: Array) -> tuple[Point, Any]:
    """Certify x and y from outside a solver's loop. Also returns the products spent."""
    (certifier, spent), x = Certifier.of(problem), problem.penalty.project(x)
    residual, g = problem.b - problem.A @ x, problem.adjoint(y)
    proof, more = _certificate(problem, certifier, x, y, residual, g, tol)
    return Point(x, proof.y, proof.gap, proof.infeasibility, proof.primal), spent + more + 2


def certify_found(request: Request, found: Solution) -> Solution:
    """Certify a stage's answer. It has converged only if that is both claimed and true."""
    point, spent = certified_point(request.problem, found.x, found.y, request.tol)
    valid = is_valid(request)
    sound = valid & jnp.isfinite(point.error)
    steps = sound * found.steps + request.earlier_steps
    products = found.products + spent + (request.earlier.products if request.earlier else 0)
    status = first_of(
        (~valid | (~sound & request.last & (steps == 0)), Status.INVALID),
        (found.converged & (point.error <= request.tol), Status.CONVERGED),
        (found.status != PASSED_ON, found.status),
        (sound & (steps >= request.max_steps), Status.MAX_STEPS),
        (True, Status.STALLED if request.last else PASSED_ON),
    )
    point = select(sound, point, Point.nothing(point.x, point.y))
    return as_solution(point, status, request.tol, steps, products)


def is_valid(request: Request) -> Array:
    """The tests of values that tracing put off. A trial that was passed on has met them."""
    if request.earlier is not None:
        return jnp.array(True)
    return request.problem._is_valid() & (request.tol > 0)


def first_of(*outcomes: tuple[Any, Any]) -> Array:
    """The status of the first pair whose condition holds, or else `RUNNING`."""
    status = jnp.int32(RUNNING)
    for condition, outcome in reversed(outcomes):
        status = jnp.where(condition, jnp.asarray(outcome, jnp.int32), status)
    return status


def _certificate(problem: Problem, certifier: Certifier, *point: Array) -> tuple[Certificate, Any]:
    """A caller's program has all stages, which compile sooner if they share this."""
    return (_shared if device.in_callers_program() else _inline)(problem, certifier, *point)


def _inline(problem: Problem, certifier: Certifier, *point: Array) -> tuple[Certificate, Any]:
    return certifier.certificate(problem, *point)


_shared = program(_inline, shared=True)


def as_solution(point: Point, status: Array, tol: Array, steps: Array, products: Array) -> Solution:
    """A point that has ended and meets `tol` is converged, whatever ended it."""
    converged = (status > RUNNING) & (point.error <= tol)
    status = jnp.where(converged, Status.CONVERGED, status)
    integers = (jnp.asarray(value, jnp.int32) for value in (status, steps, products))
    return Solution(*point[:4], converged, *integers)


def claimed_gap(solver: Solver, gap: Array) -> Array:
    """The gap, or infinity if it is not about what the solver does. NaN stays."""
    return gap if solver.certifiable else gap + jnp.inf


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
