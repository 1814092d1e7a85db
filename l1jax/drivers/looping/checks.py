"""Judges a solver's point, keeps the best one, and decides whether the solve has ended."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._numerics import run_if
from l1jax._pytree import select
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.problems.judging import Judge
from l1jax.solvers import Solver, State
from l1jax.solvers.infeasibility import (
    Watch,
    is_milestone,
    observe,
    search_budget,
    search_for_proof,
)
from l1jax.solvers.patience import has_stalled, is_still
from l1jax.solvers.status import PASSED_ON, RUNNING, Status


class Answer(NamedTuple):
    """A point that has been judged."""

    x: Array
    y: Array
    gap: Array
    infeasibility: Array

    @property
    def error(self) -> Array:
        return jnp.maximum(self.gap, self.infeasibility)


class Vigil(NamedTuple):
    """What it takes to stop a solver that does not stop by itself."""

    watch: Watch
    best_step: Array
    milestone: Array  # the infeasibility at the last one


class Ledger(NamedTuple):
    """What the checks have found. `status` is `RUNNING` until the solve ends."""

    status: Array
    converged: Array
    checks: Array
    products: Array  # the checks' own
    answer: Answer  # the latest point, or the best one once the solve has stalled
    best: Answer
    first_loss: Array  # the starting point's objective, or its violation of a constraint
    vigil: Vigil | None


class _Findings(NamedTuple):
    latest: Answer
    loss: Array
    broken: Array  # by a NaN or an infinity
    y: Array  # before it was scaled
    g: Array
    products: Array | int


def open_ledger(request: Request, state: State, products: Array | int) -> Ledger:
    """The ledger before the first check."""
    problem, solver = request.problem, request.solver
    valid = problem._is_valid() & solver.admissible(problem, state) & (request.tol > 0)
    unknown, zero = jnp.full_like(state.tol, jnp.inf), jnp.int32(0)
    nothing = Answer(jnp.zeros_like(state.x), jnp.zeros_like(state.y), unknown, unknown)
    return Ledger(
        status=jnp.where(valid, RUNNING, Status.INVALID).astype(jnp.int32),
        converged=jnp.array(False),
        checks=zero,
        products=zero + products,
        answer=nothing,
        best=nothing,
        first_loss=unknown,
        vigil=None if solver.staged else Vigil(Watch.start(state.x, state.y), zero, unknown),
    )


def check(
    request: Request, judge: Judge, ledger: Ledger, state: State, settled: Array | bool
) -> Ledger:
    """The ledger after judging this state. `settled` says that `stop="change"` is satisfied."""
    found = _examine(request, judge, ledger, state)
    first_loss = jnp.where(ledger.checks == 0, found.loss, ledger.first_loss)
    improved = _improves(request, ledger, state, found, found.loss > first_loss)
    best = select(improved, found.latest, ledger.best)
    vigil, stalled, infeasible, spent = _keep_vigil(request, ledger, state, found, improved)
    status = _outcome(request, ledger, state, found, settled, stalled, infeasible)
    answer = select((status == Status.STALLED) | (status == Status.INVALID), best, found.latest)
    converged = (status > RUNNING) & (answer.error <= request.tol)
    return Ledger(
        status=jnp.where(converged, jnp.int32(Status.CONVERGED), status),
        converged=converged,
        checks=ledger.checks + 1,
        products=ledger.products + found.products + spent,
        answer=answer,
        best=best,
        first_loss=first_loss,
        vigil=vigil,
    )


def settle(
    request: Request, judge: Judge, point: tuple[Array, ...], steps: Array, products: Array
) -> Solution:
    """Judge an x and y that were found outside the loop, given with b − Ax and Aᴴy.

    If they fail with steps to spare, they are `PASSED_ON`.
    """
    (x, y, residual, g), problem, tol = point, request.problem, request.tol
    found, more = judge.certificate(problem, x, y, residual, g, tol)
    valid = problem._is_valid() & (tol > 0)
    converged = valid & (found.error <= tol)
    spent = valid & (steps >= request.max_steps) & jnp.isfinite(found.error)
    status = jnp.where(converged, Status.CONVERGED, jnp.where(spent, Status.MAX_STEPS, PASSED_ON))
    return Solution(
        x=x,
        y=found.y,
        gap=found.gap,
        infeasibility=found.infeasibility,
        converged=converged,
        status=status.astype(jnp.int32),
        steps=jnp.where(valid, steps, 0),
        products=jnp.where(valid, products + more, 0),
    )


def stops_by_change(request: Request) -> bool:
    """Whether the papers' rule stops this solve."""
    solver = request.solver
    return (request.stop == "change" or not solver.certifiable) and solver.first_order


