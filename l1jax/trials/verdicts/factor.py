"""Gram matrices and their inverse Cholesky factors."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from l1jax._linalg.cholesky import cholesky, whiten
from l1jax._linalg.products import matmul


def gram(rows: Array) -> Array:
    """rows·rowsᴴ."""
    return matmul(rows, rows.conj().T)


def back(matrix: Array, v: Array) -> Array:
    """matrixᴴ·v, without the copy that a transpose costs."""
    return matmul(v.conj(), matrix).conj()


def inverse_factor(matrix: Array) -> Array:
    """L⁻¹, for matrix = LLᴴ. NaN if it is not positive definite."""
    return whiten(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))[1]


def solver(matrix: Array) -> Callable[[Array], Array]:
    """r ↦ matrix⁻¹·r, for a real one."""
    factor = cholesky(matrix)
    return lambda r: solve_triangular(factor, solve_triangular(factor, r, lower=True), 1, True)
