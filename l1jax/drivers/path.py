"""Solves the trials of a request in turn, each from where the last one ended."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile import executor
from l1jax._compile.programs import SOLVER, program, watcher
from l1jax._pytree import Pytree, batch_axes, batch_shape, leaf, put, select, take_trial
from l1jax.drivers import loop
from l1jax.drivers.batching.plan import Plan
from l1jax.drivers.cascade import Cascade, for_stage
from l1jax.drivers.checks import certify_found
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution, shapes_of
from l1jax.drivers.stopping import before_checks, check
from l1jax.problems import Problem, tall
from l1jax.solvers.base import Growing, State
from l1jax.solvers.status import PASSED_ON, RUNNING

# A compiled loop takes this many points, so that it serves any path, and Ctrl-C is heeded. It takes
# that many if A has few entries, since a return to the host then costs as much as ten points.
WINDOW, LONG_WINDOW, FEW_ENTRIES = 16, 64, 2**18


class Points(Pytree):
    """A path's problems, and their values of the parameter."""

    request: Request
    values: Array = leaf(0)


def solve_downwards(request: Request, values: Array) -> Solution:
    """The solution at each point."""
    return Downwards.of(request, Plan.read())(Points(request, values))


class _Carry(NamedTuple):
    done: Any
    found: Solution
    state: Any


@dataclasses.dataclass(frozen=True)
class Downwards(Cascade):
    """Goes from the point with the largest value to that with the least.

    A first stage that can `retarget` keeps its state from point to point. The cascade takes the
    points that it leaves, or else all.
    """

    independent = False

    def result(self, points: Any) -> Solution:
        return super().result(points.request)

    def probe(self, points: Any) -> Any:
        return super().probe(points.request)

    def run(self, points: Any) -> Solution:
        request, xp, (count,) = points.request, executor.arrays(), batch_shape(points)
        order = xp.argsort(-executor.known(points.values), stable=True).astype(np.int32)
        first, found = executor.take(request, order[0]), _unsolved(request.problem, count)
        stage = self.stages(first, path=True)[0]
        if carries := isinstance(stage.solver, Growing) and hasattr(stage.solver, "retarget"):
            path = for_stage(request, stage, False, None)
            if tall.is_tall(first.problem, count):
                short = path._replace(problem=tall.compressed(path.problem))
                found = _expanded(path, _carried(short, order, _unsolved(short.problem, count)))
            found = _carried(path, order, found)

        def solve(carry: _Carry) -> _Carry:
            index = left[carry.done]
            point = executor.take(request, index)._replace(x=carry.state[0], y=carry.state[1])
            if carries:
                point = point._replace(earlier=executor.take(carry.found, index))
                point = point._replace(x=point.earlier.x, y=point.earlier.y)
            row = Cascade.run(self, point)
            rows = jax.tree.map(lambda value: executor.known(value)[None], row)
            start = carry.state if carries else (row.x, row.y)
            return _Carry(carry.done + 1, executor.put(carry.found, index[None], rows), start)

        left, total = _unfinished(found, order)
        carry = _Carry(np.int32(0), found, (None, None) if carries else _cold_start(first.problem))
        found = executor.while_loop(lambda carry: carry.done < total, solve, carry).found
        return executor.placed(request, found)


def _carried(path: Request, order: Any, found: Solution) -> Solution:
    """The first stage on the unfinished points."""
    left, total = _unfinished(found, order)
    length = WINDOW if math.prod(path.problem.A.shape) > FEW_ENTRIES else LONG_WINDOW
    xp, slots = executor.arrays(), np.arange(length + 1, dtype=np.int32)

    def solve() -> Solution:
        first = executor.take(path, left[0])
        constants, run = loop.begin(first)

        def window(carry: _Carry) -> _Carry:
            indices = left[xp.minimum(carry.done + slots, total - 1)]
            count = xp.minimum(total - carry.done, np.int32(length))
            given = executor.take(path, indices), constants, count, carry.state
            done, rows, state = _points(*given)
            done = executor.known(done)
            watcher().advanced(*(executor.known(v).max() for v in (rows.steps, rows.gap)))
            indices = xp.where(slots < done, indices, len(order))[:length]
            return _Carry(carry.done + done, executor.put(carry.found, indices, rows), state)

        carry = _Carry(np.int32(0), found, run.state)
        return loop.while_growing(
            first, constants, lambda c: c.done < total, window, carry, lambda c: c.found
        )

    return executor.cond(total > 0, solve, lambda: found)


def _unsolved(problem: Problem, count: int) -> Solution:
    xp = executor.arrays()
    zeros = jax.tree.map(lambda row: xp.zeros((count, *row.shape), row.dtype), shapes_of(problem))
    return zeros._replace(status=zeros.status + PASSED_ON)


def _unfinished(found: Solution, order: Any) -> tuple[Any, Any]:
    """Those points first, in order; and how many they are."""
    xp, finished = executor.arrays(), executor.known(found.status)[order] != PASSED_ON
    return order[xp.argsort(finished, stable=True)], xp.sum(~finished, dtype=np.int32)


@program
def _cold_start(problem: Problem) -> tuple[Array, Array]:
    """In the form of a warm one, so that all points share their programs."""
    return jnp.zeros(problem.A.shape[1], problem.x_dtype), problem.fidelity.gradient(problem.b)


@program(size=2)
def _expanded(request: Request, short: Solution) -> Solution:
    """The points of a compressed problem, judged against A itself by two matrix products."""

    def certify(request: Request, short: Solution) -> Solution:
        y = tall.expanded_dual(request.problem, short.x, short.y)
        claim = short._replace(y=y, converged=True, status=PASSED_ON, products=0)
        return certify_found(request, claim)

    return jax.vmap(certify, (batch_axes(request), 0))(request, short)


@program(size=SOLVER)
def _points(window: Request, constants: loop.Constants, count: Array, state: State) -> _Carry:
    """Steps, each as short as a dispatch, for `count` points or until the state must grow."""
    solver: Any = window.solver

    def conclude(done: Array, state: State) -> Solution:
        point = take_trial(window, done)
        start = before_checks(point, state, 0)._replace(checks=jnp.int32(1))
        found = check(point, constants.certifier, start, state, solver.images(state), False)
        # The cascade takes a point that a NaN has reached.
        valid, blank = start.solution.status == RUNNING, start.solution
        blank = blank._replace(status=jnp.where(valid, PASSED_ON, blank.status))
        return select(valid & jnp.isfinite(state.x.sum() + state.y.sum()), found.solution, blank)

    def advance(carry: _Carry) -> _Carry:
        point, following = (take_trial(window, carry.done + k) for k in (0, 1))
        state = carry.state._replace(tol=jnp.asarray(point.tol), max_steps=point.max_steps)
        state = loop.step(point, constants, state)
        ended = (state.halt != RUNNING) | (state.steps >= state.max_steps)
        onward = solver.retarget(following.problem, state._replace(fixed=constants.fixed))
        found = put(carry.found, carry.done, conclude(carry.done, state))
        return _Carry(carry.done + ended, found, select(ended, onward._replace(fixed=None), state))

    first = _Carry(jnp.int32(0), _unsolved(window.problem, batch_shape(window)[0] - 1), state)
    return lax.while_loop(lambda c: (c.done < count) & solver.fits(c.state), advance, first)
