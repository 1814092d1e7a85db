"""Gram matrices, and Cholesky factors of ones that may be singular or badly scaled."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from l1jax._linalg.arithmetic import einsum, roundoff

SLAB_ROWS = 1024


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


def factorise(gram: Array) -> Cholesky:
    """The factor, regularised no more than it takes to succeed."""
    diagonal = lax.slice(gram.ravel(), (0,), (gram.size,), (len(gram) + 1,)).real  # no gather
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    on_diagonal = jnp.eye(len(gram), dtype=bool)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = carry[1]
        shifted = jnp.where(on_diagonal, 1 + shift, scale[:, None] * gram * scale)
        return lax.linalg.cholesky(shifted, symmetrize_input=False), 30 * shift

    first = (jnp.full_like(gram, jnp.nan), jnp.asarray(8 * roundoff(gram), scale.dtype))
    factor, _ = lax.while_loop(lambda c: jnp.isnan(c[0][-1, -1]) & (c[1] < 1), attempt, first)
    return Cholesky(factor, scale)
