"""The driver of one solver on one trial: blocks of steps, each followed by a check.

A solver's constants travel beside the `Run`, never in a loop's carry, which `vmap` would copy at
every step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile.flow import in_pieces, progress, report_progress
from l1jax._compile.outlining import outlined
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
from l1jax.operators.structure import holds_a_matrix
from l1jax.problems.certifier import Certifier
from l1jax.problems.stacked import Stacked
from l1jax.solvers import State
from l1jax.solvers.status import RUNNING

# Under stop="change" a certificate only serves to notice a stall or an infeasible problem.
CHANGE_CHECK_EVERY = 100
# While a large problem's error is this many times `tol`, a stage is checked half as often.
FAR = 4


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
    if not is_staged() and request.is_large() and not request.solver.staged:
        _host_block.compile_ahead(request, lambda: _first_block(request))
    return finish(request, *begin(request)).solution


def _first_block(request: Request) -> tuple[Constants, State, np.int32]:
    """The shapes of its arguments."""
    constants, run = begin.trace(request).out_info
    return constants, run.state, np.int32(1)


@outlined(Request.is_large, size=2)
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
    state, settled = block(request, constants, run.state, (run.stopping.checks > 0) & run.going)
    return checked(request, constants, run._replace(state=state), settled)


def checked(request: Request, constants: Constants, run: Run, settled: Array | bool) -> Run:
    """The run after a check of its state."""
    state, images = run.state, request.solver.images(run.state)
    stopping = check(request, constants.certifier, run.stopping, state, images, settled)
    return Run(state._replace(halt=jnp.int32(RUNNING)), stopping)


def finish(request: Request, constants: Constants, run: Run) -> Run:
    """Advance until the run ends. Eagerly, the host takes long steps and their checks in turn."""
    solver = request.solver
    if is_staged() or not (solver.staged or request.is_large()):
        return in_pieces(_blocks, (request, constants), run)
    (state, stopping), going = run, np.asarray(run.solution.status) == RUNNING
    blocks, settled = np.int32(int(stopping.checks) > 0), np.False_
    may_skip = request.limit is not None and solver.first_order
    while going:
        if blocks and solver.staged:
            state = _step(request, constants, state)
        elif blocks:
            state, settled = _host_block(request, constants, state, blocks)
        # The check compiles once, however the step changes the shapes of its work.
        point, images = state._replace(work=None), solver.images(state)
        stopping, news = _check(request, constants.certifier, stopping, point, images, settled)
        going, steps, error = np.asarray(news)
        report_progress(steps, error)
        far = may_skip and error > FAR * np.asarray(request.tol)
        state, blocks = state._replace(halt=np.int32(RUNNING)), np.int32(1 + far)
    return Run(state, stopping)


def block(
    request: Request, constants: Constants, state: State, blocks: Array
) -> tuple[State, Array]:
    """The state after that many blocks, and whether `stop="change"` is satisfied."""
    solver, by_change, most = request.solver, stops_by_change(request), state.max_steps
    length = 1 if solver.staged else CHANGE_CHECK_EVERY if by_change else solver.check_every

    def unfinished(carry: tuple[State, Array, Array]) -> Array:
        state, taken, settled = carry
        return (state.halt == RUNNING) & (state.steps < most) & (taken < blocks * length) & ~settled

    def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, taken, settled = carry
        new = _step(request, constants, state)
        if by_change:
            settled = norm(new.x - state.x) < request.tol * norm(state.x)
        return new, taken + 1, settled

    state, _, settled = lax.while_loop(unfinished, step, (state, jnp.int32(0), jnp.array(False)))
    return state, settled


def _is_mostly_transforms(request: Request) -> bool:
    """Then quick kernels halve the time to compile, and slow the steps by up to a half."""
    return not isinstance(request.problem, Stacked) and not holds_a_matrix(request.problem.A)


_host_block = program(block, size=SOLVER, quick=_is_mostly_transforms)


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


@outlined(Request.is_large)
def _check(
    request: Request,
    certifier: Certifier,
    stopping: Stopping,
    state: State,
    images: Images,
    settled: Array,
) -> tuple[Stopping, Array]:
    stopping = check(request, certifier, stopping, state, images, settled)
    return stopping, _progress(stopping.solution)


def _progress(solution: Solution) -> Array:
    error = jnp.maximum(solution.gap, solution.infeasibility)
    return progress(solution.status == RUNNING, solution.steps, error)
