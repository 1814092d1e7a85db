"""Reads an operator's nonzero entries on the host, for a factorisation to plan by."""

from typing import Any

import numpy as np
from jax import lax

from l1jax import _inputs
from l1jax._pytree import batch_shape
from l1jax.operators.algebra import Adjoint, Product, Scaled, Sum
from l1jax.operators.base import Operator
from l1jax.operators.convolution import Convolution
from l1jax.operators.dense import Dense
from l1jax.operators.diagonal import Diagonal, Identity
from l1jax.operators.difference import Difference
from l1jax.operators.repeated import Repeated
from l1jax.operators.sampling import Sampling
from l1jax.operators.sparse import Sparse
from l1jax.operators.stack import VStack

# A product costs as much for one stored entry as for this many of a dense matrix, once that has
# more entries than those.
SPARSE_COST, SMALL = 50, 2**16


def sparse_if_cheaper(A: Operator) -> Operator:
    """A large matrix that is mostly zeros as a `Sparse` one, unless it may be differentiated."""
    if not isinstance(A, Dense) or A.frame or _inputs.is_traced(A) or A.matrix.size <= SMALL:
        return A
    matrix = nonzeros(A, A.shape[1] // SPARSE_COST)
    return A if matrix is None or not matrix.nnz else Sparse(matrix)


def nonzeros(A: Operator, per_row: int) -> Any:
    """A as a SciPy CSR array, if it is concrete, no stack, and has about that few entries a row."""
    if _inputs.is_traced(A):  # outside `jit`, this leaves the values of a differentiated operator
        A = lax.stop_gradient(A)
    if _inputs.is_traced(A) or batch_shape(A) or (matrix := _read(A, per_row)) is None:
        return None
    matrix = matrix.tocsr(copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix if matrix.nnz <= per_row * A.shape[0] else None


def _read(A: Operator, per_row: int) -> Any:
    from scipy import sparse  # slow to import

    m, n = A.shape
    if isinstance(A, Sparse):
        return sparse.coo_array(
            (np.array(A.values), (np.array(A.rows), np.array(A.columns))), (m, n)
        )
    if isinstance(A, Dense):
        matrix = np.asarray(A.matrix)
        if np.count_nonzero(mask := matrix != 0) > per_row * m:
            return None
        places = np.flatnonzero(mask)
        return sparse.coo_array((matrix.flat[places], divmod(places, n)), (m, n))
    if isinstance(A, Identity | Diagonal):
        return sparse.diags_array(np.asarray(getattr(A, "values", np.ones(n))))
    if isinstance(A, Sampling):
        return sparse.eye_array(n, format="csr")[np.asarray(A.rows)]
    if isinstance(A, Difference):
        stencil = np.diff(np.eye(A.order + 1), A.order, axis=0)[0]
        return sparse.diags_array(list(stencil), offsets=range(stencil.size), shape=(m, n))
    if isinstance(A, Convolution) and len(A.signal_shape) == 1 and A.kernel.size <= per_row:
        rows, taps = np.indices((m, A.kernel.size))
        columns = rows + taps - A._widths()[0][0]
        columns %= n if A.mode == "circular" else m + n + A.kernel.size
        inside, values = columns < n, np.asarray(A.kernel)[::-1][taps]
        return sparse.coo_array((values[inside], (rows[inside], columns[inside])), (m, n))
    if not isinstance(A, Scaled | Adjoint | Repeated | Product | Sum | VStack):
        return None
    parts = [_read(part, per_row) for part in A.parts()]
    if any(part is None for part in parts):
        return None
    if isinstance(A, Scaled):
        return np.asarray(A.scale).item() * parts[0]
    if isinstance(A, Adjoint):
        return parts[0].T.conj()
    if isinstance(A, Repeated):
        return sparse.block_diag(parts * A.signals)
    if isinstance(A, VStack):
        return sparse.vstack(parts)
    return parts[0] @ parts[1] if isinstance(A, Product) else parts[0] + parts[1]
