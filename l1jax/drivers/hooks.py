"""Turns the optional hooks of a user's solver into stages of the cascade."""

import jax
from jax import Array

from l1jax._compile.programs import SOLVER, program
from l1jax._pytree import batch_axes
from l1jax.drivers import small
from l1jax.drivers.batching.chunks import map_chunks
from l1jax.drivers.batching.layout import lay_out
from l1jax.drivers.batching.plan import Plan
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.drivers.stopping import certify_found
from l1jax.solvers.stage import Stage


def stages(request: Request, plan: Plan | None) -> list[Stage]:
    """The solver itself, after any `opening` for one trial or `side_by_side` for a batch."""
    solver, problem = request.solver, request.problem
    solvers = [solver]
    if plan is None and (parts := solver.opening()) is not None and small.suits(problem):
        solvers = list(parts)
    if plan is not None and plan.is_wide(problem.A):
        cheaper = solver.side_by_side(problem)
        solvers = [solver] if cheaper is None or cheaper is solver else [cheaper, solver]
    return [Stage(each, limit=None) for each in solvers]


def try_shortcut(request: Request, plan: Plan) -> Solution | None:
    """What the solver's `shortcut` finds, if it has one for this batch."""
    unwanted = plan.schedule == "sequential" or request.x is not None
    if unwanted or request.solver.shortcut(request.problem) is None:
        return None
    return map_chunks(_shortcut, request, lay_out(request, None, plan).chunks)


@program(size=SOLVER)
def _shortcut(chunk: Request, count: Array) -> Solution:
    shortcut = chunk.solver.shortcut(chunk.problem)
    assert shortcut is not None
    x, y, steps = shortcut(chunk.problem, count, chunk.max_steps)
    certify = jax.vmap(certify_found, (batch_axes(chunk), 0, 0, 0, 0, None))
    return certify(chunk, x, y, steps, 2 * steps + 2, True)
