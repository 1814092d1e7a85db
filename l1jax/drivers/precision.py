"""Work in another precision than the problem's: a stage's turn, or a stalled solve's finish."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._compile import device
from l1jax._compile.flow import to_host, when
from l1jax._compile.programs import is_staged, program
from l1jax._linalg.arithmetic import divide, roundoff
from l1jax._pytree import batch_axes, batch_shape, select
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.drivers.stopping import certify_found, earlier_steps, loss
from l1jax.operators.convert import can_take_precision
from l1jax.solvers import Auto
from l1jax.solvers.status import Status

# The finish aims at this share of `tol`, which leaves the rest to rounding, but not under that.
SHARE, TIGHTEST = 1e-2, 1e-8
# A rounded x with a larger gap may have an objective that is all rounding.
NEAR_ZERO = 0.1
# A stalled point with a larger error is apt to lead the finish astray, which then starts from zero.
FAR = 1e-2


def allowing(precision: Any) -> Any:
    """A context in which JAX has this precision."""
    return jax.enable_x64(True) if precision == np.float64 else contextlib.nullcontext()


def has_double() -> bool:
    """JAX cannot turn on 64-bit mode for a part of a trace."""
    return device.describe().double and (not is_staged() or _inputs.default_float() == np.float64)


def can_finish(request: Request) -> bool:
    """Whether this is `Auto` in single precision, on a problem that can be cast to double."""
    if type(request.solver) is not Auto or request.tol.dtype != np.float32 or not has_double():
        return False
    with allowing(np.float64):
        return can_take_precision(request.problem.A, np.float64)


in_precision = program(Request.in_precision)


@program(size=2)
def certify_rounded(request: Request, found: Solution) -> Solution:
    """The result of a turn in another precision, judged in the problem's own."""
    x, y = _inputs.cast((found.x, found.y), request.tol.dtype)
    if request.x is not None:  # a turn without a step must not round the point that it was given
        start = request.x, jnp.zeros_like(y) if request.y is None else request.y
        x, y = select(found.steps == earlier_steps(request), start, (x, y))
    return certify_found(request, x, y, found.steps, found.products, found.converged)


def finish_in_double(request: Request, solve: Callable[[Request], Solution]) -> Solution:
    """Go on from `request.earlier`, if there is one, and round the answer. It may be a batch."""
    with allowing(np.float64):
        precise = _tightened(request)
        found = _rounded(request, precise.problem, solve(precise))
    status, gap, infeasibility = map(to_host, (found.status, found.gap, found.infeasibility))
    doubtful = (status == Status.STALLED) & (
        (gap > NEAR_ZERO) | (infeasibility > to_host(request.tol))
    )
    return when(doubtful.any(), functools.partial(_accept_in_single, request), found)


@program
def _tightened(request: Request) -> Request:
    earlier, precise = request.earlier, request.in_precision(np.float64)
    tol = jnp.clip(TIGHTEST, SHARE * precise.tol, precise.tol)
    if earlier is None:
        return precise._replace(tol=tol)
    near = (_error(earlier) <= FAR)[..., None]
    x, y = (jnp.where(near, v, 0) for v in _inputs.cast((earlier.x, earlier.y), np.float64))
    return precise._replace(
        x=x, y=y, tol=tol, earlier=None, max_steps=request.max_steps - earlier.steps
    )


@program(size=2)
def _rounded(request: Request, problem: Any, found: Solution) -> Solution:
    """x and y as they are returned, judged in double precision."""
    if batch_shape(found):
        return jax.vmap(_rounded, (batch_axes(request), batch_axes(problem), 0))(
            request, problem, found
        )
    earlier, tol = request.earlier, request.tol.astype(np.float64)
    # XLA may drop a cast down and up again, and with it the rounding that is to be judged.
    rounded = lax.optimization_barrier(_inputs.cast((found.x, found.y), np.float32))
    x, y = _inputs.cast(rounded, np.float64)
    counts = (
        found.steps + earlier_steps(request),
        found.products + (earlier.products if earlier else 0),
    )
    judged = certify_found(request._replace(problem=problem, tol=tol), x, y, *counts, True)
    gap = jnp.maximum(judged.gap, jnp.any(x != 0) * roundoff(request.tol))  # as in any certificate
    judged = judged._replace(y=y, gap=gap, converged=judged.converged & (gap <= tol))
    status = jnp.where(found.converged, Status.STALLED, found.status)
    if earlier is not None:
        old = _inputs.cast(earlier, np.float64)._replace(
            steps=judged.steps, products=judged.products
        )
        losses = [loss(problem, v, problem.b - problem.A @ v) for v in (x, old.x)]
        better = losses[0] <= losses[1]
        if problem.fidelity.is_constraint:
            better = found.converged | (_error(judged) <= _error(old))
        judged = select(judged.converged | (better & jnp.isfinite(_error(judged))), judged, old)
    if not problem.fidelity.is_constraint:
        # Times a large x, the rounding of y can hide part of a stall's gap. The finish shows it.
        own, least = (loss(problem, v, problem.b - problem.A @ v) for v in (judged.x, found.x))
        gap = jnp.fmax(judged.gap, divide(own - least, jnp.abs(own)))
        judged = judged._replace(gap=jnp.where(judged.converged, judged.gap, gap))
    status = jnp.where(judged.converged, Status.CONVERGED, status).astype(jnp.int32)
    return _inputs.cast(judged._replace(status=status), np.float32)


@program(size=2)
def _accept_in_single(request: Request, found: Solution) -> Solution:
    """Only this certificate allows for single's rounding, in a constraint or an optimum of 0."""
    if batch_shape(found):
        return jax.vmap(_accept_in_single, (batch_axes(request), 0))(request, found)
    judged = certify_found(request, found.x, found.y, found.steps, found.products, True)
    return select(judged.converged & (found.status == Status.STALLED), judged, found)


def _error(found: Solution) -> Array:
    return jnp.maximum(found.gap, found.infeasibility)
