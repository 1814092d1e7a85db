"""The driver of one solver on one trial: blocks of steps, each followed by a check.

A solver's constants travel beside the `Run`, never in a loop's carry, which `vmap` would copy at
every step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile.flow import in_pieces, progress, report_progress
from l1jax._compile.programs import SOLVER, is_staged, program
from l1jax._linalg.arithmetic import norm
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.drivers.stopping import (
    Images,
    Stopping,
    before_checks,
    check,
    earlier_steps,
    stops_by_change,
)
from l1jax.problems.certifier import Certifier
from l1jax.solvers import State
from l1jax.solvers.status import RUNNING

# Under stop="change" a certificate only serves to notice a stall or an infeasible problem.
CHANGE_CHECK_EVERY = 100


class Run(NamedTuple):
    """A solve under way."""

    state: State
    stopping: Stopping

    @property
    def solution(self) -> Solution:
        """The result so far."""
        return self.stopping.solution

    @property
    def going(self) -> Array:
        return self.solution.status == RUNNING


class Constants(NamedTuple):
    """What `begin` computed once."""

    fixed: Any
    certifier: Certifier


def run(request: Request) -> Solution:
    """The solver's whole turn."""
    return finish(request, *begin(request)).solution


@program(size=2)
def begin(request: Request) -> tuple[Constants, Run]:
    """The constants, and the run before its first check."""
    state = request.solver.init(request.problem, request.x, request.y)
    certifier, products = Certifier.of(request.problem)
    left = jnp.asarray(request.max_steps - earlier_steps(request))
    most = left if request.limit is None else request.limit.budget(left)
    state = state._replace(tol=jnp.asarray(request.tol), max_steps=most)
    run = Run(state._replace(fixed=None), before_checks(request, state, products))
    return Constants(state.fixed, certifier), run


def advance(request: Request, constants: Constants, run: Run) -> Run:
    """One block of steps and its check. The first block is empty, so that the start is judged."""
    solver, by_change = request.solver, stops_by_change(request)
    block = 1 if solver.staged else CHANGE_CHECK_EVERY if by_change else solver.check_every
    active, most = (run.stopping.checks > 0) & run.going, run.state.max_steps

    def unfinished(carry: tuple[State, Array, Array]) -> Array:
        state, taken, settled = carry
        return active & (state.halt == RUNNING) & (state.steps < most) & (taken < block) & ~settled

    def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, taken, settled = carry
        new = _step(request, constants, state)
        if by_change:
            settled = norm(new.x - state.x) < request.tol * norm(state.x)
        return new, taken + 1, settled

    first = run.state, jnp.int32(0), jnp.array(False)
    state, _, settled = lax.while_loop(unfinished, step, first)
    stopping = check(
        request, constants.certifier, run.stopping, state, solver.images(state), settled
    )
    return Run(state._replace(halt=jnp.int32(RUNNING)), stopping)


def finish(request: Request, constants: Constants, run: Run) -> Run:
    """Advance until the run ends. Eagerly, a staged solver's steps are taken outside `jit`."""
    if is_staged() or not request.solver.staged:
        return in_pieces(_blocks, (request, constants), run)
    (state, stopping), going = run, np.asarray(run.solution.status) == RUNNING
    started = int(stopping.checks) > 0
    while going:
        state = _step(request, constants, state) if started else state
        # The check compiles once, however the step changes the shapes of its work.
        point, images = state._replace(work=None), request.solver.images(state)
        stopping, news = _check(request, constants.certifier, stopping, point, images)
        going, steps, error = np.asarray(news)
        report_progress(steps, error)
        state, started = state._replace(halt=np.int32(RUNNING)), True
    return Run(state, stopping)


def _step(request: Request, constants: Constants, state: State) -> State:
    state = request.solver.step(request.problem, state._replace(fixed=constants.fixed))
    return state._replace(fixed=None)


@program(size=SOLVER)
def _blocks(given: tuple[Request, Constants], run: Run, allowance: Array) -> tuple[Run, Array]:
    start = run.stopping.checks
    run = lax.while_loop(
        lambda run: run.going & (run.stopping.checks - start < allowance),
        lambda run: advance(*given, run),
        run,
    )
    return run, _progress(run.solution)


@program
def _check(
    request: Request, certifier: Certifier, stopping: Stopping, state: State, images: Images
) -> tuple[Stopping, Array]:
    stopping = check(request, certifier, stopping, state, images, False)
    return stopping, _progress(stopping.solution)


def _progress(solution: Solution) -> Array:
    error = jnp.maximum(solution.gap, solution.infeasibility)
    return progress(solution.status == RUNNING, solution.steps, error)
