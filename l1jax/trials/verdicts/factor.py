"""Gram matrices and their inverse Cholesky factors."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from l1jax._compile import device
from l1jax._linalg.arithmetic import is_complex, matmul

# OpenBLAS shares a triangular solve among its own threads from 1,024 entries (512 if complex).
# Those fight the threads that run other trials, which costs several times the arithmetic. So a
# CPU factors in panels under that size, up to the order where their extra operations cost more.
REAL_PANEL, COMPLEX_PANEL = 31, 22
LARGEST_IN_PANELS = 320
# It shares out a Cholesky factorisation from this order.
THREADED_FROM = 128


def gram(rows: Array) -> Array:
    """rows·rowsᴴ."""
    return matmul(rows, rows.conj().T)


def back(matrix: Array, v: Array) -> Array:
    """matrixᴴ·v, without the copy that a transpose costs."""
    return matmul(v.conj(), matrix).conj()


def inverse_factor(matrix: Array, wanted: Array | None = None) -> Array:
    """L⁻¹, for matrix = LLᴴ, or its first `wanted` rows. NaN if it is not positive definite."""
    order = len(matrix)
    panels = -(-order // (COMPLEX_PANEL if is_complex(matrix) else REAL_PANEL))
    if panels == 1 or order > LARGEST_IN_PANELS or not device.describe().host:
        return _at_once(matrix)
    width = -(-order // panels)
    size = width * panels
    identity = jnp.eye(size, dtype=matrix.dtype)

    def eliminate(panel: Array, rows: Array) -> Array:
        """Block elimination of [matrix, I], where L⁻¹ takes over each column that is cleared."""
        start, column = panel * width, jnp.arange(size)
        later = column >= start + width
        inside = (column >= start) & ~later
        pivots = lax.dynamic_slice_in_dim(rows, start, width)
        block = _at_once(lax.dynamic_slice_in_dim(pivots, start, width, 1))
        ones = lax.dynamic_slice_in_dim(identity, start, width)
        pivots = matmul(block, jnp.where(inside, ones, pivots))
        left = jnp.where(later, pivots, 0).conj() - ones
        return jnp.where(inside[:, None] | inside, 0, rows) - matmul(left.T, pivots)

    padded = identity.at[:order, :order].set(matrix)
    panels = panels if wanted is None else jnp.minimum(-(-wanted // width), panels)  # type: ignore[assignment]
    return jnp.tril(lax.fori_loop(0, panels, eliminate, padded)[:order, :order])


def solver(matrix: Array) -> Callable[[Array], Array]:
    """r ↦ matrix⁻¹·r, for a real one."""
    if len(matrix) >= THREADED_FROM:
        inverse = inverse_factor(matrix)
        return lambda r: back(inverse, matmul(inverse, r))
    factor = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return lambda r: solve_triangular(factor, solve_triangular(factor, r, lower=True), 1, True)


def _at_once(matrix: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
