"""Iterative solvers for the symmetric systems of implicit derivatives and sparse working sets.

Each takes a matrix whose large eigenvalues are about 1, as a function on a tuple of arrays, and
gives a finite least-squares answer if that matrix is singular.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import divide, inner, roundoff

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


def least_squares(matrix: Callable[[Vector], Vector], rhs: Vector, tol: Any, most: Any) -> Vector:
    """A symmetric matrix's pseudo-inverse times `rhs`, by CGLS: two products an iteration."""
    goal = tol**2 * _dot(rhs, rhs)

    def unfinished(carry: tuple[Any, ...]) -> Array:
        _, r, _, slope, count = carry
        return (_dot(r, r) > goal) & (slope > 0) & (count < most)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        z, r, p, previous, count = carry
        descent = matrix(r)
        slope = _dot(descent, descent)
        slope = jnp.where(slope > tol**2 * _dot(r, r), slope, 0)  # r is orthogonal to the range
        p = _add(descent, slope / previous, p)
        image = matrix(p)
        # Equal to slope/‖image‖² in exact arithmetic, but this form never increases ‖r‖.
        step = jnp.where(slope > 0, divide(_dot(descent, p), _dot(image, image)), 0)
        return _add(z, step, p), _add(r, -step, image), p, slope, count + 1

    zero = jax.tree.map(jnp.zeros_like, rhs)
    return lax.while_loop(unfinished, iterate, (zero, rhs, zero, jnp.ones_like(goal), 0))[0]


def _dot(u: Any, v: Any) -> Any:
    return sum(jax.tree.leaves(jax.tree.map(inner, u, v)))


def _add(u: Vector, scale: Array, v: Vector) -> Vector:
    return jax.tree.map(lambda a, b: a + scale * b, u, v)
