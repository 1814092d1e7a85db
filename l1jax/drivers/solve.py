"""Solve one problem."""

from typing import Any

from l1jax._promotion import promoting
from l1jax.drivers.batching.plan import Plan
from l1jax.drivers.cascade import Cascade
from l1jax.drivers.derivatives.implicit import differentiably
from l1jax.drivers.progress import showing
from l1jax.drivers.report import report
from l1jax.drivers.request import read_request
from l1jax.drivers.solution import Solution
from l1jax.problems import Problem
from l1jax.problems.certifier import presented
from l1jax.problems.problem import require_problem
from l1jax.solvers import Solver
from l1jax.solvers.base import MAX_STEPS


@promoting
def solve(
    problem: Problem,
    solver: Solver | None = None,
    *,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    stop: str = "gap",
    init: Any = None,
    progress: bool | None = None,
) -> Solution:
    """Solve a problem, and certify the answer.

    The first call for each shape compiles. `solve` composes with `jit`, `vmap`, `grad` and `jvp`.
    The derivatives of x and y are those of the exact solution, found from its optimality
    conditions.

    Args:
        problem: one of the five models.
        solver: by default `solvers.Auto()`.
        tol: the bound on the gap and the infeasibility; 1e-6 in double precision, 1e-4 in single.
        max_steps: the most iterations to take.
        stop: "gap" stops on the certificate. "change" is the papers' rule, ‖x⁺ − x‖ < tol·‖x‖,
            for first-order solvers; `converged` still reports the certificate.
        init: an earlier `Solution`, or a vector x, to start from.
        progress: whether an eager call shows its method and gap. By default it does so on a
            terminal or in a notebook, once it has lasted two seconds.

    Warns:
        ConvergenceWarning: if an eager solve ends unconverged, unless `stop="change"` ended it.

    >>> import l1jax
    >>> solution = solve(l1jax.BasisPursuit([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]], [2.0, 2.0]))
    >>> print(solution.x.round(3), solution.converged)
    [0. 0. 2.] True
    """
    problem = require_problem(problem)._single("solve")
    request = read_request(problem, solver, tol, max_steps, stop, init)
    with showing(progress, type(request.solver).__name__):
        solution = differentiably(Cascade.of(request, Plan.read()), request)
    report(request, solution)
    return presented(request.problem, solution)
