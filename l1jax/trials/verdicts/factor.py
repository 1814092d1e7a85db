"""Gram matrices and their inverse Cholesky factors."""

import jax.numpy as jnp
from jax import Array, lax

from l1jax import _transfer
from l1jax._numerics import is_complex, matmul

# OpenBLAS shares a triangular solve among its own threads from 1,024 entries (512 if complex).
# Those fight the threads that run other trials, which costs several times the arithmetic. So a
# CPU factors in panels under that size, up to the order where their extra operations cost more.
REAL_PANEL, COMPLEX_PANEL = 31, 22
LARGEST_IN_PANELS = 320


def gram(rows: Array) -> Array:
    """rows·rowsᴴ."""
    return matmul(rows, rows.conj().T)


def back(matrix: Array, v: Array) -> Array:
    """matrixᴴ·v, without the copy that a transpose costs."""
    return matmul(v.conj(), matrix).conj()


def inverse_factor(matrix: Array) -> Array:
    """L⁻¹, for matrix = LLᴴ. It holds NaN if the matrix is not positive definite."""
    order = len(matrix)
    panels = -(-order // (COMPLEX_PANEL if is_complex(matrix) else REAL_PANEL))
    if panels == 1 or order > LARGEST_IN_PANELS or not _transfer.on_cpu():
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
        rows = jnp.where(inside, 0, rows) - matmul(jnp.where(later, pivots, 0).conj().T, pivots)
        return lax.dynamic_update_slice_in_dim(rows, jnp.where(later, 0, pivots), start, 0)

    padded = identity.at[:order, :order].set(matrix)
    return lax.fori_loop(0, panels, eliminate, padded)[:order, :order]


def _at_once(matrix: Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
