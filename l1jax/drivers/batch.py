"""Solve a batch of problems."""

import functools
from typing import Any

import jax
from jax import Array

from l1jax import _inputs
from l1jax._pytree import batch_shape
from l1jax.drivers.implicit import differentiably
from l1jax.drivers.lanes import solve_in_lanes
from l1jax.drivers.loop import run_to_end
from l1jax.drivers.report import report
from l1jax.drivers.request import Request, read_request
from l1jax.drivers.schedule import chunk_size_for, map_chunks, on_cpu, one_by_one
from l1jax.drivers.solution import Solution
from l1jax.operators import Dense, Operator
from l1jax.problems import Problem
from l1jax.problems.problem import require_problem
from l1jax.solvers import Solver
from l1jax.solvers.base import MAX_STEPS

# The most trials in a chunk, and the most bytes of their own data. Larger chunks cost less to
# dispatch; smaller ones share out better among cores, and bound the working memory.
SEQUENTIAL_CHUNK = (16, 2**23)
WIDE_CHUNK = (256, 2**23)
ACCELERATOR_CHUNK = (4096, 2**28)
# Lanes are this fraction of a chunk: the rest wait to take the place of trials that finish.
TRIALS_PER_LANE = 4
FEWEST_LANES = 16


def solve_batch(
    problem: Problem,
    solver: Solver | None = None,
    *,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    stop: str = "gap",
    init: Any = None,
    schedule: str = "auto",
    chunk_size: int | None = None,
) -> Solution:
    """Solve many problems of one shape. Every field of the result has the batch axis.

    `b` has shape (trials, m). A, the model's scalars, the weights, `tol` and `init` may have that
    leading axis too, or be shared. Finished trials stop costing time, and a bad or slow trial does
    not affect the others. An eager call keeps every CPU core busy. Other arguments are `solve`'s.

    Args:
        schedule: "sequential" solves one trial after another, which keeps its data in the cache.
            "wide" solves many side by side. "auto" is "wide" on an accelerator and for a shared
            dense matrix, and otherwise "sequential".
        chunk_size: how many trials each core or device holds at once. It bounds the memory.

    >>> import l1jax
    >>> solutions = solve_batch(l1jax.BasisPursuit([[1.0, 2.0]], [[2.0], [4.0], [6.0]]))
    >>> print(solutions.x[:, 1].round(3), solutions.converged.all())
    [1. 2. 3.] True
    """
    if len(batch_shape(require_problem(problem))) != 1:
        raise ValueError(
            f"solve_batch needs b of shape (trials, {problem.A.shape[0]}), but it has shape "
            f"{problem.b.shape}. Use solve for one problem."
        )
    request = read_request(problem, solver, tol, max_steps, stop, init)
    solution = differentiably(lambda frozen: run_batch(frozen, schedule, chunk_size), request)
    report(request, solution)
    return solution


def run_batch(request: Request, schedule: str, chunk_size: int | None) -> Solution:
    """Choose the schedule, and run it."""
    if _inputs.choice(schedule, "schedule", ("auto", "sequential", "wide")) == "auto":
        matmuls = _has_shared_matrix(request.problem.A) and request.solver._together() is not None
        schedule = "wide" if matmuls or not on_cpu() else "sequential"
    limits = WIDE_CHUNK if on_cpu() else ACCELERATOR_CHUNK
    if chunk_size is None:
        size = chunk_size_for(request, *(limits if schedule == "wide" else SEQUENTIAL_CHUNK))
    else:
        size = min(_inputs.count(chunk_size, "chunk_size"), *batch_shape(request))
    if schedule == "sequential":
        return map_chunks(_sequential, request, size)
    lanes = max(size // TRIALS_PER_LANE, min(size, FEWEST_LANES))
    hand_over = on_cpu() and request.solver._together() is not None
    wide = functools.partial(_wide, lanes=lanes, hand_over=hand_over)
    return map_chunks(wide, request, size, hand_over and not batch_shape(request.problem.A))


@jax.jit
def _sequential(chunk: Request, count: Array) -> Solution:
    return one_by_one(run_to_end, chunk, count)


_wide = jax.jit(solve_in_lanes, static_argnames=("lanes", "hand_over"))


def _has_shared_matrix(A: Operator) -> bool:
    shared = isinstance(A, Dense) or any(map(_has_shared_matrix, A.parts()))
    return shared and not batch_shape(A)
