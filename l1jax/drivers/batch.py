"""Solve a batch of problems."""

from typing import Any

from l1jax._promotion import promoting
from l1jax._pytree import batch_shape
from l1jax.drivers.batching.plan import Plan
from l1jax.drivers.cascade import Cascade
from l1jax.drivers.derivatives.implicit import differentiably
from l1jax.drivers.report import report
from l1jax.drivers.request import Request, read_request
from l1jax.drivers.sharding import on_shards
from l1jax.drivers.solution import Solution
from l1jax.problems import Problem
from l1jax.problems.certifier import presented
from l1jax.problems.problem import require_problem
from l1jax.solvers import Solver
from l1jax.solvers.base import MAX_STEPS


@promoting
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
    max_bytes: int | None = None,
) -> Solution:
    """Solve many problems of one shape. Every field of the result has the batch axis.

    `b` has shape (trials, m). A, the model's scalars, the weights, `tol` and `init` may have that
    leading axis too, or be shared. Finished trials stop costing time, and a bad or slow trial does
    not affect the others. An eager call keeps every CPU core busy. Data that is sharded over
    several devices is solved where it is. Other arguments are `solve`'s.

    Args:
        schedule: "sequential" solves one trial after another, which keeps its data in the cache.
            "wide" solves many side by side. "auto" is "wide" on an accelerator and for a shared
            dense matrix, and otherwise "sequential".
        chunk_size: how many trials each core or device holds at once. By default, as many
            as fit in `max_bytes`.
        max_bytes: the working memory on each device, though one trial gets what it needs. By
            default a quarter of an accelerator's, or 1 GiB.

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
    cascade = Cascade.of(request, Plan.read(schedule, chunk_size, max_bytes))
    solution = on_shards(_solve_share, cascade, request)
    report(request, solution)
    return presented(request.problem, solution)


def _solve_share(cascade: Cascade, request: Request) -> Solution:
    """Its derivative stays on the device too."""
    return differentiably(cascade.unsharded, request)
