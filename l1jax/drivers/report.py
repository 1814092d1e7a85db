"""Tells the user of an eager solve what went wrong, and what to change."""

import warnings

import numpy as np
from jax import lax

from l1jax import _inputs
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.operators import Dense
from l1jax.problems import Problem
from l1jax.solvers import Auto
from l1jax.solvers.status import Status

# Data this many times its own variation lies on an offset.
OFFSET = 30


class ConvergenceWarning(UserWarning):
    """An eager solve ended without meeting `tol`. The message says what to change."""


def report(request: Request, solution: Solution) -> None:
    """Refuse an invalid solve and warn of an unconverged one, unless the result is traced."""
    if _inputs.is_traced(solution.status):
        return
    status = np.asarray(solution.status)
    failed = status > int(Status.SMALL_CHANGE)  # NumPy is slow to read an enum
    if not failed.any():
        return
    if np.all(status == Status.INVALID):
        raise ValueError(_advice(Status.INVALID, request))
    if status.ndim == 0:
        outcome = Status(int(status))
        message = (
            f"{outcome.name} after {solution.steps} steps, with gap {solution.gap:.1e} and "
            f"infeasibility {solution.infeasibility:.1e} against tol={request.tol:.1e}. "
            f"{_advice(outcome, request)}"
        )
    else:
        message = f"{failed.sum()} of {status.size} trials did not converge." + "".join(
            f" {np.sum(status == code)} ended {Status(code).name}: {_advice(Status(code), request)}"
            for code in np.unique(status[failed])
        )
    warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _advice(status: Status, request: Request) -> str:
    solver = request.solver
    other = "" if isinstance(solver, Auto) else ", or try the default solver Auto"
    if status == Status.INVALID:
        rule = (
            f"{solver!r} needs {solver.requirement}. If that holds, " if solver.requirement else ""
        )
        return (
            f"The solve cannot start. {rule}A, b or a parameter of the problem has NaN, infinity "
            "or a value out of range."
        )
    if status == Status.INFEASIBLE:
        limits = " within nonneg" * request.problem.nonneg
        limits = limits if request.problem.bounds is None else " within bounds"
        return (
            f"No x{limits} meets the constraint on Ax − b. "
            "Use BPDN with a larger epsilon, at least the least-squares residual, or Lasso."
        )
    if solver.caveat or status == Status.DIVERGED:
        what = "It diverged, and x is its best point before that. " * (status == Status.DIVERGED)
        return f"{what}{solver.caveat} For a certified answer, use the default solver Auto."
    if status == Status.MAX_STEPS:
        return f"Raise max_steps or tol, or continue with init=solution{other}."
    if request.tol.dtype == np.float32:
        return (
            f"This is the best point found in single precision. {_centring(request.problem)}"
            "Raise tol, or turn on 64-bit mode "
            f'with jax.config.update("jax_enable_x64", True) and give float64 data{other}.'
        )
    return f"This is the best point that the solver finds in 64-bit precision. Raise tol{other}."


def _centring(problem: Problem) -> str:
    """Advice for data whose offset or trend takes most of its digits, or else nothing."""
    problem = lax.stop_gradient(problem)  # under an eager `grad`, this leaves the values
    b = np.asarray(problem.b)
    offset = np.linalg.norm(np.diff(b)) * OFFSET < np.linalg.norm(b)
    if isinstance(problem.A, Dense):
        A = np.asarray(problem.A.matrix)
        spread = np.std(A, -2)
        offset |= np.any((spread > 0) & (spread * OFFSET < np.abs(np.mean(A, -2))))
    if not offset and (problem.weights is None or np.all(np.asarray(problem.weights))):
        return ""
    return "Centre b and A's columns if they lie on a large offset or trend. "
