"""Chooses how a batch of problems is solved, and solves it."""

import functools

import jax.numpy as jnp
from jax import Array

from l1jax import _inputs
from l1jax._programs import COMPOSITE, program
from l1jax._pytree import batch_shape
from l1jax.drivers.looping.loop import run_to_end
from l1jax.drivers.request import Request
from l1jax.drivers.scheduling.chunks import chunk_size_for, map_chunks, on_cpu, one_by_one, revise
from l1jax.drivers.scheduling.lanes import solve_in_lanes
from l1jax.drivers.scheduling.shortcut import take_shortcut
from l1jax.drivers.solution import Solution
from l1jax.operators import Dense, Operator
from l1jax.solvers.status import PASSED_ON, Status

# The most trials in a chunk, and the most bytes of their own data. Larger chunks cost less to
# dispatch; smaller ones share out better among cores, and bound the working memory.
SEQUENTIAL_CHUNK = (16, 2**23)
WIDE_CHUNK = (256, 2**23)
SHORTCUT_CHUNK = (1024, 2**23)
ACCELERATOR_CHUNK = (4096, 2**28)
# Lanes are this fraction of a chunk: the rest wait to take the place of trials that finish.
TRIALS_PER_LANE = 4
FEWEST_LANES = 16


def run_batch(request: Request, schedule: str, chunk_size: int | None) -> Solution:
    """Solve every trial of a request."""
    together = request.solver.side_by_side(request.problem)
    if _inputs.choice(schedule, "schedule", ("auto", "sequential", "wide")) == "auto":
        matmuls = _has_shared_matrix(request.problem.A) and together is not None
        schedule = "wide" if matmuls or not on_cpu() else "sequential"

    def size(limits: tuple[int, int]) -> int:
        if chunk_size is None:
            return chunk_size_for(request, *limits)
        return min(_inputs.count(chunk_size, "chunk_size"), *batch_shape(request))

    if schedule == "sequential":
        return map_chunks(_sequential, request, size(SEQUENTIAL_CHUNK))
    if request.x is None and request.solver.shortcut(request.problem) is not None:
        found = map_chunks(take_shortcut, request, size(SHORTCUT_CHUNK))
        return _go_on_alone(request, found, size(SEQUENTIAL_CHUNK))
    cheaper = together is not None and together is not request.solver
    first = request._replace(solver=together) if cheaper else request
    found = _side_by_side(
        first, size(WIDE_CHUNK if on_cpu() else ACCELERATOR_CHUNK), together is None
    )
    return _go_on_alone(request, found, size(SEQUENTIAL_CHUNK)) if cheaper else found


def _side_by_side(request: Request, size: int, may_factor: bool) -> Solution:
    lanes = max(size // TRIALS_PER_LANE, min(size, FEWEST_LANES))
    wide = functools.partial(_wide, lanes=lanes, hand_over=on_cpu() and request.solver.first_order)
    return map_chunks(wide, request, size, not (may_factor or batch_shape(request.problem.A)))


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
