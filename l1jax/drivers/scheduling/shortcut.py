"""Runs a solver's shortcut on a chunk of trials, and certifies what it finds."""

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._programs import SOLVER, program
from l1jax._pytree import batch_axes
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.problems.certificate import free_lengths, judge
from l1jax.solvers.status import PASSED_ON, Status


@program(size=SOLVER)
def take_shortcut(chunk: Request, count: Array) -> Solution:
    """The first `count` trials. Those that it does not solve are `PASSED_ON`."""
    shortcut = chunk.solver.shortcut(chunk.problem)
    assert shortcut is not None
    found = shortcut(chunk.problem, count, chunk.max_steps)
    return jax.vmap(_judged, (batch_axes(chunk), 0, 0, 0))(chunk, *found)


def _judged(request: Request, x: Array, y: Array, steps: Array) -> Solution:
    problem, tol = request.problem, request.tol
    x, (lengths, products) = problem.penalty.project(x), free_lengths(problem)
    found = judge(problem, x, y, problem.b - problem.A @ x, problem.adjoint(y), tol, lengths)
    valid = problem._is_valid() & (tol > 0)
    converged = valid & (found.error <= tol)
    spent = valid & (steps >= request.max_steps) & jnp.isfinite(found.error)
    status = jnp.where(converged, Status.CONVERGED, jnp.where(spent, Status.MAX_STEPS, PASSED_ON))
    return Solution(
        x=x,
        y=found.y,
        gap=found.gap,
        infeasibility=found.infeasibility,
        converged=converged,
        status=status.astype(jnp.int32),
        steps=jnp.where(valid, steps, 0),
        products=jnp.where(valid, 2 * steps + 4 + products, 0),
    )
