"""Fits one solver's run on a batch into the memory: a costly solver gets fewer lanes."""

from typing import Any, NamedTuple

import jax
import numpy as np

from l1jax._compile import executor
from l1jax._compile.executor import Chunks
from l1jax._compile.programs import memo, program
from l1jax._pytree import batch_shape, take_trial
from l1jax.drivers import loop
from l1jax.drivers.batching.plan import (
    SEQUENTIAL,
    TRIALS_PER_LANE,
    Plan,
    own_bytes,
    tree_bytes,
    trial_count,
)
from l1jax.drivers.request import Request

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


def lay_out(request: Request, plan: Plan, wanted: Any) -> Layout:
    """The layout of one stage's run on the wanted trials."""
    solver, problem, trials = request.solver, request.problem, trial_count(request)
    vectors, own = sum(problem.A.shape) * problem.b.dtype.itemsize, own_bytes(request)
    wider = 2 if request.precision == np.float64 else 1
    results = min(COPIES * trials * vectors, plan.max_bytes // 2)
    plan = plan._replace(max_bytes=plan.max_bytes - results)
    if not plan.is_wide(problem.A if solver.vectorizes else None):
        longest = int(np.clip(VECTOR_BYTES // vectors, SEQUENTIAL, MOST_SEQUENTIAL))
        working = wider * solver.workspace(problem)
        return Layout(plan.one_by_one(trials, wider * (own + vectors), working, longest), 0)
    if request.earlier is not None:  # for a later stage, the memory bounds a chunk too
        left = executor.bound(wanted.sum(), trials)
        room = next(n for k in range(1, 9) if (n := SIZE_RATIO**k) >= left)
        plan, trials = plan._replace(chunk_size=None), min(trials, plan.chunk_size or trials, room)
    chunks = plan.side_by_side(trials, own, wider * (own + _working_bytes(request, plan)))
    fewest = plan.device.lanes // TRIALS_PER_LANE
    return Layout(chunks, max(chunks.size // TRIALS_PER_LANE, min(chunks.size, fewest)))


def _working_bytes(request: Request, plan: Plan) -> int:
    """What a trial adds to a wide chunk. A first-order solver's constants are A's, and shared."""
    if not (known := memo(request, _begin_first, plan.device, executor.compiles_on_demand())):
        known["bytes"] = tuple(map(tree_bytes, jax.eval_shape(_begin_first, request)))
    (constants, run), problem = known["bytes"], request.problem
    shared = request.solver.first_order and not batch_shape(problem.A)
    return COPIES * (run + constants * (not shared)) + request.solver.workspace(problem)


@program
def _begin_first(request: Request) -> tuple[loop.Constants, loop.Run]:
    return loop.begin(take_trial(request, 0))
