"""Gram matrices, and Cholesky factors of ones that may be singular or badly scaled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from l1jax._compile import device
from l1jax._linalg import tiled
from l1jax._linalg.arithmetic import roundoff
from l1jax._linalg.products import einsum, matmul

SLAB_ROWS = 1024
# On a busy machine LAPACK's threads wait for each other. Up to this size, that outlasts the work.
LONG_SIZE = 1500
MOST_PASSES = 4


class Cholesky(NamedTuple):
    """L and s with LLᴴ ≈ diag(s)·gram·diag(s)."""

    factor: Array
    scale: Array

    def solve(self, rhs: Array) -> Array:
        """gram⁻¹·rhs."""
        return self.scale * cho_solve((self.factor.astype(rhs.dtype), True), self.scale * rhs)


def gram_of(*blocks: Array) -> Array:
    """AᴴA for the A that has these blocks side by side.

    It goes by slabs of rows, whose transposes stay in the cache. XLA would copy all of A. Of the
    four quarters, one is the adjoint of another.
    """
    m, rows = len(blocks[0]), min(len(blocks[0]), SLAB_ROWS)

    def quarters(start: Array | int, count: int) -> list[Array]:
        parts = [lax.dynamic_slice_in_dim(block, start, count).T for block in blocks]
        u, v = lax.optimization_barrier(jnp.array_split(jnp.concatenate(parts), 2))
        return [einsum("im,jm->ij", p.conj(), q) for p, q in ((u, u), (u, v), (v, v))]

    def add(slab: Array, sums: list[Array]) -> list[Array]:
        return list(map(jnp.add, sums, quarters(slab * rows, rows)))

    uu, uv, vv = lax.fori_loop(0, m // rows, add, quarters(m - m % rows, m % rows))
    return jnp.block([[uu, uv], [uv.T.conj(), vv]])


def cholesky(gram: Array) -> Array:
    """The lower triangular L with LLᴴ = gram, or NaN if there is none."""
    return whiten(gram, gram[:, :0])[0]


def whiten(gram: Array, matrix: Array) -> tuple[Array, Array]:
    """That L, and L⁻¹·matrix. If gram = matrix·matrixᴴ, the new rows are orthonormal."""
    threaded = len(gram) > tiled.serial_size(gram) or matrix.size
    if device.in_callers_program() and threaded and len(gram) <= LONG_SIZE:
        return tiled.whiten(gram, matrix)
    # LAPACK goes by columns, so the adjoint of a Hermitian matrix saves it a copy.
    factor = lax.linalg.cholesky(gram.T.conj(), symmetrize_input=False)
    return factor, solve_triangular(factor, matrix, lower=True) if matrix.size else matrix


def factorise(gram: Array) -> Cholesky:
    """The factor, regularised no more than it takes to succeed."""
    return _regularised(gram, gram[:, :0])[0]


def orthonormalise(matrix: Array) -> tuple[Array, Array]:
    """A lower triangular L, and Q with nearly orthonormal rows, for which LQ = matrix.

    It whitens the rows until their Gram matrix is well conditioned (shifted Cholesky QR). So unlike
    one Cholesky factor, L is accurate up to a condition number of 1/roundoff.
    """

    def again(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        product, rows, _, passes = carry
        (factor, scale), rows = _regularised(matmul(rows, rows.T.conj()), rows)
        poor = jnp.min(_diagonal(factor)) ** 4 < roundoff(factor)
        return matmul(product, factor / scale[:, None]), rows, poor, passes + 1

    unit = jnp.eye(len(matrix), dtype=matrix.dtype)
    first: tuple[Array, ...] = unit, matrix, jnp.array(True), jnp.int32(0)
    product, rows, *_ = lax.while_loop(lambda c: c[2] & (c[3] < MOST_PASSES), again, first)
    return product, rows


def _regularised(gram: Array, matrix: Array) -> tuple[Cholesky, Array]:
    diagonal = _diagonal(gram)
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    on_diagonal = jnp.eye(len(gram), dtype=bool)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shifted = jnp.where(on_diagonal, 1 + carry[2], scale[:, None] * gram * scale)
        return *whiten(shifted, scale[:, None] * matrix), 30 * carry[2]

    first = jnp.full_like(gram, jnp.nan), matrix, jnp.asarray(8 * roundoff(gram), scale.dtype)
    factor, rows, _ = lax.while_loop(lambda c: jnp.isnan(c[0][-1, -1]) & (c[2] < 1), attempt, first)
    return Cholesky(factor, scale), rows


def _diagonal(matrix: Array) -> Array:
    """Its real part, by a slice, which unlike a gather needs no kernel of its own."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,)).real
