"""A network's fixed linear maps: matrices, or operators if A's rows are orthogonal."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, noise_like, real_dtype, real_product
from l1jax._linalg.products import matmul
from l1jax.operators import Diagonal, Operator
from l1jax.operators.convert import in_common_precision
from l1jax.operators.entries import is_explicit

# An operator's column lengths take a product for each row, up to this many entries in all. Beyond,
# they are estimated from that many probes.
EXACT_ENTRIES, PROBES = 2**29, 256


def stays_matrix_free(A: Operator) -> bool:
    """Whether Aᴴ is a multiple of A's pseudo-inverse, and no matrix."""
    return bool(A.row_frame) and A.complex_linear and not is_explicit(A)


def apply(matrix: Array | Operator, rows: Array) -> Array:
    """The map applied to each row."""
    if isinstance(matrix, Operator):
        return jax.vmap(matrix.__matmul__)(rows)
    return matmul(rows, matrix.T)


def product_dtype(matrix: Array | Operator, rows: Array) -> Any:
    """The type of a product. A pure transform adopts the rows' precision."""
    if not isinstance(matrix, Operator):
        return jnp.result_type(matrix, rows)
    return in_common_precision(matrix, matrix, rows)[1]


def with_decoder(A: Operator, dense: bool) -> tuple[Any, Any]:
    """A, and its pseudo-inverse W with rows scaled so that WA has a unit diagonal."""
    if dense or not stays_matrix_free(A):
        matrix = A.to_dense()
        return matrix, _dense_decoder(matrix)
    return A, Diagonal(_inverse_squares(A), unitary=False) @ A.H


def column_squares(matrix: Array | Operator) -> Array:
    """Each column's squared length."""
    if isinstance(matrix, Operator):
        return divide(1, _inverse_squares(matrix))
    return jnp.sum(real_product(matrix, matrix), 0)


def adjoint_of(matrix: Array | Operator) -> Array | Operator:
    """The conjugate transpose."""
    return matrix.H if isinstance(matrix, Operator) else matrix.conj().T


@program
def _dense_decoder(A: Array) -> Array:
    inverse = jnp.linalg.pinv(A)
    diagonal = jnp.sum(inverse * A.T, axis=1, keepdims=True).real
    return inverse * divide(1, diagonal)


@program
def _inverse_squares(A: Operator) -> Array:
    """1 over each column's squared length."""
    (m, n), real = A.shape, real_dtype(A.dtype)
    exact = m * n <= EXACT_ENTRIES or m <= PROBES
    signs = None if exact else jnp.sign(noise_like(PROBES * m, real)).reshape(PROBES, m)

    def add(index: Array, total: Array) -> Array:
        probe = jnp.arange(m) == index if signs is None else signs[index] / PROBES**0.5
        image = A.H @ probe.astype(A.dtype)
        return total + real_product(image, image)

    squares = lax.fori_loop(0, m if exact else PROBES, add, jnp.zeros(n, real))
    if not exact:  # keep only the share of their variation that is not the probes' own
        mean, noise = jnp.mean(squares), 2 * jnp.mean(squares**2) / PROBES
        squares = mean + (squares - mean) * jnp.clip(1 - divide(noise, jnp.var(squares)), 0, 1)
    return divide(1, squares)
