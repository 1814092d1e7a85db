"""Gives a finished solve the derivative of the exact solution, whatever found it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from l1jax._compile.programs import SOLVER, is_tracing, program
from l1jax._pytree import batch_axes
from l1jax.drivers.closures import hoisted
from l1jax.drivers.derivatives.active_set import find_active_set, has_answer
from l1jax.drivers.derivatives.fixed_point import Subject, follow_fixed_point
from l1jax.drivers.derivatives.optimality import Conditions, Pair
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.operators.host import NO_DERIVATIVE
from l1jax.operators.structure import on_host
from l1jax.solvers import PlugAndPlay


def differentiably(run: Callable[[Request], Solution], request: Request) -> Solution:
    """`run(request)`, for one problem or a batch, with implicit derivatives for x and y.

    They reach the problem's arrays, and a denoiser's solver: the solution depends on nothing else.
    """
    if not is_tracing():
        return run(request)
    request = hoisted(request)
    denoising = request.solver if isinstance(request.solver, PlugAndPlay) else None
    if not (request.solver.certifiable or denoising):
        return run(_without_derivative(request))
    solution = run(request)
    x, y = _attach(Subject(request.problem, denoising), solution, request.tol)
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
def _attach(subject: Subject, solution: Solution, tol: Array) -> Pair:
    return solution.x, solution.y


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Pair, Pair]:
    subject, solution, tol = primals
    # Leaving out the arrays that do not change saves a product with a matrix of zeros.
    changes = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    x, y = _attach(subject, solution, tol)  # so that this rule has a derivative in its turn
    if not changes:
        return (x, y), zero_from_primal((x, y), symbolic_zeros=True)
    if on_host(subject.problem.A):
        raise TypeError(NO_DERIVATIVE)
    return (x, y), _follow(subject, solution._replace(x=x, y=y), tol, changes)


@program(size=SOLVER)
def _follow(subject: Subject, solution: Solution, tol: Array, changes: dict[int, Array]) -> Pair:
    """The change of x and y, for changes of the subject's leaves at the given positions."""
    if solution.x.ndim == 2:
        pairs = zip(jax.tree.leaves(subject), subject._leaf_ndims(), strict=True)
        batched = [jnp.ndim(a) > n for a, n in pairs]
        change_axes = {index: 0 if batched[index] else None for index in changes}
        in_axes = (batch_axes(subject), 0, 0 if jnp.ndim(tol) else None, change_axes)
        return jax.vmap(_follow, in_axes)(subject, solution, tol, changes)

    # A failed trial may hold NaN, which would reach the gradient of whatever the trials share.
    problem = subject.problem._replace(b=jnp.where(has_answer(solution), subject.problem.b, 0))
    subject = subject._replace(problem=problem)
    leaves, structure = jax.tree.flatten(subject)

    def vary(function: Callable[[Subject], Any]) -> Any:
        def of_changed(changed: dict[int, Array]) -> Any:
            merged = [changed.get(index, leaf) for index, leaf in enumerate(leaves)]
            return function(jax.tree.unflatten(structure, merged))

        return jax.jvp(of_changed, ({index: leaves[index] for index in changes},), (changes,))[1]

    if subject.solver is not None or not problem._is_plain:
        return follow_fixed_point(subject, solution, tol, vary)
    active = find_active_set(*lax.stop_gradient((problem, solution)))
    conditions = Conditions(problem, solution.x, solution.y, active)
    rhs, forced = vary(lambda changed: conditions.violation(changed.problem))
    dx, dy = conditions.solve(rhs, tol)
    return dx, dy + forced
