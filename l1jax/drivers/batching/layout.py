"""Fits one solver's turn on a batch into the memory: a costly solver gets fewer lanes."""

from typing import Any, NamedTuple

import jax
import numpy as np

from l1jax._compile.programs import is_staged, program
from l1jax._pytree import batch_shape, take_trial
from l1jax.drivers import loop
from l1jax.drivers.batching.plan import (
    SEQUENTIAL,
    TRIALS_PER_LANE,
    Chunks,
    Plan,
    own_bytes,
    tree_bytes,
)
from l1jax.drivers.request import Request
from l1jax.solvers.status import PASSED_ON, Status

# XLA holds about this many copies of a trial's state and constants, in the chunk and in a lane;
# and as many of the whole batch's results.
COPIES = 3
# One after another, trials with short vectors come in larger chunks, to spare dispatches.
VECTOR_BYTES, MOST_SEQUENTIAL = 2**20, 256
# A later stage's chunks come in sizes this far apart, so that few compile.
SIZE_RATIO = 16


class Layout(NamedTuple):
    """With no `lanes`, trials run one after another."""

    chunks: Chunks
    lanes: int


def lay_out(request: Request, precision: Any, plan: Plan) -> Layout:
    """The layout of a turn that computes in `precision`, if that is not the problem's."""
    solver, problem, (trials,) = request.solver, request.problem, batch_shape(request)
    vectors, own = sum(problem.A.shape) * problem.b.dtype.itemsize, own_bytes(request)
    wider = 2 if precision == np.float64 else 1
    results = min(COPIES * trials * vectors, plan.max_bytes // 2)
    plan = plan._replace(max_bytes=plan.max_bytes - results)
    gains = solver.side_by_side(problem) is not None
    if not plan.is_wide(problem.A if gains else None):
        longest = int(np.clip(VECTOR_BYTES // vectors, SEQUENTIAL, MOST_SEQUENTIAL))
        working = wider * solver.workspace(problem)
        return Layout(plan.one_by_one(trials, wider * (own + vectors), working, longest), 0)
    most = plan.chunk_size
    if request.earlier is not None:  # for a later stage, the memory bounds a chunk too
        plan, trials = plan._replace(chunk_size=None), min(trials, most or trials)
    if request.earlier is not None and not is_staged():
        trials = _room_for(request.earlier.status, PASSED_ON, trials)
    chunks = plan.side_by_side(trials, own, wider * (own + _working_bytes(request)))
    fewest = plan.device.lanes // TRIALS_PER_LANE
    return Layout(chunks, max(chunks.size // TRIALS_PER_LANE, min(chunks.size, fewest)))


def finishing_chunks(request: Request, plan: Plan) -> Chunks:
    """Those that are cast to double precision, in half of the memory. Each is then a batch."""
    (trials,), problem = batch_shape(request), request.problem
    if request.earlier is not None:
        trials = _room_for(request.earlier.status, Status.STALLED, trials)
    each = 3 * own_bytes(request) + 8 * COPIES * sum(problem.A.shape) * problem.b.dtype.itemsize
    size = min(trials, 1 << max(1, plan.max_bytes // (2 * each)).bit_length() - 1)
    return Chunks(size, size, 1)


def _room_for(status: Any, wanted: int, most: int) -> int:
    left = np.count_nonzero(np.asarray(status) == wanted)
    return min(most, next(n for k in range(1, 9) if (n := SIZE_RATIO**k) >= left))


def _working_bytes(request: Request) -> int:
    """What a trial adds to a wide chunk. A first-order solver's constants are A's, and shared."""
    memo = _begin_first.memo(request)
    if (key := request.problem.b.dtype) not in memo:
        memo[key] = tuple(map(tree_bytes, jax.eval_shape(_begin_first, request)))
    (constants, run), problem = memo[key], request.problem
    shared = request.solver.first_order and not batch_shape(problem.A)
    return COPIES * (run + constants * (not shared)) + request.solver.workspace(problem)


@program
def _begin_first(request: Request) -> tuple[loop.Constants, loop.Run]:
    return loop.begin(take_trial(request, 0))