def claimed_gap(solver: Solver, gap: Array) -> Array:
    """The gap, or infinity if it is not about what the solver does. NaN stays."""
    return gap if solver.certifiable else gap + jnp.inf


def _examine(request: Request, judge: Judge, ledger: Ledger, state: State) -> _Findings:
    problem, x, y = request.problem, state.x, state.y
    products: Array | int = 0
    if (images := request.solver.images(state)) is None:
        nonzero = jnp.any(x != 0)
        residual = run_if(nonzero, lambda b: b - problem.A @ x, problem.b)
        if request.y is None:  # the residual's own y certifies every problem whose answer is x = 0
            y = jnp.where(ledger.checks == 0, problem.fidelity.gradient(residual), y)
        images, products = (residual, problem.adjoint(y)), 1 + nonzero.astype(jnp.int32)
    residual, g = images
    found, spent = judge.certificate(problem, x, y, residual, g, request.tol)
    found = found._replace(gap=claimed_gap(request.solver, found.gap))
    loss = problem.fidelity.violation(residual) if problem.fidelity.is_constraint else found.primal
    # A NaN or an infinity anywhere in A shows in g, even at y = 0.
    broken = jnp.isnan(found.error + jnp.sum(0 * g.real))
    return _Findings(
        Answer(x, found.y, found.gap, found.infeasibility), loss, broken, y, g, products + spent
    )


def _improves(
    request: Request, ledger: Ledger, state: State, found: _Findings, behind_start: Array
) -> Array:
    """Whether the latest point becomes the best one."""
    if not request.solver.certifiable:
        return ~found.broken
    closer = found.latest.error < ledger.best.error
    # The point at which a method such as OMP ends is its answer, whatever the certificate says.
    final = (state.halt != RUNNING) & (not request.solver.self_checking)
    if request.problem.fidelity.is_constraint:  # a start may be feasible, and yet far from optimal
        return (closer | (final & ~behind_start)) & ~found.broken
    return (closer | final) & ~behind_start & ~found.broken


def _keep_vigil(
    request: Request, ledger: Ledger, state: State, found: _Findings, improved: Array
) -> tuple[Vigil | None, Array | bool, Array | bool, Array | int]:
    """The new vigil, whether the solve has stalled or is infeasible, and the products spent."""
    if ledger.vigil is None:
        return None, False, False, 0
    problem, (watch, best_step, milestone) = request.problem, ledger.vigil
    best_step = jnp.where(improved, state.steps, best_step)
    still = is_still(state.x, found.y, ledger.answer.x, watch.y)
    stalled = has_stalled(state.steps, best_step, ledger.best.error, still)
    watch, proven = observe(problem, watch, found.y, found.g)
    infeasibility, steps = found.latest.infeasibility, jnp.int32(0)
    if problem.fidelity.is_constraint and request.solver.first_order:
        due = is_milestone(ledger.checks) & (infeasibility > request.tol)
        most = search_budget(due & ~proven, infeasibility, milestone, state.steps)
        shown, steps = search_for_proof(problem, state.x, watch.gain, most, found.loss / 2)
        proven, milestone = proven | shown, jnp.where(due, infeasibility, milestone)
    infeasible = proven & (infeasibility > request.tol)
    return Vigil(watch, best_step, milestone), stalled, infeasible, 2 * steps


def _outcome(
    request: Request,
    ledger: Ledger,
    state: State,
    found: _Findings,
    settled: Array | bool,
    stalled: Array | bool,
    infeasible: Array | bool,
) -> Array:
    """The first of these that applies, or `RUNNING`."""
    first, passes = ledger.checks == 0, found.latest.error <= request.tol
    halted = state.halt != RUNNING
    # A solver that judges its own progress is not interrupted by a merely passable certificate.
    interruptible = not stops_by_change(request) and not request.solver.self_checking
    outcomes = [
        (found.broken & first, Status.INVALID),
        (found.broken, Status.STALLED),
        (state.halt < RUNNING, state.halt),
        (passes & (first | halted | interruptible), Status.CONVERGED),
        (infeasible | (state.halt == Status.INFEASIBLE), Status.INFEASIBLE),
        (settled, Status.SMALL_CHANGE),
        (stalled | (halted & (state.halt != Status.CONVERGED)), Status.STALLED),
        (state.steps >= request.max_steps, Status.MAX_STEPS),
    ]
    status = jnp.int32(RUNNING)
    for condition, outcome in reversed(outcomes):
        status = jnp.where(condition, jnp.asarray(outcome, jnp.int32), status)
    return status
