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
from l1jax.drivers.derivatives import few_columns
from l1jax.drivers.derivatives.conditions import Exact, Pair, solution_of, with_zeros
from l1jax.drivers.derivatives.newton import Newton
from l1jax.drivers.derivatives.splitting import FirstOrder
from l1jax.drivers.report import ConvergenceWarning
from l1jax.drivers.solution import Solution
from l1jax.operators import Dense, Operator
from l1jax.operators.convert import can_take_precision
from l1jax.problems import Problem
from l1jax.problems.stacked import Stacked
from l1jax.solvers import PlugAndPlay
from l1jax.solvers.semismooth.system import is_factored, may_be_factored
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
        few: for a large matrix, the same on few columns. It counts if they `suffice`.
    """

    x: Array = leaf(1)
    y: Array = leaf(1)
    method: Any = leaf(1)
    doubt: Array = leaf(0)
    moving: Array = leaf(0)
    tol: Array = leaf(0)
    few: Any = leaf(1, default=None)
    columns: Array | None = leaf(1, default=None)
    suffice: Array | None = leaf(0, default=None)


def refine(given: Given) -> Refined:
    """For one solve or a batch."""
    if batch_shape(given):
        return jax.vmap(refine, (batch_axes(given),))(given)
    problem, solution, like = given.problem, given.solution, _like(given.problem, given)
    if not (count := few_columns.count(problem)):
        return _call(_refine, like, problem, given, None)
    columns = jax.ShapeDtypeStruct((count,), np.int32)
    few = _like(jax.eval_shape(few_columns.restrict, problem, columns), given).method
    like = like._replace(few=few, columns=columns, suffice=solution.converged)
    tried = _call(_refine_on_few_columns, like, problem, given, jnp.sum(solution.x != 0) < count)
    return _call(_refine_unless_done, like, problem, (given, tried), tried.suffice)


def follow(problem: Problem, refined: Refined) -> Pair:
    """Its x and y, with the derivatives of the exact solution."""
    if refined.x.ndim > 1:
        return jax.vmap(follow, (batch_axes(problem), 0))(problem, refined)
    like = refined.x, refined.y
    return _call(_follow, like, problem, (problem, refined), refined.suffice, UNSOLVED)


def _like(problem: Problem, given: Given) -> Refined:
    method, solution = _method_for(problem).like(problem), given.solution
    twice = jax.tree.map(lambda a: jax.ShapeDtypeStruct((2, *a.shape), a.dtype), method)
    return Refined(solution.x, solution.y, twice, given.tol, solution.converged, given.tol)


def _call(
    function: Callable, like: Any, problem: Problem, given: Any, switch: Any, warning: Any = None
) -> Any:
    """`function(given, switch)`. The problem's leaves come first in `given`."""
    x = jax.ShapeDtypeStruct(problem.A.shape[1:], problem.A.dtype)
    probed = jax.make_jaxpr(lambda A, x: A.forward(x))(problem.A, x)
    if probed.effects or _inputs.is_traced(probed.consts):  # lowering would come too late
        return function(given, switch, shortcut=False, double=False)
    place = None if switch is None else len(jax.tree.leaves(given))
    return in_double(function, like, Options(_shared(problem), place, warning), given, switch)


def _method_for(problem: Problem) -> Any:
    return FirstOrder if isinstance(problem, Stacked) and not is_factored(problem) else Newton


def _shared(problem: Problem) -> tuple[int, ...]:
    """The leaves of dense matrices, whose products with a batch are matmuls."""

    def matrices(A: Operator) -> list[Array]:
        return [A.matrix] if isinstance(A, Dense) else [m for p in A.parts() for m in matrices(p)]

    # LAPACK is given no stack of matrices.
    found = (
        []
        if isinstance(problem, Stacked) or may_be_factored(problem)
        else list(map(id, matrices(problem.A)))
    )
    return tuple(k for k, each in enumerate(jax.tree.leaves(problem)) if id(each) in found)


def _precise(problem: Problem, double: bool, moving: Array) -> Problem:
    """A failed trial may hold NaN, which would reach the gradient of whatever the trials share."""
    problem = problem._replace(b=jnp.where(moving, problem.b, 0))
    able = double and device.describe().double and can_take_precision(problem.A, np.float64)
    return problem._in_precision(np.float64) if able else problem


def _refine(given: Given, _: Any = None, *, shortcut: bool = False, double: bool = True) -> Refined:
    solution, moving, dtype = given.solution, given.has_answer, given.tol.dtype
    problem = _precise(given.problem, double, moving)
    start = _inputs.cast((solution.x, solution.y), problem.b.dtype)
    method, x, y, verified = _method_for(problem).refine(problem, *start, given.tol, moving)
    shown = select(
        verified & solution.converged, (with_zeros(problem, x, method.point.r), y), start
    )
    method = jax.tree.map(lambda a: _halves(jnp.where(moving, a, 1), dtype), method)
    doubt = jnp.where(verified | ~moving, 0, jnp.nan).astype(dtype)
    x, y = _inputs.cast(shown, dtype)
    return Refined(x, y, method, doubt, moving, given.tol)


def _refine_on_few_columns(given: Given, _: Any, *, shortcut: bool) -> Refined:
    problem, (x, y) = given.problem, (given.solution.x, given.solution.y)

    def attempt() -> Refined:
        columns = few_columns.choose(problem, x, y)
        solution = given.solution._replace(x=x[columns])
        found = _refine(
            given._replace(problem=few_columns.restrict(problem, columns), solution=solution)
        )
        exact_y = found.method.point.y[0]
        return found._replace(
            x=jnp.where(solution.converged, few_columns.expand(found.x, columns, x.size), x),
            method=_zeros(_like(problem, given).method),
            few=found.method,
            columns=columns,
            suffice=(found.doubt == 0) & few_columns.suffice(problem, exact_y, columns),
        )

    return attempt() if shortcut else _zeros(jax.eval_shape(attempt))


def _refine_unless_done(pair: tuple[Given, Refined], _: Any, *, shortcut: bool) -> Refined:
    given, tried = pair
    if shortcut:
        return tried
    return _refine(given)._replace(few=tried.few, columns=tried.columns, suffice=tried.suffice)


def _zeros(like: Any) -> Any:
    return jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), like)


def _follow(pair: tuple[Problem, Refined], _: Any, *, shortcut: bool, double: bool = True) -> Pair:
    problem, refined = pair
    columns: Any = refined.columns
    problem = _precise(
        few_columns.restrict(problem, columns) if shortcut else problem, double, refined.moving
    )
    halves = _inputs.cast(refined.few if shortcut else refined.method, problem.b.dtype)
    method, accuracy = (
        jax.tree.map(lambda a: a[0] + a[1], halves),
        jnp.clip(AIM * refined.tol, TIGHTEST, LOOSEST),
    )
    x, y = solution_of(problem, Exact(method, refined.doubt == 0, refined.moving, accuracy))
    x = few_columns.expand(x, columns, refined.x.size) if shortcut else x
    return _with_value((refined.x, refined.y), _inputs.cast((x, y), refined.tol.dtype))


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
