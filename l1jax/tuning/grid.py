"""The values along a path: those given, or a grid from where x becomes zero."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import norm, roundoff
from l1jax._pytree import batch_shape
from l1jax.drivers import ConvergenceWarning, Solution, solve
from l1jax.drivers.precision import allowing, has_double
from l1jax.operators.convert import can_take_precision
from l1jax.operators.stack import VStack
from l1jax.problems import BPDN, Lasso, Problem
from l1jax.problems.penalties.base import gives
from l1jax.problems.penalties.named import is_named
from l1jax.problems.problem import require_problem
from l1jax.solvers.status import Status

# A fit with this gap puts the start of the grid within about a percent.
USABLE = 1e-4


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
    ratio = _inputs.parameter(ratio, "ratio", problem.b.real.dtype)
    if ratio.ndim or (not _inputs.is_traced(ratio) and ratio >= 1):
        raise ValueError(f"ratio must be one number under 1, such as 0.01, but is {ratio}.")
    powers = np.linspace(0, 1, _inputs.count(points, "points"), dtype=ratio.dtype)
    return problem._replace(**{name: _where_zero(problem, name) * ratio**powers}), name


def _where_zero(problem: Problem, name: str) -> Array:
    """The least value at which the penalty vanishes. With `analysis`, one that is large enough."""
    own = problem.own_penalty
    if own and not (is_named(own) or gives(own, "gauge") or isinstance(problem, BPDN)):
        raise ValueError(
            f"A grid starts from the penalty's gauge, which {type(own).__name__} lacks. Give a "
            f"vector of {name} in place of points."
        )
    model = problem._replace(**{name: jnp.ones_like(getattr(problem, name))})
    if isinstance(problem, BPDN):  # whose limit is the residual of least squares
        fields = {k: v for k, v in vars(problem).items() if k != "epsilon"}
        (model := object.__new__(Lasso))._set(**fields, lam=jnp.ones_like(problem.epsilon))
    if problem.weights is None and problem.analysis is None:
        return _level(problem, model.fidelity.gradient(model.b), None)
    # Fit what costs nothing, and hold the rest at zero.
    count = (
        (problem.analysis or problem.A.H).shape[0]
        if problem.groups is None
        else problem.groups.count
    )
    free = np.zeros(count, bool) if problem.weights is None else problem.weights == 0
    weights = jnp.where(free, 0, jnp.inf).astype(problem.b.real.dtype)
    if problem.bounds is not None and problem.analysis is None:  # the others must reach zero
        low, high = problem.bounds
        model = model._replace(bounds=(jnp.minimum(low, 0), jnp.maximum(high, 0)))
    model, precision = model._replace(weights=weights), problem.b.real.dtype
    if problem.analysis is None:
        x = _fit(model, name).x.ravel()
        return _level(problem, model.fidelity.gradient(model.b - model.A @ x), None)
    # z sums the residual up as often as D differences x, which single precision cannot follow.
    double = np.float64 if has_double() else None
    with allowing(double):
        if double and can_take_precision(VStack((problem.A, problem.analysis)), double):
            model = jax.lax.stop_gradient(model)._in_precision(double)
        fit = _fit(model, name)
        y, z = _inputs.cast((fit.y.ravel(), fit.z.ravel()), precision)  # type: ignore[union-attr]
    return _level(problem, y, z)


def _fit(model: Problem, name: str) -> Solution:
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit = solve(jax.lax.stop_gradient(model), tol=roundoff(model.b) ** 0.625)
    if _inputs.is_traced(fit):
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
def _level(problem: Problem, y: Array, z: Array | None) -> Array:
    if isinstance(problem, BPDN):
        level = norm(y)
    else:
        level = problem.penalty.gauge(problem.adjoint(y) if z is None else z)
    return jnp.where(level > 0, level, 1)
