"""Iterative solvers for implicit derivatives, sparse working sets and the certificate.

Each takes a matrix whose large singular values are about 1, as a function, and gives a finite
least-squares answer if that matrix is singular. Those for symmetric ones work on tuples of arrays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from l1jax._linalg.arithmetic import divide, inner, is_complex, norm, roundoff
from l1jax._linalg.products import matmul

Vector = TypeVar("Vector")

# A direction is in the null space if its Rayleigh quotient is under this many roundings.
NULL = 16
# An eigenvalue under this is small.
USUAL = 0.1
# The power of the roundoff to which recurrences keep a residual true.
FINEST = 0.7


class Ending(NamedTuple):
    """How a solve ended."""

    ended: Array  # before its steps ran out
    regular: Array  # or else only the null space was left
    easy: Array  # it met no small eigenvalue, so its residual bounds its error
    left: Array  # the residual, preconditioned


def conjugate_residuals(matrix: Callable[[Array], Array], rhs: Array, tol: Any, most: Any) -> Array:
    """Solve with a positive semidefinite matrix, by one product an iteration."""
    enough = tol * norm(rhs)
    return preconditioned_residuals(lambda v: v, lambda v: matrix(v) - v, rhs, 0, enough, most)[0]


def preconditioned_residuals(
    precondition: Callable[[Array], Array],
    rest: Callable[[Array], Array],
    rhs: Array,
    forcing: Any,
    enough: Any,
    most: Any,
) -> tuple[Array, Ending]:
    """Solve with the positive semidefinite matrix M⁻¹ + `rest`, where `precondition` applies M.

    M may be singular, and then holds the answer to its range. The residual, in M's norm, is reduced
    to `forcing` times its size or to `enough`; and further if it shows small eigenvalues, which
    magnify it. Conjugate gradients cost the same, but diverge when `rhs` is outside the range.
    """

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        d, r, p, image, size, previous, least, count = carry
        z = precondition(r)
        product = r + rest(z)
        energy = dot(z, product)
        least = jnp.minimum(least, divide(energy, size) / USUAL)
        energy = jnp.where(energy > NULL * roundoff(energy) * size, energy, 0)
        p, image = _add((z, product), energy / previous, (p, image))
        step = divide(energy, dot(image, precondition(image)))
        r -= step * image
        return d + step * p, r, p, image, dot(r, precondition(r)), energy, least, count + 1

    def unfinished(carry: tuple[Any, ...]) -> Array:
        *_, size, energy, least, count = carry
        share = jnp.maximum(forcing * least, jnp.sign(forcing) * roundoff(least) ** FINEST)
        return (size > jnp.maximum(share**2 * start, enough**2)) & (energy > 0) & (count < most)

    start, zero = dot(rhs, precondition(rhs)), jnp.zeros_like(rhs)
    first = zero, rhs, zero, zero, start, jnp.ones_like(start), jnp.ones_like(start), 0
    d, r, *_, energy, least, count = lax.while_loop(unfinished, iterate, first)
    return d, Ending(count < most, energy > 0, least == 1, precondition(r))


def dot(u: Array, v: Array) -> Array:
    """`inner` as a product, which XLA compiles to one kernel where it would split a sum."""
    return matmul(u.conj(), v).real


def as_parts(tree: Vector) -> tuple[Array, Callable[[Array], Vector]]:
    """Its real and imaginary parts laid end to end, on which a Hermitian map is a symmetric one.

    Also the function that puts them together again.
    """
    leaves, structure = jax.tree.flatten(tree)
    flat, unravel = ravel_pytree([(v.real, v.imag) if is_complex(v) else (v,) for v in leaves])
    return flat, lambda flat: jax.tree.unflatten(
        structure, [lax.complex(*part) if len(part) == 2 else part[0] for part in unravel(flat)]
    )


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
