"""The one loop behind `solve` and `solve_batch`: blocks of steps, each followed by a check.

`begin`, `advance` and `conclude` are pure, so a driver may run them in a `while_loop`, under
`vmap`, or from the host. A solver's constants travel beside the `Run`, never in a loop's carry,
which `vmap` would copy at every step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import inner, norm, roundoff, run_if
from l1jax._pytree import select
from l1jax.drivers.infeasibility import Watch, observe
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.problems.certificate import judge
from l1jax.solvers import State
from l1jax.solvers.status import RUNNING, Status

# Under stop="change" a certificate only serves to notice a stall or an infeasible problem.
CHANGE_CHECK_EVERY = 100
# A solve near the rounding level has stalled once its best certificate is this many steps old,
# and a third of all steps. Less patience would cut off methods whose error oscillates.
PATIENCE = 200


class Answer(NamedTuple):
    """A point that has been judged."""

    x: Array
    y: Array
    gap: Array
    infeasibility: Array

    @property
    def error(self) -> Array:
        return jnp.maximum(self.gap, self.infeasibility)


class Run(NamedTuple):
    """A solve under way. `status` is `RUNNING` until it ends."""

    state: State
    status: Array
    blocks: Array  # blocks so far, counting the empty first one
    latest: Answer
    best: Answer
    best_step: Array
    watch: Watch


def begin(request: Request) -> tuple[Run, Any]:
    """The run before its first check, and the solver's constants."""
    problem, solver = request.problem, request.solver
    state = solver.init(problem, request.x, request.y)
    state = state._replace(tol=jnp.asarray(request.tol), max_steps=jnp.asarray(request.max_steps))
    valid = problem._is_valid() & solver.admissible(problem, state) & (request.tol > 0)
    unknown = jnp.full_like(state.tol, jnp.inf)
    nothing = Answer(jnp.zeros_like(state.x), jnp.zeros_like(state.y), unknown, unknown)
    run = Run(
        state=state._replace(fixed=None),
        status=jnp.where(valid, RUNNING, Status.INVALID).astype(jnp.int32),
        blocks=jnp.int32(0),
        latest=nothing,
        best=nothing,
        best_step=jnp.int32(0),
        watch=Watch(nothing.y, nothing.x, jnp.zeros_like(unknown), unknown),
    )
    return run, state.fixed


def advance(request: Request, fixed: Any, run: Run) -> Run:
    """One block of steps and its check. The first block is empty, so that the start is judged."""
    problem, solver = request.problem, request.solver
    by_change = _stops_by_change(request)
    block = CHANGE_CHECK_EVERY if by_change else solver.check_every
    active = (run.blocks > 0) & (run.status == RUNNING)

    def unfinished(carry: tuple[State, Array, Array]) -> Array:
        state, taken, settled = carry
        able = (state.halt == RUNNING) & (state.steps < request.max_steps)
        return active & able & (taken < block) & ~settled

    def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, taken, settled = carry
        new = solver.step(problem, state._replace(fixed=fixed))._replace(fixed=None)
        if by_change:
            settled = norm(new.x - state.x) < request.tol * norm(state.x)
        return new, taken + 1, settled

    state, _, settled = lax.while_loop(
        unfinished, step, (run.state, jnp.int32(0), jnp.array(False))
    )
    return _check(request, run, state, settled)


def finish(request: Request, fixed: Any, run: Run) -> Run:
    """Advance until the run ends."""
    return lax.while_loop(
        lambda run: run.status == RUNNING, lambda run: advance(request, fixed, run), run
    )


def conclude(request: Request, run: Run) -> Solution:
    """The run's last point, or its best one if it stalled."""
    answer = select(
        (run.status == Status.STALLED) | (run.status == Status.INVALID), run.best, run.latest
    )
    converged = answer.error <= request.tol
    return Solution(
        *answer,
        converged=converged,
        status=jnp.where(converged, Status.CONVERGED, run.status).astype(jnp.int32),
        steps=run.state.steps,
        products=run.state.products,
    )


def run_to_end(request: Request) -> Solution:
    """A whole solve of one problem."""
    run, fixed = begin(request)
    return conclude(request, finish(request, fixed, run))


def _stops_by_change(request: Request) -> bool:
    return request.stop == "change" and request.solver.first_order


def _check(request: Request, run: Run, state: State, settled: Array) -> Run:
    problem, first = request.problem, run.blocks == 0
    nonzero = jnp.any(state.x != 0)
    residual = run_if(nonzero, lambda b: b - problem.A @ state.x, problem.b)
    y = state.y
    if request.y is None:  # the residual's own y certifies every problem whose answer is x = 0
        y = jnp.where(first, problem.fidelity.gradient(residual), y)
    g = problem.adjoint(y)
    certificate = judge(problem, state.x, y, residual, g)
    # A gap can round to zero by chance, which must not meet a tol beyond the precision.
    eps = roundoff(y)
    gap = jnp.maximum(certificate.gap, jnp.where(nonzero & (request.tol < eps), eps, 0))
    latest = Answer(state.x, certificate.y, gap, certificate.infeasibility)
    # A NaN or an infinity anywhere in A shows in g, even at y = 0.
    broken = jnp.isnan(latest.error + jnp.sum(0 * g.real))
    halted, claimed = state.halt != RUNNING, state.halt == Status.CONVERGED
    # The point at which a method such as OMP ends is its answer, whatever the certificate says.
    final = halted & (not request.solver.self_checking)
    improved = ((latest.error < run.best.error) | final) & ~broken

    watch, infeasible = run.watch._replace(y=y), state.halt == Status.INFEASIBLE
    products = state.products + 1 + nonzero
    if problem.fidelity.is_constraint:
        # Milestones at blocks 8, 16, 32, … cost at most as much as the steps so far.
        due = (run.blocks >= 8) & (run.blocks & (run.blocks - 1) == 0)
        due &= latest.infeasibility > request.tol
        allowance = due * (state.steps // 2) if request.solver.first_order else None
        watch, proven, spent = observe(
            problem, run.watch, state.x, y, g, latest.infeasibility, allowance
        )
        infeasible |= proven & (latest.infeasibility > request.tol)
        products += spent

    move = state.x - run.latest.x
    still = inner(move, move) <= (16 * eps) ** 2 * inner(state.x, state.x)
    still &= norm(y - run.watch.y) <= 1000 * eps * norm(y)
    waited = state.steps - run.best_step >= jnp.maximum(PATIENCE, state.steps // 3)
    stalled = waited & ~improved & (still | (run.best.error < eps**0.625))

    # A solver that judges its own progress is not interrupted by a merely passable certificate.
    may_converge = first | (not _stops_by_change(request) and not request.solver.self_checking)
    outcomes = [
        (broken & first, Status.INVALID),
        (broken, Status.STALLED),
        (may_converge & (latest.error <= request.tol), Status.CONVERGED),
        (infeasible, Status.INFEASIBLE),
        (settled, Status.SMALL_CHANGE),
        (halted & (latest.error <= request.tol), Status.CONVERGED),
        ((halted & ~claimed) | stalled, Status.STALLED),
        (state.steps >= request.max_steps, Status.MAX_STEPS),
    ]
    status = jnp.int32(RUNNING)
    for condition, outcome in reversed(outcomes):
        status = jnp.where(condition, jnp.int32(outcome), status)
    return Run(
        state=state._replace(products=products, halt=jnp.int32(RUNNING)),
        status=status,
        blocks=run.blocks + 1,
        latest=latest,
        best=select(improved, latest, run.best),
        best_step=jnp.where(improved, state.steps, run.best_step),
        watch=watch,
    )
