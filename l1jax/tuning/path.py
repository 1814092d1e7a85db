"""Solve one problem for many values of its parameter."""

import dataclasses
from typing import Any

import jax
from jax import Array

from l1jax._promotion import promoting
from l1jax._pytree import leaf, static
from l1jax.drivers.derivatives.implicit import differentiably
from l1jax.drivers.path import solve_downwards
from l1jax.drivers.progress import showing
from l1jax.drivers.report import report
from l1jax.drivers.request import read_request
from l1jax.drivers.solution import Solution
from l1jax.problems import Problem
from l1jax.problems.certifier import presented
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

    It goes from the largest value down, and starts each solve from the last. On a matrix, `Auto`
    also keeps its working set and its factors. Other arguments are `solve`'s, and
    apply to each point.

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
    values = getattr(problem, name)
    request = read_request(problem, solver, tol, max_steps, "gap", None)
    fixed = jax.lax.stop_gradient(values)  # they give only the order of the solves
    with showing(progress, type(request.solver).__name__):
        solution = differentiably(lambda frozen: solve_downwards(frozen, fixed), request)
    report(request, solution)
    return Path(**vars(presented(request.problem, solution)), values=values, name=name)
