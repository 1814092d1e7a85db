"""Least squares on a support, with the derivative of the exact fit."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, roundoff
from l1jax._linalg.krylov import conjugate_residuals
from l1jax.problems import Problem
from l1jax.solvers.refit import STEPS_PER_COLUMN, least_squares


def fit(problem: Problem, support: Array, start: Array, scales: Array) -> tuple[Array, Array]:
    """The least-squares x on a support that is nearest to `start`, and the products spent.

    LSQR needs only products, so the support may have any size. `scales` make A's columns about 1
    long: one number for all of them, or one for each. Nearness is in those units.
    """
    eps, most = roundoff(problem.b), STEPS_PER_COLUMN * jnp.sum(support)
    scales = jnp.where(support, lax.stop_gradient(scales), 0)

    def residual(v: Array) -> Array:
        return problem.b - problem.A @ (scales * v)

    def gradient(v: Array) -> Array:
        return -scales * problem.adjoint(residual(v))

    def solve(_: Any, v: Array) -> tuple[Array, Array]:
        change, steps = least_squares(problem, scales, residual(v), most)
        return v + change, steps.astype(scales.dtype)

    def solve_normal(matrix: Callable[[Array], Array], rhs: Array) -> Array:
        def iterate(matrix: Callable[[Array], Array], rhs: Array) -> Array:
            return conjugate_residuals(matrix, jnp.where(support, rhs, 0), 4 * eps, most)

        return lax.custom_linear_solve(matrix, rhs, iterate, iterate)

    start = start * divide(1, scales)
    v, steps = lax.custom_root(gradient, start, solve, solve_normal, has_aux=True)
    return scales * v, 2 * lax.stop_gradient(steps).astype(jnp.int32) + 1
