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
from l1jax.drivers.checks import certify_found, loss
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.solvers.status import PASSED_ON, Status

# In double precision, first-order steps aim at this share of `tol`, which leaves the rest to
# rounding, but not under that.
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
    if precision == np.float64 != request.tol.dtype and request.solver.first_order:
        tol = jnp.clip(TIGHTEST, SHARE * tol, tol)
    if earlier is not None and x is not None:
        x, y = (jnp.where((_error(earlier) <= FAR)[..., None], v, 0) for v in (x, y))
    problem, left = request.problem._in_precision(precision), request.max_steps
    left -= request.earlier_steps
    return request._replace(problem=problem, x=x, y=y, tol=tol, max_steps=left, earlier=None)


def judged(request: Request, found: Solution) -> Solution:
    """That request's answer, rounded and certified. What misses `tol` competes with the earlier."""
    result = _certified(request, found)
    if request.earlier is None and not _is_final(request):
        return result
    revised = functools.partial(_revised, request, found)
    return executor.when(~executor.known(result.converged), revised, result)


def _is_final(request: Request) -> bool:
    """Whether it is the precision alone that keeps the stage from ending a solve."""
    return request.precision == np.float64 and request.solver.check_every is not None


@program(size=2)
def _certified(request: Request, found: Solution) -> Solution:
    x, y = _inputs.cast((found.x, found.y), request.tol.dtype)
    if request.x is not None and request.earlier is None:  # without a step, nothing is rounded
        start = request.x, jnp.zeros_like(y) if request.y is None else request.y
        x, y = select(found.steps == 0, start, (x, y))
    found = found._replace(x=x, y=y, converged=found.converged | _is_final(request))
    if (earlier := request.earlier) is not None:
        counts = found.steps + earlier.steps, found.products + earlier.products
        found = found._replace(steps=counts[0], products=counts[1])
    return certify_found(request, found)


@program(size=2)
def _revised(request: Request, found: Solution, result: Solution) -> Solution:
    """Single precision may be too coarse to evaluate the certificate, so this uses the stage's."""
    problem, status = converted(request).problem, result.status
    result = _inputs.cast(lax.optimization_barrier(result), problem.b.dtype)
    if _is_final(request):
        # XLA may drop a cast down and up again, and with it the rounding that is to be judged.
        rounded = lax.optimization_barrier(_inputs.cast((found.x, found.y), np.float32))
        (x, y), tol = _inputs.cast(rounded, np.float64), request.tol.astype(np.float64)
        point = result._replace(x=x, y=y, converged=jnp.array(True))
        result = certify_found(request._replace(problem=problem, tol=tol), point)
        gap = jnp.maximum(result.gap, jnp.any(x != 0) * roundoff(request.tol))  # as always
        result = result._replace(y=y, gap=gap, converged=result.converged & (gap <= tol))
        status = jnp.where(found.converged, Status.STALLED, found.status)

    def loss_at(x: Array) -> Array:
        return loss(problem, x, problem.b - problem.A @ x)

    constrained = problem.fidelity.is_constraint
    if request.earlier is not None:
        old = _inputs.cast(request.earlier, problem.b.dtype)
        old = old._replace(steps=jnp.maximum(result.steps, old.steps), products=result.products)
        closer = (found.converged & _is_final(request)) | (_error(result) <= _error(old))
        better = closer if constrained else loss_at(result.x) <= loss_at(old.x)
        result = select(result.converged | (better & jnp.isfinite(_error(result))), result, old)
    if not constrained:
        # Times a large x, the rounding of y can hide part of a stall's gap. The exact x shows it.
        own = loss_at(result.x)
        gap = jnp.fmax(result.gap, divide(own - loss_at(found.x), jnp.abs(own)))
        result = result._replace(gap=jnp.where(result.converged, result.gap, gap))
    status = jnp.where(request.last & (status == PASSED_ON), Status.STALLED, status)
    status = jnp.where(result.converged, Status.CONVERGED, status).astype(jnp.int32)
    return _inputs.cast(result._replace(status=status), request.tol.dtype)


def _error(found: Solution) -> Array:
    return jnp.maximum(found.gap, found.infeasibility)
