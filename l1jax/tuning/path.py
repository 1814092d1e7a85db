"""Solve one problem for many values of its parameter."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._programs import is_staged, program
from l1jax._promotion import promoting
from l1jax._pytree import leaf, static, take_trial
from l1jax.drivers.derivatives.implicit import differentiably
from l1jax.drivers.looping.loop import run_to_end
from l1jax.drivers.looping.opening import solve_eagerly
from l1jax.drivers.looping.progress import showing
from l1jax.drivers.report import report
from l1jax.drivers.request import Request, read_request
from l1jax.drivers.solution import Solution
from l1jax.problems import Problem
from l1jax.problems.judging import presented
from l1jax.solvers import Solver
from l1jax.solvers.base import MAX_STEPS
from l1jax.tuning.grid import read_grid


class Path(Solution):
    """A batched `Solution`, with a row for each value of the parameter.

    Attributes:
        values: those values, in the order given.
        name: "lam", "epsilon" or "nu".
    """

    values: Array = leaf(0, default=None)
    name: str = static(default="")

    def at(self, index: Any) -> Solution:
        """The solution at one point."""
        point = jax.tree.map(lambda rows: rows[index], self)
        return Solution(*(getattr(point, field.name) for field in dataclasses.fields(Solution)))


@promoting
def solve_path(
    problem: Problem,
    solver: Solver | None = None,
    *,
    points: int | None = None,
    ratio: float = 0.01,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    progress: bool | None = None,
) -> Path:
    """Solve a problem whose `lam`, `epsilon` or `nu` is a vector, and certify each point.

    It goes from the largest value down, and starts each solve from the last. Other arguments are
    `solve`'s, and apply to each point.

    Args:
        points: make a grid of this many values instead, which falls geometrically from where x
            becomes zero. The problem's own value is then ignored.
        ratio: that grid's last value over its first.

    >>> import l1jax
    >>> path = solve_path(l1jax.Lasso([[1.0]], [4.0], 1.0), points=3, ratio=0.25)
    >>> print(path.values.round(3), path.x[:, 0].round(3))
    [4. 2. 1.] [0. 2. 3.]
    """
    problem, name = read_grid(problem, points, ratio)
    request, values = (
        read_request(problem, solver, tol, max_steps, "gap", None),
        getattr(problem, name),
    )
    with showing(progress, type(request.solver).__name__):
        solution = differentiably(lambda frozen: _descend(frozen, values), request)
    report(request, solution)
    return Path(**vars(presented(request.problem, solution)), values=values, name=name)


def _descend(request: Request, values: Array) -> Solution:
    """The solutions, in the order of `values`."""
    run = run_to_end if is_staged() else solve_eagerly

    def advance(start: tuple[Array, Array], index: Any) -> tuple[tuple[Array, Array], Solution]:
        solution = run(take_trial(request, index)._replace(x=start[0], y=start[1]))
        return (solution.x, solution.y), solution

    if is_staged():
        order = jnp.argsort(-lax.stop_gradient(values))
        solutions = lax.scan(advance, _cold(request, order[0]), order)[1]
        return jax.tree.map(lambda rows: rows[jnp.argsort(order)], solutions)
    indices, found = np.argsort(-np.asarray(values)).tolist(), {}
    start = _cold(request, indices[0])
    for index in indices:
        start, found[index] = advance(start, index)
    rows = (found[index] for index in sorted(found))
    return jax.device_put(jax.tree.map(lambda *parts: np.stack(parts), *rows))


@program
def _cold(request: Request, index: Any) -> tuple[Array, Array]:
    """A cold start in the form of a warm one, so that all points share their programs."""
    problem = take_trial(request.problem, index)
    return jnp.zeros(problem.A.shape[1], problem.x_dtype), problem.fidelity.gradient(problem.b)
