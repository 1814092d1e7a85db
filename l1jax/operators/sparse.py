"""A sparse matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import IN_BOUNDS
from l1jax._pytree import leaf, static
from l1jax.operators.base import Operator

# If runs of equal indices are that long on average, each sum is taken in this many parts.
PARTS, LONG_RUN = 4, 8


class Sparse(Operator):
    """A SciPy sparse matrix or array of any format, or a JAX `BCOO` or `BCSR` matrix.

    The entries are leaves, so another matrix of that format and as many entries does not recompile.
    """

    values: Array = leaf(1)
    rows: Array = leaf(1)
    columns: Array = leaf(1)
    # The entries' positions sorted by column, and where each column starts; None if not yet known.
    by_column: tuple[Array, Array] | None = leaf(1)
    size: tuple[int, int] = static()
    column_major: bool = static()  # whether neighbouring entries share a column, or else a row

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix):
            raise TypeError(
                f"Sparse takes a SciPy or JAX sparse matrix, not {type(matrix).__name__}. "
                "Use Dense for an array."
            )
        if len(matrix.shape) != 2 or 0 in matrix.shape:
            raise ValueError(f"A must be a matrix that is not empty; its shape is {matrix.shape}.")
        if hasattr(matrix, "tocoo"):
            entries = matrix.tocoo(copy=False)
            values, rows, columns = entries.data, entries.row, entries.col
        else:
            entries = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
            if entries.n_batch or entries.n_dense:
                entries = entries.update_layout(n_batch=0, n_dense=0, on_inefficient=None)
            rows, columns = entries.indices.T
            stored = (rows < matrix.shape[0]) & (columns < matrix.shape[1])  # the rest is padding
            values, rows, columns = (jnp.where(stored, a, 0) for a in (entries.data, rows, columns))
        self._set(
            values=_inputs.finite_array(values, "A"),
            rows=_inputs.to_device(rows, np.int32),
            columns=_inputs.to_device(columns, np.int32),
            by_column=None if _inputs.is_traced(columns) else _by_column(matrix, columns),
            size=tuple(map(int, matrix.shape)),
            column_major=getattr(matrix, "format", None) == "csc",
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def forward(self, x: Array) -> Array:
        terms = self.values * x.at[self.columns].get(**IN_BOUNDS)
        return _sums(terms, self.rows, self.size[0], in_runs=not self.column_major)

    def adjoint(self, y: Array) -> Array:
        terms = self.values.conj() * y.at[self.rows].get(**IN_BOUNDS)
        return _sums(terms, self.columns, self.size[1], in_runs=self.column_major)

    def _data(self) -> list[Any]:
        return [self.values]

    def _matrix(self) -> Array:
        return jnp.zeros(self.size, self.dtype).at[self.rows, self.columns].add(self.values)


def _sums(terms: Array, indices: Array, size: int, in_runs: bool) -> Array:
    """The sum for each index. In a run of equal indices, each addition would wait for the last."""
    if not in_runs or terms.size < LONG_RUN * size:
        return jnp.zeros(size, terms.dtype).at[indices].add(terms, **IN_BOUNDS)
    places = indices + size * (jnp.arange(terms.size, dtype=jnp.int32) & (PARTS - 1))
    parts = _sums(terms, places, PARTS * size, in_runs=False).reshape(PARTS, size)
    return sum(parts[1:], parts[0])


def _by_column(matrix: Any, columns: Any) -> tuple[Array, Array]:
    order = np.arange(columns.size, dtype=np.int32)
    if getattr(matrix, "format", None) != "csc":
        from scipy.sparse import csr_array  # slow to import

        # The positions as one long row, which SciPy sorts by column in linear time.
        row = order, np.asarray(columns), np.array([0, order.size], np.int32)
        matrix = csr_array(row, (1, matrix.shape[1])).tocsc()
        order = matrix.data
    return _inputs.to_device(order, np.int32), _inputs.to_device(matrix.indptr, np.int32)


def is_sparse(matrix: Any) -> bool:
    """Whether this is one of the sparse types that `Sparse` reads."""
    return any(hasattr(matrix, name) for name in ("tocoo", "to_bcoo", "update_layout"))
