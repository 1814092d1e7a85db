"""Gram matrices and their inverse Cholesky factors."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from l1jax._linalg.arithmetic import matmul


def gram(rows: Array) -> Array:
    """rows·rowsᴴ."""
    return matmul(rows, rows.conj().T)


def back(matrix: Array, v: Array) -> Array:
    """matrixᴴ·v, without the copy that a transpose costs."""
    return matmul(v.conj(), matrix).conj()


def inverse_factor(matrix: Array) -> Array:
    """L⁻¹, for matrix = LLᴴ. NaN if it is not positive definite."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


def solver(matrix: Array) -> Callable[[Array], Array]:
    """r ↦ matrix⁻¹·r, for a real one."""
    factor = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return lambda r: solve_triangular(factor, solve_triangular(factor, r, lower=True), 1, True)
