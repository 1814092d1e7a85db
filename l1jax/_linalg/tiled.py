"""Cholesky factors by small products, and LAPACK calls that start no thread.

The upper factor is a grid of square tiles, of which only those in use are computed.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from l1jax._linalg.arithmetic import IN_BOUNDS, is_complex
from l1jax._linalg.products import matmul

# OpenBLAS starts threads to factor a real matrix larger than this, or a complex one half as large.
SERIAL_SIZE = 126


def serial_size(gram: Array) -> int:
    """The most rows that LAPACK factors on one thread."""
    return SERIAL_SIZE // (2 if is_complex(gram) else 1)


def whiten(gram: Array, matrix: Array) -> tuple[Array, Array]:
    """The lower triangular L with LLᴴ = gram, and L⁻¹·matrix."""
    n, (count, size) = len(gram), _grid(gram)
    spare = count * size - n
    padded = jnp.pad(gram, (0, spare)) + jnp.diag(jnp.arange(n + spare) >= n)
    given = jnp.hstack([padded, jnp.pad(matrix, ((0, spare), (0, -matrix.shape[1] % size)))])
    tiles = given.reshape(count, size, -1, size).swapaxes(1, 2)
    tiles = _factor(lambda tiles, i, j: tiles[i, j], tiles, count, tiles.shape[1])
    done = tiles.swapaxes(1, 2).reshape(given.shape)
    return jnp.tril(done[:n, :n].T.conj()), done[:n, n + spare :][:, : matrix.shape[1]]


def solve_submatrix(matrix: Array, order: Array, used: Array, ridge: Array, rhs: Array) -> Array:
    """(matrix + ridge·I)⁻¹·rhs on the first `used` indices of `order`, and zero elsewhere.

    The matrix is real. The time depends on `used`, and hardly on the size of the whole.
    """
    count, size = _grid(matrix)
    order = jnp.pad(order, (0, count * size - order.size)).reshape(count, size)
    live, rows = jnp.arange(order.size).reshape(order.shape) < used, -(-used // size)

    def given(_: Array, i: Array, j: Array) -> Array:
        tile = matrix.at[order[i][:, None], order[j]].get(**IN_BOUNDS)
        shift = jnp.where(i == j, jnp.where(live[i], ridge, 1), 0)
        return jnp.where(live[i][:, None] & live[j], tile, 0) + jnp.diag(shift)

    tiles = _factor(given, jnp.zeros((count, count, size, size), matrix.dtype), rows, rows)

    def forward(i: Array, y: Array) -> Array:
        left = lax.fori_loop(0, i, lambda k, left: left - matmul(y[k], tiles[k, i]), y[i])
        return y.at[i].set(solve_triangular(tiles[i, i], left, trans="T"))

    def backward(step: Array, x: Array) -> Array:
        i = rows - 1 - step
        left = lax.fori_loop(i + 1, rows, lambda j, left: left - matmul(tiles[i, j], x[j]), x[i])
        return x.at[i].set(solve_triangular(tiles[i, i], left))

    y = lax.fori_loop(0, rows, forward, jnp.where(live, rhs[order], 0))
    return jnp.zeros_like(rhs).at[order].add(lax.fori_loop(0, rows, backward, y))


def _grid(gram: Array) -> tuple[int, int]:
    """The number of tiles along a side, and their size."""
    count = -(-2 * len(gram) // serial_size(gram))
    return count, -(-len(gram) // count)


def _factor(
    given: Callable[[Array, Array, Array], Array],
    tiles: Array,
    rows: Array | int,
    columns: Array | int,
) -> Array:
    """`tiles`, with the factor of the matrix that has `given(tiles, i, j)` in row i, column j."""
    size = tiles.shape[-1]
    unit = jnp.eye(size, dtype=tiles.dtype)

    def reduced(tiles: Array, i: Array, j: Array) -> Array:
        def subtract(k: Array, tile: Array) -> Array:
            return tile - matmul(tiles[k, i].T.conj(), tiles[k, j])

        return lax.fori_loop(0, i, subtract, given(tiles, i, j))

    def row(i: Array, tiles: Array) -> Array:
        # The factor of this matrix holds the tile's own factor, and under it that one's inverse.
        huge = np.finfo(tiles.dtype).max ** 0.9
        both = jnp.block([[reduced(tiles, i, i), unit], [unit, huge * unit]])
        both = lax.linalg.cholesky(both, symmetrize_input=False)
        factor, inverse = both[:size, :size], both[size:, :size].T.conj()

        def solve(j: Array, tiles: Array) -> Array:
            found = matmul(inverse, tile := reduced(tiles, i, j))
            # This correction makes it as accurate as a triangular solve.
            found += matmul(inverse, tile - matmul(factor, found))
            return tiles.at[i, j].set(found)

        return lax.fori_loop(i + 1, columns, solve, tiles.at[i, i].set(factor.T.conj()))

    return lax.fori_loop(0, rows, row, tiles)
