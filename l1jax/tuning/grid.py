"""The values along a path: those given, or a grid from where x becomes zero."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import norm, roundoff, sqrt
from l1jax._linalg.products import matmul
from l1jax._pytree import batch_shape, one_by_one
from l1jax.drivers import ConvergenceWarning, Solution, solve
from l1jax.drivers.batching.plan import Plan
from l1jax.drivers.precision import allowing
from l1jax.drivers.primitive import Job
from l1jax.operators import Difference
from l1jax.operators.convert import can_take_precision
from l1jax.operators.entries import column_squares
from l1jax.operators.stack import VStack
from l1jax.problems import BPDN, Lasso, Problem
from l1jax.problems.penalties.base import gives
from l1jax.problems.penalties.blocks import own_penalties
from l1jax.problems.penalties.named import is_extended
from l1jax.problems.problem import require_problem
from l1jax.solvers.status import Status

# A fit with this gap puts the start of the grid within about a percent.
USABLE = 1e-4
# That fit's tolerance is the precision's epsilon to this power.
FIT_POWER = 0.625
# A correlation under this many times the errors of rounding and of that fit counts as zero.
NOISE = 4
# With `analysis`, a grid of epsilon starts higher by this power of the roundoff.
MARGIN_POWER = 0.375


def read_grid(problem: Any, points: Any, ratio: Any) -> tuple[Problem, str]:
    """The problem as a batch over one of its scalars, and that scalar's name."""
    names = require_problem(problem)._scalars
    if not names:
        raise ValueError(
            f"{type(problem).__name__} has no parameter to vary. Use Lasso with a vector of lam, "
            "or BPDN with one of epsilon."
        )
    one = problem._replace(**{name: getattr(problem, name).ravel()[0] for name in names})
    if batch_shape(one):
        raise ValueError(
            f"Only {' or '.join(names)} may vary along a path, but the problem is a batch in A, b "
            "or the weights too. Use jax.vmap, or solve_batch."
        )
    given = [name for name in names if getattr(problem, name).ndim]
    name = (given or names)[-1]
    if points is None:
        return problem._replace(**{name: jnp.atleast_1d(getattr(problem, name))}), name
    if given:
        raise ValueError(f"Give either a vector of {name}, or points for a grid of its own.")
    ratio = _inputs.read_real(ratio, "ratio")
    if ratio.size != 1 or (not _inputs.is_traced(ratio) and np.asarray(ratio) >= 1):
        raise ValueError(f"ratio must be one number under 1, such as 0.01, but is {ratio}.")
    ratio = _inputs.parameter(ratio, "ratio", problem.b.real.dtype)
    powers = np.linspace(0, 1, _inputs.count(points, "points"), dtype=ratio.dtype)
    return problem._replace(**{name: _where_zero(problem, name) * ratio**powers}), name


def _where_zero(problem: Problem, name: str) -> Array:
    """The least value at which the penalty vanishes. With `analysis`, one that is large enough."""
    for own, _ in own_penalties(problem.own_penalty, 0):
        if own and not (is_extended(own) or gives(own, "gauge") or isinstance(problem, BPDN)):
            raise ValueError(
                f"A grid starts from the penalty's gauge, which {type(own).__name__} lacks. Give a "
                f"vector of {name} in place of points."
            )
    if problem.analysis is not None:
        return _level(problem, *_precise_duals(problem, name), name=name)
    model = _unpenalised(problem, name)
    residual = model.b
    if problem.weights is not None:
        residual = residual - model.A @ _fit(model, name).x.ravel()
    return _level(problem, model.fidelity.gradient(residual), None, name=name)


def _unit_model(problem: Problem, name: str) -> Problem:
    """The problem with a parameter of 1. For BPDN a lasso, whose y is then the residual."""
    if not isinstance(problem, BPDN):
        return problem._replace(**{name: jnp.ones_like(getattr(problem, name))})
    fields = {k: v for k, v in vars(problem).items() if k != "epsilon"}
    (model := object.__new__(Lasso))._set(**fields, lam=jnp.ones_like(problem.epsilon))
    return model


def _unpenalised(problem: Problem, name: str) -> Problem:
    """The problem that fits what costs nothing, and holds the rest at zero."""
    model = _unit_model(problem, name)._replace(own_penalty=None)
    count = (
        (problem.analysis or problem.A.H).shape[0]
        if problem.groups is None
        else problem.groups.count
    )
    free = np.zeros(count, bool) if problem.weights is None else problem.weights == 0
    if problem.bounds is not None and problem.analysis is None:  # the others must reach zero
        low, high = problem.bounds
        model = model._replace(bounds=(jnp.minimum(low, 0), jnp.maximum(high, 0)))
    return model._replace(weights=jnp.where(free, 0, jnp.inf).astype(problem.b.real.dtype))


