"""Refines a solution and follows it, in double precision, from a trace in any mode."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._compile import device
from l1jax._compile.double import Options, in_double
from l1jax._linalg.arithmetic import is_complex
from l1jax._pytree import Pytree, batch_axes, batch_shape, leaf, select
from l1jax.drivers.derivatives.conditions import Exact, Pair, solution_of
from l1jax.drivers.derivatives.newton import Newton
from l1jax.drivers.derivatives.splitting import Splitting
from l1jax.drivers.report import ConvergenceWarning
from l1jax.drivers.solution import Solution
from l1jax.operators import Dense, Operator
from l1jax.operators.convert import can_take_precision
from l1jax.problems import Problem
from l1jax.problems.stacked import Stacked
from l1jax.solvers import PlugAndPlay
from l1jax.solvers.semismooth.system import is_factored
from l1jax.solvers.status import Status

# Tangents aim at this many times `tol`, within those limits. Their error is far under that aim.
AIM, TIGHTEST, LOOSEST = 20, 1e-10, 2e-3

UNSOLVED = (
    "The derivative is NaN: its linear system could not be solved. A may be too ill-conditioned on "
    "the support, or the solution not unique. Regularise more, or differentiate l1jax.unroll.",
    ConvergenceWarning,
)


class Given(Pytree):
    """A solve. Its solver counts only if it has a denoiser."""

    problem: Problem
    solver: PlugAndPlay | None
    solution: Solution
    tol: Array = leaf(0)

    @property
    def has_answer(self) -> Array:
        """Whether there is an x to differentiate."""
        status = self.solution.status
        return (status != Status.INVALID) & (status != Status.INFEASIBLE)


class Refined(Pytree):
    """An `Exact` in the problem's precision, and the x and y to return.

    Attributes:
        method: each array as two, whose sum it is.
        doubt: NaN if it is not verified, and otherwise 0.
    """

    x: Array = leaf(1)
    y: Array = leaf(1)
    method: Any = leaf(1)
    doubt: Array = leaf(0)
    moving: Array = leaf(0)
    tol: Array = leaf(0)


def refine(given: Given) -> Refined:
    """For one solve or a batch."""
    if batch_shape(given):
        return jax.vmap(refine, (batch_axes(given),))(given)
    problem, (x, y), tol = given.problem, (given.solution.x, given.solution.y), given.tol
    method = _method_for(problem).like(problem)
    twice = jax.tree.map(lambda a: jax.ShapeDtypeStruct((2, *a.shape), a.dtype), method)
    like = Refined(x, y, twice, tol, given.solution.converged, tol)
    return _call(_refine, like, Options(_shared(problem)), given, problem)


def follow(problem: Problem, refined: Refined) -> Pair:
    """Its x and y, with the derivatives of the exact solution."""
    if refined.x.ndim > 1:
        return jax.vmap(follow, (batch_axes(problem), 0))(problem, refined)
    options = Options(_shared(problem), UNSOLVED)
    return _call(_follow, (refined.x, refined.y), options, (problem, refined), problem)


def _call(function: Callable, like: Any, options: Options, given: Any, problem: Problem) -> Any:
    """Lowering would come too late for an operator that closes over a traced value."""
    x = jax.ShapeDtypeStruct(problem.A.shape[1:], problem.A.dtype)
    probed = jax.make_jaxpr(lambda A, x: A.forward(x))(problem.A, x)
    if probed.effects or _inputs.is_traced(probed.consts):
        return function(given, wide=True, double=False)
    return in_double(function, like, options, given)


def _method_for(problem: Problem) -> Any:
    return Splitting if isinstance(problem, Stacked) and not is_factored(problem) else Newton


def _shared(problem: Problem) -> tuple[int, ...]:
    """The leaves of dense matrices, whose products with a batch are matmuls."""

    def matrices(A: Operator) -> list[Array]:
        return [A.matrix] if isinstance(A, Dense) else [m for p in A.parts() for m in matrices(p)]

    found = [] if isinstance(problem, Stacked) else list(map(id, matrices(problem.A)))
    return tuple(k for k, each in enumerate(jax.tree.leaves(problem)) if id(each) in found)


def _precise(problem: Problem, double: bool, moving: Array) -> Problem:
    """A failed trial may hold NaN, which would reach the gradient of whatever the trials share."""
    problem = problem._replace(b=jnp.where(moving, problem.b, 0))
    able = double and device.describe().double and can_take_precision(problem.A, np.float64)
    return problem._in_precision(np.float64) if able else problem


def _refine(given: Given, *, wide: bool, double: bool = True) -> Refined:
    solution, moving, dtype = given.solution, given.has_answer, given.tol.dtype
    problem = _precise(given.problem, double, moving)
    start = _inputs.cast((solution.x, solution.y), problem.b.dtype)
    method, x, y, verified = _method_for(problem).refine(problem, *start, given.tol, moving)
    shown = select(verified & solution.converged, (x, y), start)
    method = jax.tree.map(lambda a: _halves(jnp.where(moving, a, 1), dtype), method)
    doubt = jnp.where(verified | ~moving, 0, jnp.nan).astype(dtype)
    return Refined(*_inputs.cast(shown, dtype), method, doubt, moving, given.tol)


def _follow(given: tuple[Problem, Refined], *, wide: bool, double: bool = True) -> Pair:
    refined = given[1]
    problem = _precise(given[0], double, refined.moving)
    method = jax.tree.map(lambda a: a[0] + a[1], _inputs.cast(refined.method, problem.b.dtype))
    accuracy = jnp.clip(AIM * refined.tol, TIGHTEST, LOOSEST)
    found = solution_of(problem, Exact(method, refined.doubt == 0, refined.moving, accuracy))
    return _with_value((refined.x, refined.y), _inputs.cast(found, refined.tol.dtype))


@jax.custom_jvp
def _with_value(value: Pair, moving: Pair) -> Pair:
    return value


_with_value.defjvp(lambda primals, tangents: (_with_value(*primals), tangents[1]))


def _halves(array: Array, precision: Any) -> Array:
    if is_complex(array):
        return lax.complex(_halves(array.real, precision), _halves(array.imag, precision))
    kind = jnp.finfo(precision)
    rounded = lax.reduce_precision(array, kind.nexp, kind.nmant)
    return jnp.stack([rounded, array - rounded]).astype(precision)
