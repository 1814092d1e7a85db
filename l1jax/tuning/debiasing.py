"""Least squares on a solution's support."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax import _inputs
from l1jax._compile.programs import SOLVER, program
from l1jax._linalg.arithmetic import divide, inverse_lengths, roundoff, scaled_to_one, sqrt
from l1jax._promotion import promoting
from l1jax._pytree import Pytree, batch_axes, batch_shape, leaf, take_trial
from l1jax.drivers import Solution, solve, solve_batch
from l1jax.operators.entries import column_squares, is_explicit
from l1jax.operators.structure import flat_x
from l1jax.problems import Lasso, Problem
from l1jax.problems.problem import require_problem
from l1jax.solvers.greedy.fit import fit

# Some solvers leave tiny entries where the exact solution has zeros, and there the dual constraint
# is slack. With this share of slack an entry's size does not matter: the largest may be noise too.
FAR = 0.5


class _Found(Pytree):
    """A problem with an estimate. `dual` is y, or with analysis z, and counts if it is `proven`."""

    problem: Problem
    x: Array = leaf(1)
    threshold: Array | None = leaf(0)
    dual: Array | None = leaf(1, default=None)
    proven: Array | None = leaf(0, default=None)


@promoting
def debias(problem: Problem, solution: Any, *, threshold: Any = None) -> Array:
    """x, refitted by least squares on the solution's support. That undoes the ℓ1 norm's shrinkage.

    The support is the nonzero entries, and those of weight zero. With `groups` or `joint` it has
    whole groups. With `analysis` it is that of Dx, so Dx keeps its zeros. x stays `real`, `nonneg`
    and within its `bounds`. If several x fit equally well, the plain refit is the shortest.

    Every model is refitted by least squares. So outliers, which `L1L1` ignores, count again.
    The derivative in A and b is the exact fit's, with the support held fixed.

    Args:
        problem: any model, or a batch.
        solution: a `Solution` or a path; or any x or mask that has the support, such as the true
            signal. It may have a batch axis, whether or not the problem has one.
        threshold: entries or groups of at most this size count as zero. By default only zeros do,
            and tiny entries that a converged solution's certificate shows to be zeros.

    Returns:
        An array with the shape of the solution's x.

    >>> import l1jax
    >>> problem = l1jax.Lasso([[1.0, 0.0], [0.0, 1.0]], [4.0, 0.5], lam=1.0)
    >>> print(debias(problem, l1jax.solve(problem)).round(3))  # the lasso gives 3
    [4. 0.]
    """
    A, solved = require_problem(problem).A, isinstance(solution, Solution)
    given = _inputs.read(solution.x if solved else solution, "solution")
    x = _inputs.vectors(flat_x(A, given, "solution"), "solution", A.shape[1], f"A is {A!r}")
    dtype = _inputs.with_precision(x.dtype, problem.b.dtype)
    if threshold is not None:
        threshold = _inputs.parameter(threshold, "threshold", problem.b.real.dtype, zero=True)
    problem = take_trial(problem, 0) if batch_shape(problem) == (1,) else problem
    found = _Found(problem, _inputs.finite_array(x, "solution", dtype), threshold)
    dual = (solution.y if problem.analysis is None else solution.z) if solved else None
    if dual is not None and threshold is None and problem.own_penalty is None:
        dual = dual.reshape(*x.shape[:-1], -1)
        if dual.shape[-1] == (problem.analysis or A).shape[0]:
            found = found._replace(dual=dual, proven=solution.converged)
    batch = batch_shape(found)
    if problem.analysis is None and problem.bounds is None and not problem.nonneg:
        refit = _refit(found)
    else:
        refit = _constrained(found, batch)
    return refit.reshape(*batch * (x.ndim == 1), *given.shape)


@program(size=SOLVER)
def _refit(found: _Found) -> Array:
    if batch_shape(found):
        return jax.vmap(_refit, (batch_axes(found),))(found)
    problem, support = found.problem, _support(found)
    squares, _ = column_squares(problem.A)
    # Scaling each column helps LSQR, but would change which of many fits is the shortest.
    each = is_explicit(problem.A) & (jnp.sum(support) <= problem.A.shape[0])
    scales = inverse_lengths(jnp.where(each, squares, jnp.mean(squares)))
    return fit(problem, support, jnp.zeros(support.shape, problem.x_dtype), scales)[0]


def _constrained(found: _Found, batch: tuple[int, ...]) -> Array:
    """A lasso whose weights are 0 or infinite is least squares, under the problem's constraints."""
    problem = found.problem
    options = {name: getattr(problem, name) for name in ("nonneg", "real", "analysis", "bounds")}
    b = jnp.broadcast_to(problem.b, (*batch, problem.A.shape[0]))
    lasso = Lasso(problem.A, b, 1.0, weights=jnp.where(_support(found), 0, jnp.inf), **options)
    return (solve_batch if batch else solve)(lasso).x


@program
def _support(found: _Found) -> Array:
    """A mask like x, or like Dx."""
    if batch_shape(found):
        return jax.vmap(_support, (batch_axes(found),))(found)
    found = lax.stop_gradient(found)
    problem, D = found.problem, found.problem.analysis

    def sizes_of(v: Array) -> Array:
        if problem.groups is None:
            return jnp.abs(v)
        return sqrt(problem.groups.sums(jnp.abs(scaled_to_one(v)) ** 2)) * jnp.max(jnp.abs(v))

    sizes = sizes_of(found.x if D is None else D @ found.x)
    weights = 1.0 if problem.weights is None else problem.weights
    least: Any = found.threshold
    if least is None:  # Dx has no exact zeros
        least = 0 if D is None else roundoff(sizes) ** 0.5 * jnp.max(sizes)
    support = sizes > least
    if found.dual is not None and found.proven is not None:
        dual = problem.adjoint(found.dual) if D is None else found.dual
        slack = jnp.maximum(1 - divide(sizes_of(dual), weights), 0)
        # Squared, so that the rounding in a tight constraint never outweighs a small entry.
        support &= ~(((sizes < slack**2 * jnp.max(sizes)) | (slack > FAR)) & found.proven)
    support = (support | (weights == 0)) & (weights < jnp.inf)
    return support if problem.groups is None else problem.groups.spread(support)