@dataclasses.dataclass(frozen=True)
class _PreciseDuals(Job):
    """z sums the residual up as often as D differences x, which single precision cannot follow."""

    name: str
    order: int

    def result(self, problem: Any) -> tuple[Any, ...]:
        lengths = problem.A.shape[0], problem.analysis.shape[0]
        return tuple(jax.ShapeDtypeStruct((length,), problem.b.dtype) for length in lengths)

    def probe(self, problem: Any) -> Array:
        return problem.analysis @ problem.adjoint(problem.b)

    def run(self, problem: Any) -> tuple[Array, Array]:
        if shape := batch_shape(problem):
            return one_by_one(self.run, problem, jnp.int32(shape[0]))
        double = np.float64 if self.plan.device.double else None
        with allowing(double):
            if double and can_take_precision(VStack((problem.A, problem.analysis)), double):
                duals = _duals(problem._in_precision(double), self.name, self.order)
                return _inputs.cast(duals, problem.b.real.dtype)
        return _duals(problem, self.name, self.order)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _precise_duals(problem: Problem, name: str) -> tuple[Array, Array]:
    return _PreciseDuals(Plan.read(), name, _trend_order(problem))(problem)


@_precise_duals.defjvp
def _precise_duals_jvp(name: str, primals: Any, tangents: Any) -> Any:
    """In the problem's own precision, since a backward pass runs outside `allowing`."""
    duals = functools.partial(_duals, name=name, order=_trend_order(primals[0]))
    changes = jax.jvp(duals, primals, tangents)[1]
    return _precise_duals(primals[0], name), changes


def _trend_order(problem: Problem) -> int:
    """The order of a trend filter's differences, if all are known to be penalised. Otherwise 0."""
    D, weights = problem.analysis, problem.weights
    positive = weights is None or (not _inputs.is_traced(weights) and np.asarray(weights).all())
    return D.order if positive and isinstance(D, Difference) else 0


def _duals(problem: Problem, name: str, order: int) -> tuple[Array, Array]:
    """y and z where the penalty on Dx is zero."""
    model = _unpenalised(problem, name)
    if order and type(model) is Lasso and not (model.real or model.own_fidelity):
        return _polynomial_duals(model, order=order)
    fit = _fit(model, name)
    return fit.y.ravel(), fit.z.ravel()  # type: ignore[union-attr]


@program
def _polynomial_duals(model: Lasso, *, order: int) -> tuple[Array, Array]:
    """For a trend filter x is then a polynomial. No solver finds one from its high differences."""
    t = np.linspace(-1, 1, model.A.shape[1])
    columns = model.A @ np.polynomial.legendre.legvander(t, order - 1).astype(model.b.real.dtype)
    inverse, y = jnp.linalg.pinv(columns, rtol=NOISE * order * roundoff(model.b)), model.b
    for _ in range(2):  # the second pass removes the first one's rounding errors
        y = y - matmul(columns, matmul(inverse, y))
    z = model.adjoint(y)
    for _ in range(order):
        z = -jnp.cumsum(z)[:-1]
    return y, z


def _fit(model: Problem, name: str) -> Solution:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit = solve(model, tol=roundoff(model.b) ** FIT_POWER)
    if _inputs.is_traced(fit.gap):
        return fit
    error = max(float(fit.gap), float(fit.infeasibility))
    if not error <= USABLE:
        warnings.warn(
            f"The grid may not start where the penalty vanishes: the fit that finds that {name} "
            f"ended {Status(int(fit.status)).name}, with an error of {error:.1e}. Give a vector of "
            f"{name} in place of points.",
            ConvergenceWarning,
            stacklevel=6,
        )
    return fit


@program
def _level(problem: Problem, y: Array, z: Array | None, *, name: str) -> Array:
    """If no penalised column is correlated with y, every value gives the same x.

    The grid then starts from b's own size, since solves at the level of rounding would fail.
    """
    model, eps = _unit_model(problem, name), roundoff(y)
    whole = norm(model.fidelity.gradient(model.b))
    if isinstance(problem, BPDN):
        # Exactly there only one x has Dx = 0, and no gap relative to that optimum can be shown.
        level, fallback = norm(y) * (1 + (z is not None) * eps**MARGIN_POWER), whole
        is_noise = level <= NOISE * eps * whole
    else:
        noise = NOISE * (eps * whole + eps**FIT_POWER * norm(y))
        g, lengths = problem.adjoint(y), sqrt(column_squares(problem.A)[0])
        level = problem.penalty.gauge(g if z is None else z)
        if z is None:
            unit = problem.penalty.gauge(lengths)
            fallback, is_noise = whole * unit, level <= noise * unit
        else:
            assert problem.analysis is not None
            unit = problem.penalty.gauge(jnp.full(z.shape, lengths.max() / problem.analysis.norm()))
            fallback, is_noise = whole * unit, norm(g) <= noise * lengths.max()
    level = jnp.where(is_noise, jax.lax.stop_gradient(fallback), level)
    return jnp.where(level > 0, level, 1)
