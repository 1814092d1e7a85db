"""Solves the trials of a request in turn, each from where the last one ended."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile.flow import report_progress
from l1jax._compile.programs import SOLVER, is_staged, program
from l1jax._compile.transfer import placed_like
from l1jax._linalg.arithmetic import run_if
from l1jax._pytree import batch_axes, put, take_trial
from l1jax.drivers import loop
from l1jax.drivers.cascade import solve_one
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.drivers.stopping import before_checks, certify_found, check
from l1jax.problems import Problem, tall
from l1jax.solvers import Auto, State, auto
from l1jax.solvers.stage import Limit
from l1jax.solvers.status import PASSED_ON
from l1jax.solvers.working_set.solver import WorkingSetPath, with_members

# A compiled loop takes this many points, so that it serves any path, and Ctrl-C is heeded.
WINDOW = 16


def solve_downwards(request: Request, values: Array) -> Solution:
    """Go from the trial with the largest of `values` to that with the least."""
    if is_staged():
        return _traced(request, jnp.argsort(-lax.stop_gradient(values)))
    order = np.argsort(-np.asarray(values), kind="stable")
    request = jax.tree.map(
        lambda leaf, axis: leaf if axis is None else np.asarray(leaf), request, batch_axes(request)
    )
    first = take_trial(request.problem, 0)
    if type(request.solver) is not Auto or auto.path_solver(first) is None:
        return placed_like(request, _joined(_warm_started(request, order), order))
    if not tall.is_tall(first, len(order)):
        found = _joined(_carried(request, order), order)
    else:
        small = request._replace(problem=tall.compressed(request.problem))
        found = _certified(request, _joined(_carried(small, order), order))
        if (left := _unfinished(found, order)).size:
            found = _with_rows(found, left, _carried(request, left))
    if (left := _unfinished(found, order)).size:
        rows = (solve_one(take_trial(request, i), take_trial(found, i)) for i in left)
        found = _with_rows(found, left, map(_as_batch, rows))
    return placed_like(request, found)


def _unfinished(found: Solution, order: np.ndarray) -> np.ndarray:
    return order[np.asarray(found.status)[order] == PASSED_ON]


def _as_batch(point: Solution) -> Solution:
    return jax.tree.map(lambda value: np.asarray(value)[None], point)


def _joined(batches: Iterable[Solution], order: np.ndarray) -> Solution:
    """Batches of the points in this order, as NumPy arrays in the order of their indices."""
    return jax.tree.map(lambda *parts: np.concatenate(parts)[np.argsort(order)], *batches)


def _with_rows(found: Solution, order: np.ndarray, batches: Iterable[Solution]) -> Solution:
    def merge(whole: Array, *parts: np.ndarray) -> np.ndarray:
        (merged := np.array(whole))[order] = np.concatenate(parts)
        return merged

    return jax.tree.map(merge, found, *batches)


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


def _warm_started(request: Request, order: np.ndarray) -> Iterator[Solution]:
    x, y = _cold_start(take_trial(request.problem, 0))
    for index in order:
        yield _as_batch(found := solve_one(take_trial(request, index)._replace(x=x, y=y)))
        x, y = found.x, found.y


@program(size=2)
def _certified(request: Request, small: Solution) -> Solution:
    """The points of a compressed problem, judged against A itself by two matrix products."""

    def certify(request: Request, small: Solution) -> Solution:
        y = tall.expanded_dual(request.problem, small.x, small.y)
        return certify_found(request, small.x, y, small.steps, jnp.int32(0), True)

    return jax.vmap(certify, (batch_axes(request), 0))(request, small)


def _carried(request: Request, order: np.ndarray) -> Iterator[Solution]:
    """The solver keeps its state from point to point. What it cannot certify is `PASSED_ON`."""
    solver = auto.path_solver(take_trial(request.problem, 0))
    assert solver is not None
    path = request._replace(solver=solver, limit=Limit(), last=False)
    turn, place = take_trial(path, order[0]), 0
    constants, run = loop.begin(turn)
    state = solver.with_tableau(turn.problem, _conclude(turn, turn, constants, run.state)[1])
    while place < len(order):
        window = order[np.minimum(place + np.arange(WINDOW + 1), len(order) - 1)]
        turn, state, done = take_trial(path, window[0]), state._replace(fixed=constants.fixed), 0
        if solver.has_ended(state):
            row, state = _conclude(turn, take_trial(path, window[1]), constants, state)
            done, found, state = 1, _as_batch(row), solver.with_tableau(turn.problem, state)
        elif state.work.members.tableau is None:
            state = solver.step(turn.problem, state)
        else:
            state, count = solver.with_room(turn.problem, state), min(WINDOW, len(order) - place)
            given = take_trial(path, window), constants, np.int32(count), _bare(state)
            done, found, state = _points(*given, state.work.members)
            done, found = int(done), jax.tree.map(np.asarray, found)
            state = solver.unless_spoilt(state)
        if done:
            report_progress(found.steps[done - 1], found.gap[done - 1])
            yield take_trial(found, slice(done))
        place += done


@program(size=SOLVER, donate=(4,))
def _points(
    window: Request, constants: loop.Constants, count: Array, state: State, members: Any
) -> tuple[Array, Solution, State]:
    """Exchange rounds, each as short as a dispatch, for `count` points or until the set changes."""
    solver = window.solver
    assert isinstance(solver, WorkingSetPath)

    def store(carry: tuple[Array, Solution, State]) -> tuple[Array, Solution, State]:
        done, found, state = carry
        row, state = _next_point(*(take_trial(window, done + i) for i in (0, 1)), constants, state)
        return done + 1, put(found, done, row), state

    def advance(carry: tuple[Array, Solution, State]) -> tuple[Array, Solution, State]:
        (done, found, state), problem = carry, take_trial(window.problem, carry[0])
        state = solver.round(problem, state._replace(fixed=constants.fixed))
        ended = solver.has_ended(state) & ~solver.is_spoilt(state)
        done, found, onward = run_if(ended, store, (done, found, _bare(state)))
        return done, found, with_members(onward, state.work.members)

    turn = take_trial(window, 0)
    row = jax.eval_shape(_next_point, turn, turn, constants, state)[0]
    empty = jax.tree.map(lambda s: jnp.zeros((WINDOW, *s.shape), s.dtype), row)
    first = jnp.int32(0), empty, with_members(state, members)
    return lax.while_loop(lambda c: (c[0] < count) & solver.can_go_on(c[2]), advance, first)


def _bare(state: State) -> State:
    return with_members(state, None)._replace(fixed=None)


def _conclude(
    turn: Request, following: Request, constants: loop.Constants, state: State
) -> tuple[Solution, State]:
    found, onward = _next_point(turn, following, constants, _bare(state))
    return found, with_members(onward, state.work.members)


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
