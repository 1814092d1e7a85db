"""Chooses how a batch of problems is solved, and solves it."""

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._programs import COMPOSITE, program
from l1jax._pytree import batch_shape, one_by_one, take_trial
from l1jax.drivers.looping.loop import begin, run_to_end
from l1jax.drivers.request import Request
from l1jax.drivers.scheduling.chunks import map_chunks, revise
from l1jax.drivers.scheduling.lanes import solve_in_lanes
from l1jax.drivers.scheduling.plan import SEQUENTIAL, SHORTCUT, WIDE, Plan, own_bytes, tree_bytes
from l1jax.drivers.scheduling.shards import find_split, on_shards
from l1jax.drivers.scheduling.shortcut import take_shortcut
from l1jax.drivers.solution import Solution
from l1jax.operators import Dense, Operator
from l1jax.solvers.status import PASSED_ON, Status

# Lanes are this fraction of a chunk: the rest wait to take the place of trials that finish.
TRIALS_PER_LANE = 4
FEWEST_LANES = 16
# XLA holds about this many copies of a trial's state and constants, in the chunk and in a lane.
COPIES = 3


def run_batch(request: Request, plan: Plan) -> Solution:
    """Solve every trial of a request."""
    problem, together = request.problem, request.solver.side_by_side(request.problem)
    if (split := find_split(request)) is not None:
        # CPU devices share one thread pool, in which they must not factor stacks of matrices.
        safe = not plan.on_cpu or (together is not None and not batch_shape(problem.A))
        return on_shards(
            run_batch, request, plan if safe else plan._replace(schedule="sequential"), split
        )

    (trials,), own = batch_shape(request), own_bytes(request)
    reserved = request.solver.workspace(problem)
    alone = plan.size(trials, SEQUENTIAL, own, COPIES * _vector_bytes(request), reserved)
    if plan.is_wide(True) and request.x is None and request.solver.shortcut(problem) is not None:
        size = plan.size(trials, SHORTCUT, own, 4 * COPIES * _vector_bytes(request), reserved)
        return _go_on_alone(request, map_chunks(take_shortcut, request, size), alone)
    if not plan.is_wide(_has_shared_matrix(problem.A) and together is not None):
        return map_chunks(_sequential, request, alone)
    first = request._replace(solver=together or request.solver)
    size = plan.size(trials, WIDE, own, _working_bytes(first), reserved)
    lanes = max(size // TRIALS_PER_LANE, min(size, FEWEST_LANES))
    hand_over = plan.on_cpu and first.solver.first_order
    found = map_chunks(_wide, first, size, lanes=lanes, hand_over=hand_over)
    return found if first.solver is request.solver else _go_on_alone(request, found, alone)


def _vector_bytes(request: Request) -> int:
    return sum(request.problem.A.shape) * request.problem.b.dtype.itemsize


def _working_bytes(request: Request) -> int:
    """What a trial adds to a wide chunk. A first-order solver's constants are A's, and shared."""
    run, constants = jax.eval_shape(_begin_first, request)
    shared = request.solver.first_order and not batch_shape(request.problem.A)
    kept = tree_bytes(run) + tree_bytes(constants) * (not shared)
    return COPIES * kept + own_bytes(request) + request.solver.workspace(request.problem)


@program
def _begin_first(request: Request) -> tuple:
    return begin(take_trial(request, 0))


def _go_on_alone(request: Request, found: Solution, size: int) -> Solution:
    """Solve, one after another, the trials on which a cheaper solver has stalled."""
    rest, stalled = _remaining(request.max_steps, found)
    later = revise(_sequential, request._replace(max_steps=rest), size, stalled, found)
    return found if later is found else _with_earlier_work(later, found, stalled)


@program
def _remaining(max_steps: Array, found: Solution) -> tuple[Array, Array]:
    return max_steps - found.steps, (found.status == Status.STALLED) | (found.status == PASSED_ON)


@program
def _with_earlier_work(later: Solution, earlier: Solution, revised: Array) -> Solution:
    return later._replace(
        steps=later.steps + jnp.where(revised, earlier.steps, 0),
        products=later.products + jnp.where(revised, earlier.products, 0),
    )


@program(size=COMPOSITE)
def _sequential(chunk: Request, count: Array) -> Solution:
    return one_by_one(run_to_end, chunk, count)


_wide = program(solve_in_lanes, size=COMPOSITE)


def _has_shared_matrix(A: Operator) -> bool:
    shared = isinstance(A, Dense) or any(map(_has_shared_matrix, A.parts()))
    return shared and not batch_shape(A)
