"""Solve one problem."""

from typing import Any

import jax

from l1jax.drivers.implicit import differentiably
from l1jax.drivers.loop import run_to_end
from l1jax.drivers.progress import run_with_progress
from l1jax.drivers.report import report
from l1jax.drivers.request import read_request
from l1jax.drivers.solution import Solution
from l1jax.problems import Problem
from l1jax.problems.problem import require_problem
from l1jax.solvers import Solver
from l1jax.solvers.base import MAX_STEPS

_solve = jax.jit(run_to_end)


def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    stop: str = "gap",
    init: Any = None,
    progress: bool = False,
) -> Solution:
    """Solve a problem, and certify the answer.

    It compiles once for each shape, and composes with `jit`, `vmap`, `grad` and `jvp`. The
    derivatives of x and y are those of the exact solution, found from its optimality conditions.

    Args:
        problem: one of the five models.
        solver: by default `solvers.Auto()`.
        tol: the bound on the gap and the infeasibility; 1e-6 in double precision, 1e-4 in single.
        max_steps: the most iterations to take.
        stop: "gap" stops on the certificate. "change" is the papers' rule, ‖x⁺ − x‖ < tol·‖x‖,
            for first-order solvers; `converged` still reports the certificate.
        init: an earlier `Solution`, or a vector x, to start from.
        progress: show a bar with the gap, and let Ctrl-C stop the solve. Eager calls only.

    Warns:
        ConvergenceWarning: if an eager solve ends unconverged, unless `stop="change"` ended it.

    >>> import l1jax
    >>> solution = solve(l1jax.BasisPursuit([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]], [2.0, 2.0]))
    >>> print(solution.x.round(3), solution.converged)
    [0. 0. 2.] True
    """
    problem = require_problem(problem)._single("solve")
    request = read_request(problem, solver, tol, max_steps, stop, init)
    solution = differentiably(run_with_progress if progress else _solve, request)
    report(request, solution)
    return solution
