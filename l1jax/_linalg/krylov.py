"""Iterative solvers for implicit derivatives, sparse working sets and the certificate.

Each takes a matrix whose large singular values are about 1, as a function, and gives a finite
least-squares answer if that matrix is singular. Those for symmetric ones work on tuples of arrays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, inner, norm, roundoff

Vector = TypeVar("Vector")


def conjugate_residuals(
    matrix: Callable[[Vector], Vector], rhs: Vector, tol: Any, most: Any
) -> Vector:
    """Solve with a positive semidefinite matrix, by one product an iteration.

    Conjugate gradients cost the same, but diverge when `rhs` is outside the matrix's range.
    """
    goal = tol**2 * _dot(rhs, rhs)

    def unfinished(carry: tuple[Any, ...]) -> Array:
        _, r, _, _, energy, count = carry
        return (_dot(r, r) > goal) & (energy > 0) & (count < most)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        z, r, p, image, previous, count = carry
        product = matrix(r)
        energy = _dot(r, product)
        energy = jnp.where(energy > roundoff(energy) * _dot(r, r), energy, 0)  # only null is left
        p, image = _add(r, energy / previous, p), _add(product, energy / previous, image)
        step = divide(energy, _dot(image, image))
        return _add(z, step, p), _add(r, -step, image), p, image, energy, count + 1

    zero = jax.tree.map(jnp.zeros_like, rhs)
    return lax.while_loop(unfinished, iterate, (zero, rhs, zero, zero, jnp.ones_like(goal), 0))[0]


def least_squares(
    matrix: Callable[[Vector], Vector], rhs: Vector, tol: Any, most: Any, transposed: Any = None
) -> Vector:
    """The pseudo-inverse times `rhs`, by CGLS. Without `transposed`, the matrix is symmetric."""
    goal = tol**2 * _dot(rhs, rhs)

    def unfinished(carry: tuple[Any, ...]) -> Array:
        _, r, _, slope, count = carry
        return (_dot(r, r) > goal) & (slope > 0) & (count < most)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        z, r, p, previous, count = carry
        descent = (transposed or matrix)(r)
        slope = _dot(descent, descent)
        slope = jnp.where(slope > tol**2 * _dot(r, r), slope, 0)  # r is orthogonal to the range
        p = _add(descent, slope / previous, p)
        image = matrix(p)
        # Equal to slope/‖image‖² in exact arithmetic, but this form never increases ‖r‖.
        step = jnp.where(slope > 0, divide(_dot(descent, p), _dot(image, image)), 0)
        return _add(z, step, p), _add(r, -step, image), p, slope, count + 1

    zero = jax.tree.map(jnp.zeros_like, rhs)
    return lax.while_loop(unfinished, iterate, (zero, rhs, zero, jnp.ones_like(goal), 0))[0]


class _Bidiagonal(NamedTuple):
    """LSQR's vectors and scalars, named as by Paige and Saunders."""

    x: Array
    u: Array
    v: Array
    w: Array
    alpha: Array
    rho_bar: Array
    phi_bar: Array  # the norm of the residual
    residual: Array  # its direction
    steps: Array


def minimum_norm(
    matrix: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    rhs: Array,
    like: Array,
    *,
    cutoff: float,
    accuracy: Any,
    longest: Any,
    most: Any,
    lengths: Any = 1.0,
) -> tuple[Array, Array, Array]:
    """The shortest x with Mx = rhs, by LSQR (Paige and Saunders, 1982); if it was found; the steps.

    M's rows have these `lengths`. A combination of them that is under `cutoff` times the size of
    its terms counts as zero. Along the others x is found to `accuracy`, so a small residual alone
    does not end the iteration. It gives up after `most` steps of two products, or when ‖x‖, which
    only grows, passes `longest`. x has the type of `like`.
    """

    def solved(s: _Bidiagonal) -> Array:
        # The left side is ‖Mᴴr‖/‖r‖.
        only_null_left = jnp.abs(s.rho_bar) <= cutoff * norm(lengths * s.residual)
        return (s.phi_bar <= cutoff * accuracy) | ((s.steps > 0) & only_null_left)

    def unfinished(s: _Bidiagonal) -> Array:
        return ~solved(s) & (s.steps < most) & (norm(s.x) <= longest)

    def iterate(s: _Bidiagonal) -> _Bidiagonal:
        # With v = 0, the first step only starts the bidiagonalisation.
        first = s.steps == 0
        u, beta = _unit(matrix(s.v) - s.alpha * s.u)
        v, alpha = _unit(adjoint(u) - beta * s.v)
        rho = jnp.hypot(s.rho_bar, beta)
        cosine, sine = jnp.where(first, -1, divide(s.rho_bar, rho)), divide(beta, rho)
        return _Bidiagonal(
            x=s.x + divide(cosine * s.phi_bar, rho) * s.w,
            u=u,
            v=v,
            w=v - divide(sine * alpha, rho) * s.w,
            alpha=alpha,
            rho_bar=-cosine * alpha,
            phi_bar=sine * s.phi_bar,
            residual=jnp.where(first, u, sine * s.residual - cosine * u),
            steps=s.steps + 1,
        )

    zero, size = jnp.zeros_like(like), norm(rhs)
    one = jnp.ones_like(size)
    start = _Bidiagonal(zero, -rhs, zero, zero, one, 0 * one, size, rhs, jnp.int32(0))
    end = lax.while_loop(unfinished, iterate, start)
    return end.x, solved(end), end.steps


def _unit(v: Array) -> tuple[Array, Array]:
    size = norm(v)
    return v * divide(1, size), size


def _dot(u: Any, v: Any) -> Any:
    return sum(jax.tree.leaves(jax.tree.map(inner, u, v)))


def _add(u: Vector, scale: Array, v: Vector) -> Vector:
    return jax.tree.map(lambda a, b: a + scale * b, u, v)
