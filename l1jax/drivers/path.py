"""Solves the trials of a request in turn, each from where the last one ended."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile.flow import report_progress
from l1jax._compile.programs import is_staged, program
from l1jax._compile.transfer import placed_like
from l1jax._pytree import batch_axes, take_trial
from l1jax.drivers import loop
from l1jax.drivers.cascade import solve_one
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.drivers.stopping import before_checks, check
from l1jax.problems import Problem
from l1jax.solvers import Auto, State, auto
from l1jax.solvers.stage import Limit
from l1jax.solvers.status import PASSED_ON, RUNNING
from l1jax.solvers.working_set import WorkingSetPath


def solve_downwards(request: Request, values: Array) -> Solution:
    """Go from the trial with the largest of `values` to that with the least."""
    if is_staged():
        return _traced(request, jnp.argsort(-lax.stop_gradient(values)))
    order = np.argsort(-np.asarray(values), kind="stable")
    on_host = jax.tree.map(
        lambda leaf, axis: leaf if axis is None else np.asarray(leaf), request, batch_axes(request)
    )
    requests = [take_trial(on_host, index) for index in order]
    solver = auto.path_solver(requests[0].problem) if type(request.solver) is Auto else None
    found = list(_warm_started(requests) if solver is None else _carried(requests, solver))
    rows = (found[place] for place in np.argsort(order))
    return placed_like(request, jax.tree.map(lambda *parts: np.stack(parts), *rows))


@program
def _cold_start(problem: Problem) -> tuple[Array, Array]:
    """In the form of a warm one, so that all points share their programs."""
    return jnp.zeros(problem.A.shape[1], problem.x_dtype), problem.fidelity.gradient(problem.b)


def _traced(request: Request, order: Array) -> Solution:
    def advance(start: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Solution]:
        solution = solve_one(take_trial(request, index)._replace(x=start[0], y=start[1]))
        return (solution.x, solution.y), solution

    found = lax.scan(advance, _cold_start(take_trial(request.problem, order[0])), order)[1]
    return jax.tree.map(lambda rows: rows[jnp.argsort(order)], found)


def _warm_started(requests: list[Request]) -> Iterator[Solution]:
    x, y = _cold_start(requests[0].problem)
    for request in requests:
        yield (found := solve_one(request._replace(x=x, y=y)))
        x, y = found.x, found.y


def _carried(requests: list[Request], solver: WorkingSetPath) -> Iterator[Solution]:
    """The solver keeps its state from point to point. What it cannot certify, the cascade does."""
    turns = [request._replace(solver=solver, limit=Limit(), last=False) for request in requests]
    constants, run = loop.begin(turns[0])
    state, members = solver.without_members(run.state)
    state = _next_point(turns[0], turns[0], constants, state)[1]
    for request, turn, following in zip(requests, turns, [*turns[1:], turns[-1]], strict=True):
        state = solver.with_members(turn.problem, state._replace(fixed=constants.fixed), members)
        # A point often takes one round, which costs about as much as a check. So it has one check.
        while np.asarray(state.halt) == RUNNING and np.asarray(state.steps) < turn.max_steps:
            state = solver.step(turn.problem, state)
        state, members = solver.without_members(state._replace(fixed=None))
        found, state = _next_point(turn, following, constants, state)
        report_progress(found.steps, found.gap)
        yield solve_one(request, found) if np.asarray(found.status) == PASSED_ON else found


@program
def _next_point(
    turn: Request, following: Request, constants: loop.Constants, state: State
) -> tuple[Solution, State]:
    """The certified result of this point, and the state for the following one."""
    solver = turn.solver
    assert isinstance(solver, WorkingSetPath)
    start = before_checks(turn, state, 0)._replace(checks=jnp.int32(1))
    found = check(turn, constants.certifier, start, state, solver.images(state), False).solution
    onward = solver.onward(following.problem, state._replace(fixed=constants.fixed))
    return found, onward._replace(fixed=None, tol=following.tol, max_steps=state.max_steps)
