"""Runs a solver's shortcut on a chunk of trials, and certifies what it finds."""

import jax
from jax import Array

from l1jax._programs import SOLVER, program
from l1jax._pytree import batch_axes
from l1jax.drivers.looping.checks import settle
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.problems.judging import Judge
from l1jax.solvers.auto.point import Point


@program(size=SOLVER)
def take_shortcut(chunk: Request, count: Array) -> Solution:
    """The first `count` trials. Those that it does not solve are `PASSED_ON`."""
    shortcut = chunk.solver.shortcut(chunk.problem)
    assert shortcut is not None
    found = shortcut(chunk.problem, count, chunk.max_steps)
    return jax.vmap(_judged, (batch_axes(chunk), 0, 0, 0))(chunk, *found)


def _judged(request: Request, x: Array, y: Array, steps: Array) -> Solution:
    problem, (judge, products) = request.problem, Judge.of(request.problem)
    point = Point.of(problem, problem.penalty.project(x), y)
    return settle(request, judge, point, steps, 2 * steps + 4 + products)
