"""Gives a finished solve the derivative of the exact solution, whatever found it.

A point that only meets `tol` may have the wrong active set. So a solve that is differentiated is
first refined, in double precision, until its active set is verified.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from l1jax import _inputs
from l1jax._compile import executor
from l1jax.drivers.closures import hoisted
from l1jax.drivers.derivatives.conditions import Pair, changes_in, vary
from l1jax.drivers.derivatives.fixed_point import follow_fixed_point
from l1jax.drivers.derivatives.refinement import Given, follow, refine
from l1jax.drivers.report import ConvergenceWarning
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.operators.host import NO_DERIVATIVE
from l1jax.operators.structure import on_host
from l1jax.solvers import PlugAndPlay


def differentiably(run: Callable[[Request], Solution], request: Request) -> Solution:
    """`run(request)`, for one problem or a batch, with implicit derivatives for x and y.

    They reach the problem's arrays, and a denoiser's solver: the solution depends on nothing else.
    """
    if executor.compiles_on_demand():
        return run(request)
    request = hoisted(request)
    denoising = request.solver if isinstance(request.solver, PlugAndPlay) else None
    if not (request.solver.certifiable or denoising):
        return run(_without_derivative(request))
    solution = run(request)
    x, y = _attach(Given(request.problem, denoising, solution, request.tol))
    return solution._replace(x=x, y=y)


@jax.custom_jvp
def _without_derivative(request: Request) -> Request:
    return request


@_without_derivative.defjvp
def _refuse(primals: tuple[Request], tangents: Any) -> Any:
    raise TypeError(
        f"{type(primals[0].solver).__name__} does not find the model's solution, which is what the "
        "derivative of solve describes. Differentiate l1jax.unroll instead."
    )


@jax.custom_jvp
def _attach(given: Given) -> Pair:
    return given.solution.x, given.solution.y


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(primals: tuple[Given], tangents: tuple[Given]) -> tuple[Pair, Pair]:
    (given,), changes = primals, changes_in((tangents[0].problem, tangents[0].solver))
    if not changes:
        return _attach(given), zero_from_primal(_attach(given), symbolic_zeros=True)
    if on_host(given.problem.A):
        raise TypeError(NO_DERIVATIVE)
    if given.solver is not None:
        x, y = _attach(given)  # so that this rule has a derivative in its turn
        given = given._replace(solution=given.solution._replace(x=x, y=y))
        return (x, y), follow_fixed_point(given, changes)
    refined = refine(lax.stop_gradient(given))
    _report(refined.doubt)
    return vary(lambda problem: follow(problem, refined), given.problem, changes)


def _report(doubt: Array) -> None:
    if not _inputs.is_traced(doubt) and (failed := np.isnan(np.asarray(doubt))).any():
        which = f" of trials {np.flatnonzero(failed).tolist()}" * bool(failed.ndim)
        warnings.warn(
            f"The derivative{which} is NaN: the solution's active set could not be verified. The "
            "solve may be far from converged, or A too ill-conditioned on the support. Lower tol, "
            "regularise more, or differentiate l1jax.unroll.",
            ConvergenceWarning,
            stacklevel=2,
        )
