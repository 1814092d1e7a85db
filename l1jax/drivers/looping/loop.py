"""The one loop behind `solve` and `solve_batch`: blocks of steps, each followed by a check.

A solver's constants travel beside the `Run`, never in a loop's carry, which `vmap` would copy at
every step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._flow import in_pieces, pulse, repeat, seen, when
from l1jax._numerics import norm
from l1jax._programs import SOLVER, program
from l1jax.drivers.looping.checks import Ledger, check, open_ledger, stops_by_change
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.problems.judging import Judge
from l1jax.solvers import State
from l1jax.solvers.status import RUNNING

# Under stop="change" a certificate only serves to notice a stall or an infeasible problem.
CHANGE_CHECK_EVERY = 100


class Run(NamedTuple):
    """A solve under way."""

    state: State
    ledger: Ledger
    products: Array  # the solver's and the checks'


class Constants(NamedTuple):
    """What `begin` computed once."""

    fixed: Any
    judge: Judge


@program
def begin(request: Request) -> tuple[Run, Constants]:
    """The run before its first check, and its constants."""
    state = request.solver.init(request.problem, request.x, request.y)
    state = state._replace(tol=jnp.asarray(request.tol), max_steps=jnp.asarray(request.max_steps))
    judge, products = Judge.of(request.problem)
    ledger = open_ledger(request, state, products)
    run = Run(state._replace(fixed=None), ledger, state.products + ledger.products)
    return run, Constants(state.fixed, judge)


def advance(request: Request, constants: Constants, run: Run) -> Run:
    """One block of steps and its check. The first block is empty, so that the start is judged."""
    by_change = stops_by_change(request)
    block = CHANGE_CHECK_EVERY if by_change else request.solver.check_every
    active = (run.ledger.checks > 0) & (run.ledger.status == RUNNING)

    def unfinished(carry: tuple[State, Array, Array]) -> Array:
        state, taken, settled = carry
        able = (state.halt == RUNNING) & (state.steps < request.max_steps)
        return active & able & (taken < block) & ~settled

    def step(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, taken, settled = carry
        new = _step(request, constants, state)
        if by_change:
            settled = norm(new.x - state.x) < request.tol * norm(state.x)
        return new, taken + 1, settled

    state, _, settled = lax.while_loop(
        unfinished, step, (run.state, jnp.int32(0), jnp.array(False))
    )
    ledger = check(request, constants.judge, run.ledger, state, settled)
    return Run(state._replace(halt=jnp.int32(RUNNING)), ledger, state.products + ledger.products)


def finish(request: Request, constants: Constants, run: Run) -> Run:
    """Advance until the run ends."""
    if not request.solver.staged:
        return in_pieces(_blocks, (request, constants), run)

    def stage(run: Run) -> Run:
        started = seen(run.ledger.checks) > 0
        state = when(started, lambda state: _step(request, constants, state), run.state)
        ledger, products = _check(request, constants.judge, run.ledger, state)
        return Run(state._replace(halt=np.int32(RUNNING)), ledger, products)

    return repeat(lambda run: seen(run.ledger.status) == RUNNING, stage, run)


def conclude(run: Run) -> Solution:
    """The result of a run that has ended."""
    ledger = run.ledger
    return Solution(*ledger.answer, ledger.converged, ledger.status, run.state.steps, run.products)


def run_to_end(request: Request) -> Solution:
    """A whole solve of one problem."""
    run, constants = begin(request)
    return conclude(finish(request, constants, run))


def resume(request: Request, earlier: Solution) -> Solution:
    """Go on from where another solver has passed the problem on."""
    run, constants = begin(request._replace(x=earlier.x, y=earlier.y))
    products = np.int32(int(earlier.products) + int(run.state.products))
    state = run.state._replace(steps=earlier.steps, products=products)
    run = run._replace(state=state, ledger=run.ledger._replace(checks=np.int32(1)))
    return conclude(finish(request, constants, run))


def _step(request: Request, constants: Constants, state: State) -> State:
    state = request.solver.step(request.problem, state._replace(fixed=constants.fixed))
    return state._replace(fixed=None)


@program
def _check(request: Request, judge: Judge, ledger: Ledger, state: State) -> tuple[Ledger, Array]:
    ledger = check(request, judge, ledger, state, False)
    return ledger, state.products + ledger.products


@program(size=SOLVER)
def _blocks(given: tuple[Request, Constants], run: Run, allowance: Array) -> tuple[Run, Array]:
    start = run.ledger.checks
    run = lax.while_loop(
        lambda run: (run.ledger.status == RUNNING) & (run.ledger.checks - start < allowance),
        lambda run: advance(*given, run),
        run,
    )
    return run, pulse(run.ledger.status == RUNNING, run.state.steps, run.ledger.answer.error)
