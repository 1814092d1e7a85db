"""Replaces a matrix by one with the same null space and orthonormal rows."""

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import (
    divide,
    is_complex,
    modulus,
    norm,
    real_product,
    roundoff,
    run_if,
)
from l1jax._linalg.products import matmul
from l1jax._linalg.svd import svd
from l1jax.trials.verdicts.factor import gram, inverse_factor
from l1jax.trials.verdicts.proofs import ROUNDING

# A Cholesky factor of AAᴴ leaves rows that miss orthonormality by up to eps·‖(AAᴴ)⁻¹‖. Past this
# much, an SVD is worth its twentyfold cost.
MOST_SKEW = 0.01


def row_sizes(A: Array) -> Array:
    """The largest real or imaginary part in each row."""
    return jnp.max(jnp.maximum(abs(A.real), abs(A.imag)) if is_complex(A) else abs(A), axis=1)


def unit_rows(A: Array) -> Array:
    """A with each row at length 1, or zero."""
    A = A * lax.optimization_barrier(divide(1, row_sizes(A)))[:, None]
    return A * lax.optimization_barrier(divide(1, _lengths(A, axis=1)))[:, None]


def whiten(A: Array, thorough: bool) -> tuple[Array, Array]:
    """Q = WA, whose rows are nearly orthonormal or zero, and a bound on its rounding error.

    A has `unit_rows`. Those that depend on the others, to within rounding in every column, become
    zero. The error grows with the condition number of the rest, and is infinite if the rank is
    unclear. Unless it is `thorough`, it is also infinite where a Cholesky factor will not do.
    """
    (m, n), eps = A.shape, roundoff(A)

    def by_svd(_: object) -> tuple[Array, Array]:
        U, values, _ = svd(A)
        noise = ROUNDING * eps * max(m, n) ** 0.5
        kept = values > noise * values[0]
        U = U * kept
        # A tiny column is lost in the SVD's rounding, but may still raise the rank.
        lost = jnp.max(modulus(A - matmul(U, matmul(U.conj().T, A))), axis=0)
        clear = jnp.all(kept) | jnp.all(lost <= 8 * noise * _lengths(A, axis=0))
        W = U.conj().T * divide(1, values * kept)[:, None]
        return W, jnp.where(clear, norm(W), jnp.inf)

    if m > n:
        W, size = by_svd(None)
    else:
        products = gram(A)
        used = products.diagonal() != 0  # rows of zeros, such as padding, need no SVD
        W = inverse_factor(products + jnp.diag(~used)) * used
        skewed = ~(eps * norm(W) ** 2 < MOST_SKEW)
        size = jnp.where(skewed, jnp.inf, norm(W))
        if thorough:
            W, size = run_if(skewed, by_svd, (W, size))
    error = ROUNDING * eps * jnp.maximum(size, 1)
    return matmul(W, A), jnp.where(error < MOST_SKEW, error, jnp.inf)


def _lengths(A: Array, axis: int) -> Array:
    return jnp.sqrt(jnp.sum(real_product(A, A), axis=axis))
