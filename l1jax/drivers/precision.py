"""Runs a stage in another precision than the problem's, and judges what it returns."""

import contextlib
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._compile import executor
from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, roundoff
from l1jax._pytree import select
from l1jax.drivers.checks import as_solution, certified_point, certify_found, loss
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.solvers.status import PASSED_ON, Status

# In double precision, first-order steps and working sets aim at this share of `tol`, which leaves
# the rest to rounding, but not under that.
SHARE, TIGHTEST = 1e-2, 1e-8
# A stalled point with a larger error is apt to lead them astray, so they then start from zero.
FAR = 1e-2


def allowing(precision: Any) -> Any:
    """A context in which JAX has this precision."""
    return jax.enable_x64(True) if precision == np.float64 else contextlib.nullcontext()


def is_judged_apart(request: Request) -> bool:
    """Whether the stage's loop leaves no certificate for the problem as it was given."""
    return request.precision is not None or request.solver.check_every is None


@program
def converted(request: Request) -> Request:
    """The request that such a stage solves. It may be a batch."""
    precision, earlier = request.precision or request.tol.dtype, request.earlier
    x, y, tol = _inputs.cast((request.x, request.y, request.tol), precision)
    if precision == np.float64 != request.tol.dtype and request.solver._stops_at_tol:
        tol = jnp.clip(TIGHTEST, SHARE * tol, tol)
    if earlier is not None and x is not None:
        x, y = (jnp.where((_error(earlier) <= FAR)[..., None], v, 0) for v in (x, y))
    problem, left = request.problem._in_precision(precision), request.max_steps
    left -= request.earlier_steps
    return request._replace(problem=problem, x=x, y=y, tol=tol, max_steps=left, earlier=None)


def judged(request: Request, found: Solution) -> Solution:
    """That request's answer, rounded and certified. What misses `tol` competes with the earlier."""

    def unless_converged(revise: Any, result: Solution) -> Solution:
        unsolved = ~executor.known(result.converged)
        return executor.when(unsolved, functools.partial(revise, request, found), result)

    result = _certified(request, found)
    if _is_final(request):
        result = unless_converged(_certified_in_double, result)
    elif request.earlier is None:
        return result
    return unless_converged(_compared, result)


def _is_final(request: Request) -> bool:
    """Whether it is the precision alone that keeps the stage from ending a solve."""
    checked = request.solver.check_every is not None
    return request.precision == np.float64 and (checked or request.last)


@program(size=2)
def _certified(request: Request, found: Solution) -> Solution:
    x, y = _inputs.cast((found.x, found.y), request.tol.dtype)
    if request.x is not None and request.earlier is None:  # without a step, nothing is rounded
        start = request.x, jnp.zeros_like(y) if request.y is None else request.y
        x, y = select(found.steps == 0, start, (x, y))
    ending = jnp.where(found.converged & _is_final(request), Status.STALLED, PASSED_ON)
    if request.precision != np.float32:  # a rough run proves nothing
        ending = jnp.where(found.status == Status.INFEASIBLE, found.status, ending)
    claimed = found.converged | _is_final(request)
    return certify_found(request, found._replace(x=x, y=y, converged=claimed, status=ending))


@program(size=2)
def _certified_in_double(request: Request, found: Solution, result: Solution) -> Solution:
    """Single precision may be too coarse to evaluate the certificate."""
    # XLA may drop a cast down and up again, and with it the rounding that is to be judged.
    x, y = lax.optimization_barrier(_inputs.cast((found.x, found.y), np.float32))
    tol, problem = request.tol, converted(request).problem
    point = certified_point(problem, *_inputs.cast((x, y, tol), np.float64))[0]
    point = _inputs.cast(point, tol.dtype)
    point = point._replace(y=y, gap=jnp.maximum(point.gap, jnp.any(x != 0) * roundoff(tol)))
    status = jnp.where(point.error <= tol, Status.CONVERGED, result.status)
    revised = as_solution(point, status, tol, result.steps, result.products)
    return select(jnp.isfinite(point.error) & (result.status != Status.INVALID), revised, result)


@program(size=2)
def _compared(request: Request, found: Solution, result: Solution) -> Solution:
    """The better of an unconverged result's point and the earlier one."""
    problem, old = converted(request).problem, request.earlier or result
    if problem.fidelity.is_constraint:
        better = (found.converged & _is_final(request)) | (_error(result) <= _error(old))
    else:
        points = lax.optimization_barrier((result.x, old.x, found.x))
        points = jnp.stack(_inputs.cast(points, problem.b.dtype))
        losses = lax.map(lambda x: loss(problem, x, problem.b - problem.A @ x), points)
        better = losses[0] <= losses[1]
    better &= jnp.isfinite(_error(result))
    kept = {name: vars(result)[name] for name in ("converged", "status", "steps", "products")}
    result = select(better, result, old._replace(**kept))
    if problem.fidelity.is_constraint:
        return result
    # Times a large x, the rounding of y can hide part of a stall's gap. The exact x shows it.
    own = jnp.where(better, losses[0], losses[1])
    shown = divide(own - losses[2], jnp.abs(own)).astype(result.gap.dtype)
    return result._replace(gap=jnp.fmax(result.gap, shown))


def _error(found: Solution) -> Array:
    return jnp.maximum(found.gap, found.infeasibility)
