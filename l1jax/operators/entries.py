"""What solvers read from an operator besides its products: columns, and their lengths."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import noise_like, real_dtype, real_product
from l1jax.operators.base import Operator
from l1jax.operators.convolution import Convolution
from l1jax.operators.dense import Dense
from l1jax.operators.repeated import Repeated, one_signal
from l1jax.operators.sparse import Sparse

# Random products behind an estimate of each column's length. With four, one estimate in 10⁵ is
# twenty times too small.
PROBES = 4


def is_explicit(A: Operator) -> bool:
    """Whether A's entries can be read."""
    return isinstance(one_signal(A)[0], Dense | Sparse)


def column_squares(A: Operator, rows: Array | None = None) -> tuple[Array, int]:
    """The squared length of each column of diag(rows)·A, and the products spent.

    For a matrix-free A they are estimates. Joint signals must all have the same `rows`.
    """
    if isinstance(A, Repeated):
        squares, products = column_squares(A.operator, _first(rows, A.signals))
        return jnp.tile(squares, A.signals), products
    (m, n), dtype = A.shape, real_dtype(A.dtype)
    if isinstance(A, Sparse):
        values = A.values if rows is None else A.values * rows[A.rows]
        return jnp.zeros(n, dtype).at[A.columns].add(real_product(values, values)), 1
    if isinstance(A, Dense):
        values = A.matrix if rows is None else A.matrix * rows[:, None]
        return jnp.sum(real_product(values, values), 0), 1
    signs = jnp.sign(noise_like(m * PROBES, dtype)).reshape(m, PROBES)
    images = A.H @ (signs if rows is None else signs * rows[:, None])
    return jnp.mean(real_product(images, images), 1), PROBES


def row_squares(A: Operator, columns: Array | None = None) -> Array:
    """The squared length of each row of A·diag(columns), for an explicit A."""
    if isinstance(A, Repeated):
        return jnp.tile(row_squares(A.operator, _first(columns, A.signals)), A.signals)
    if isinstance(A, Sparse):
        values = A.values if columns is None else A.values * columns[A.columns]
        zeros = jnp.zeros(A.shape[0], real_dtype(A.dtype))
        return zeros.at[A.rows].add(real_product(values, values))
    assert isinstance(A, Dense)
    values = A.matrix if columns is None else A.matrix * columns
    return jnp.sum(real_product(values, values), 1)


def columns_at(A: Operator, indices: Array) -> tuple[Array, int]:
    """Distinct columns of a matrix as rows, and the products spent. Past the end they are zeros."""
    (m, n), count = A.shape, indices.size
    if isinstance(A, Repeated):
        signal, index = jnp.divmod(indices, n // A.signals)
        parts = jax.vmap(lambda one: columns_at(A.operator, one)[0], out_axes=1)(
            jnp.where(signal == jnp.arange(A.signals)[:, None], index, n)
        )
        return parts.reshape(count, m), isinstance(A.operator, Sparse)
    if isinstance(A, Dense):
        # This reads the matrix row by row. Plain indexing walks down each column, a page at a time.
        everywhere = jnp.broadcast_to(jnp.minimum(indices, n - 1), (m, count))
        part = jnp.take_along_axis(A.matrix, everywhere, 1, mode="promise_in_bounds")
        return jnp.where(indices < n, lax.optimization_barrier(part), 0).T, 0
    assert isinstance(A, Sparse)
    places = jnp.full(n, count, jnp.int32)
    places = places.at[indices].set(jnp.arange(count, dtype=jnp.int32), mode="drop")
    part = jnp.zeros((count, m), A.dtype)
    return part.at[places[A.columns], A.rows].add(A.values, mode="drop"), 1


def has_local_gram(A: Operator) -> bool:
    """Whether `gram_line` can look entries of AᴴA up, for far less than a product."""
    return isinstance(A, Convolution) and A.mode != "circular" and 4 * A.kernel.size < A.shape[1]


def gram_line(A: Operator, column: Array, others: Array) -> Array:
    """Entries `others` of AᴴA's `column`. Past the end they are zeros."""
    assert isinstance(A, Convolution)
    return jnp.where(jnp.maximum(column, others) < A.shape[1], A._gram_line(column, others), 0)


def _first(scales: Array | None, signals: int) -> Array | None:
    return None if scales is None else scales[: scales.size // signals]
