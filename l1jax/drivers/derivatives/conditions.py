"""The exact solution as a function of the problem, for JAX to differentiate to any order.

In the variables v = x + τg and s = y + σr, the optimality conditions are the equations

    Aᴴy − g = 0,   b − Ax − r = 0,   with x = prox(v, τ) and y = prox of σF* at s

which are smooth unless an entry is about to enter or leave the support. JAX gives their change with
the problem, and a method's `tangent` inverts their Jacobian.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from l1jax._linalg.krylov import as_parts
from l1jax.operators import Identity
from l1jax.problems import Problem
from l1jax.problems.stacked import Stacked
from l1jax.solvers.semismooth.point import (
    Point,
    jacobians,
    off_zero,
    split_fidelity,
    split_penalty,
)

Pair = tuple[Array, Array]  # a vector like x, and one like y


class Exact(NamedTuple):
    """A solution that has been refined."""

    method: Any  # with a `point`, `units` and `tangent`
    verified: Array
    moving: Array  # false if the solve failed, so that there is nothing to differentiate
    accuracy: Array  # that tangents aim at


def solution_of(problem: Problem, exact: Exact) -> Pair:
    """x and y."""
    point = _point(problem, exact, _root(problem, exact))
    return with_zeros(problem, point.x, exact.method.point.r), point.y


def with_zeros(problem: Problem, x: Array, r: Array) -> Array:
    """x, exactly zero where a term on x itself has a zero in the stacked residual r."""
    if not isinstance(problem, Stacked):
        return x
    start = problem.fidelity.m
    for D, _ in problem.terms:
        if isinstance(D, Identity):
            x = jnp.where(r[start : start + x.size] == 0, 0, x)
        start += D.shape[0]
    return x


def changes_in(tangents: Any) -> dict[int, Array]:
    """By position. Leaving out the arrays that do not change saves products with zeros."""
    return {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def vary(function: Callable[[Any], Any], tree: Any, changes: dict[int, Array]) -> tuple[Any, Any]:
    """`jax.jvp`, for changes of the tree's leaves at some positions."""
    leaves, structure = jax.tree.flatten(tree)

    def of_changed(changed: dict[int, Array]) -> Any:
        return function(
            jax.tree.unflatten(structure, [changed.get(k, v) for k, v in enumerate(leaves)])
        )

    return jax.jvp(of_changed, ({index: leaves[index] for index in changes},), (changes,))


def _steps(exact: Exact) -> Pair:
    units = exact.method.units
    return units.step(units.balance), units.balance


def _point(problem: Problem, exact: Exact, root: Pair) -> Point:
    tau, sigma = _steps(exact)
    parts = *split_penalty(problem, root[0], tau), *split_fidelity(problem, root[1], sigma)
    return Point(*(jnp.where(exact.moving, part, 0) for part in parts))


def _residual(problem: Problem, exact: Exact, root: Pair) -> Pair:
    x, g, r, y = _point(problem, exact, root)
    return problem.adjoint(y) - g, problem.b - problem.A @ x - r


@jax.custom_jvp
def _root(problem: Problem, exact: Exact) -> Pair:
    (tau, sigma), (x, g, r, y) = _steps(exact), exact.method.point
    return off_zero(x + tau * g), off_zero(y + sigma * r)


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(primals: tuple[Problem, Exact], tangents: Any) -> tuple[Pair, Pair]:
    (problem, exact), root = primals, _root(*primals)  # so that this rule has a derivative too
    if not (changes := changes_in(tangents[0])):
        return root, zero_from_primal(root, symbolic_zeros=True)
    rhs, unflatten = as_parts(vary(lambda p: _residual(p, exact, root), problem, changes)[1])
    tau, sigma = _steps(exact)

    def matrix(change: Array) -> Array:
        at = functools.partial(_residual, problem, exact)
        return as_parts(jax.jvp(at, (root,), (unflatten(change),))[1])[0]

    def solve(_: Any, rhs: Array) -> Array:
        dx, dg, dr, dy = _tangent(problem, exact, *unflatten(-rhs))
        return as_parts((dx + tau * dg, dy + sigma * dr))[0]

    def solve_transposed(_: Any, rhs: Array) -> Array:
        (v, s), (P, Q) = unflatten(rhs), jacobians(problem, exact.method.point, tau, sigma)
        across_v, across_s = v - P(v), s - Q(s)  # zero, unless there is curvature
        f = sigma * problem.adjoint(across_s) - v - across_v
        dx, _, _, dy = _tangent(problem, exact, f, s + across_s + problem.A @ (tau * across_v))
        return as_parts((dx - tau * across_v, -dy - sigma * across_s))[0]

    return root, unflatten(lax.custom_linear_solve(matrix, -rhs, solve, solve_transposed))


def _tangent(problem: Problem, exact: Exact, f: Array, h: Array) -> Point:
    """NaN unless it is verified. No change has no effect, so a loss can leave a trial out."""
    sound = exact.moving & exact.verified
    size = jnp.max(jnp.abs(jnp.append(f, h)))  # keeps squares in range
    f, h = (jnp.where(sound & (size != 0), v / size, 0) for v in (f, h))
    tangent, verified = exact.method.tangent(problem, f, h, exact.accuracy)
    matters = exact.moving & (size != 0)
    scale = jnp.where(sound & verified, size, jnp.nan)
    return Point(*(jnp.where(matters, scale * v, 0) for v in tangent))
