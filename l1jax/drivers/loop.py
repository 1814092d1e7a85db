"""The driver of one solver on one trial: blocks of steps, each followed by a check.

A solver's constants travel beside the `Run`, never in a loop's carry, which `vmap` would copy at
every step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile import executor
from l1jax._compile.programs import SOLVER, program, watcher
from l1jax._linalg.arithmetic import norm
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.drivers.stopping import Stopping, before_checks, check
from l1jax.operators.structure import holds_a_matrix, is_large_transform
from l1jax.problems.certifier import Certifier
from l1jax.problems.stacked import Stacked
from l1jax.solvers.base import Growing, State
from l1jax.solvers.status import RUNNING, Status

# Under stop="change" a certificate only serves to notice a stall or an infeasible problem.
CHANGE_CHECK_EVERY = 100
# While a first-order stage's error is this many times `tol`, a costly check comes half as often.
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
        return executor.known(self.solution.status) == RUNNING


class Constants(NamedTuple):
    """What `begin` computed once."""

    fixed: Any
    certifier: Certifier


def run(request: Request) -> Solution:
    """The solver's whole run."""
    return complete(request, *begin(request))


def _is_mostly_transforms(given: Any) -> bool:
    """Then quick kernels halve the time to compile, and slow the steps by up to a half."""
    problem = (given if isinstance(given, Request) else given[0]).problem
    return not isinstance(problem, Stacked) and not holds_a_matrix(problem.A)


@program(size=2, quick=_is_mostly_transforms)
def begin(request: Request) -> tuple[Constants, Run]:
    """The constants, and the run before its first check."""
    state = request.solver.init(request.problem, request.x, request.y)
    certifier, products = Certifier.of(request.problem)
    most = request.limit.budget(jnp.asarray(request.max_steps - request.earlier_steps))
    state = state._replace(tol=jnp.asarray(request.tol), max_steps=most)
    run = Run(state._replace(fixed=None), before_checks(request, state, products))
    return Constants(state.fixed, certifier), run


def complete(request: Request, constants: Constants, run: Run) -> Solution:
    """Advance until the run ends. A solver that has no checks leaves its answer uncertified."""
    if request.solver.check_every is None:
        state = executor.in_pieces(_unchecked, (request, constants), run.state)
        return _finished(request, constants, run.solution, state)
    if not isinstance(request.solver, Growing):
        return executor.in_pieces(_blocks, (request, constants), run).solution

    def going(run: Run) -> Array:
        watcher().advanced(run.solution.steps, run.solution.gap)
        return run.going

    def in_parts(run: Run) -> Run:
        return _checked(request, constants, run, step(request, constants, run.state))

    def first_check(_: Stopping) -> Stopping:
        return _checked(request, constants, run, run.state).stopping

    stopping = executor.when(run.going, first_check, run.stopping)
    started = Run(run.state._replace(halt=np.int32(RUNNING)), stopping)
    return while_growing(request, constants, going, in_parts, started, lambda run: run.solution)


def while_growing(
    request: Request,
    constants: Constants,
    going: Callable[[Any], Array],
    body: Callable[[Any], Any],
    carry: Any,
    result: Callable[[Any], Solution],
) -> Solution:
    """A loop whose carry has a `Growing` solver's `state`. Each size gets a loop of its own."""
    solver: Any = request.solver
    carry = executor.while_loop(lambda c: going(c) & solver.fits(c.state), body, carry)
    if solver.is_largest(carry.state):
        return result(carry)

    def larger() -> Solution:
        state = solver.grown(request.problem, carry.state._replace(fixed=constants.fixed))
        grown = carry._replace(state=state._replace(fixed=None))
        return while_growing(request, constants, going, body, grown, result)

    return executor.cond(going(carry), larger, lambda: result(carry))


def advance(request: Request, constants: Constants, run: Run) -> Run:
    """One block of steps and its check. The first block is empty, so that the start is judged."""
    solver, solution = request.solver, run.solution
    length: Any = CHANGE_CHECK_EVERY if request.stops_by_change else solver.check_every
    if request.limit.best and solver.first_order and _has_costly_checks(request):
        length *= 1 + (jnp.maximum(solution.gap, solution.infeasibility) > FAR * request.tol)
    length *= (run.stopping.checks > 0) & run.going
    return _checked(request, constants, run, *_steps(request, constants, run.state, length))


def step(request: Request, constants: Constants, state: State) -> State:
    """The solver's own step."""
    state = request.solver.step(request.problem, state._replace(fixed=constants.fixed))
    return state._replace(fixed=None)


def _has_costly_checks(request: Request) -> bool:
    A = request.problem.A
    return is_large_transform(A.parts()[0] if isinstance(request.problem, Stacked) else A)


def _can_step(state: State) -> Array:
    return (state.halt == RUNNING) & (state.steps < state.max_steps)


def _steps(request: Request, constants: Constants, state: State, most: Any) -> tuple[State, Array]:
    """The state after up to that many steps, and whether `stop="change"` is satisfied."""

    def unfinished(carry: tuple[State, Array, Array]) -> Array:
        state, taken, settled = carry
        return _can_step(state) & (taken < most) & ~settled

    def body(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, taken, settled = carry
        new = step(request, constants, state)
        if request.stops_by_change:
            settled = norm(new.x - state.x) < request.tol * norm(state.x)
        return new, taken + 1, settled

    state, _, settled = lax.while_loop(unfinished, body, (state, jnp.int32(0), jnp.array(False)))
    return state, settled


_check = program(check)


def _checked(
    request: Request, constants: Constants, run: Run, state: State, settled: Any = np.False_
) -> Run:
    # The check compiles once, however the solver's work grows.
    point, cached = state._replace(work=None), request.solver.images(state)
    stopping = _check(request, constants.certifier, run.stopping, point, cached, settled)
    return Run(state._replace(halt=np.int32(RUNNING)), stopping)


@program(size=SOLVER, quick=_is_mostly_transforms)
def _blocks(given: tuple[Request, Constants], run: Run, allowance: Array) -> tuple[Run, Array]:
    start = run.stopping.checks
    run = lax.while_loop(
        lambda run: run.going & (run.stopping.checks - start < allowance),
        lambda run: advance(*given, run),
        run,
    )
    return run, jnp.array([run.going, run.solution.steps, run.stopping.best.error], np.float32)


@program(size=SOLVER)
def _unchecked(given: tuple[Request, Constants], state: State, most: Array) -> tuple[State, Array]:
    state = _steps(*given, state, most)[0]
    return state, jnp.array([_can_step(state), state.steps, np.inf], np.float32)


@program
def _finished(request: Request, constants: Constants, blank: Solution, state: State) -> Solution:
    state = request.solver.finish(request.problem, state._replace(fixed=constants.fixed))
    counts = {"steps": state.steps, "products": state.products}
    claimed = state.halt == Status.CONVERGED
    return blank._replace(x=state.x, y=state.y, converged=claimed, status=state.halt, **counts)
