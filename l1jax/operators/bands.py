"""Recognises operators whose rows each reach a few consecutive entries, and reads those rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._pytree import Pytree, leaf, static
from l1jax.operators.algebra import Product, Scaled
from l1jax.operators.base import Operator
from l1jax.operators.convolution import Convolution
from l1jax.operators.dense import Dense
from l1jax.operators.difference import Difference
from l1jax.operators.gradient import Gradient
from l1jax.operators.sampling import Sampling
from l1jax.operators.sparse import Sparse
from l1jax.operators.sparsity import nonzeros

# A banded factorisation is written out for its width, so it compiles and runs in width² time.
WIDEST = 12
# The place of an empty row.
NOWHERE = 2**30


class Band(Pytree):
    """Row i is zero outside `width` columns, from `offset` + `places[i]` on.

    No two rows have the same place. With no `places`, row i's is i.
    """

    places: Array | None = leaf(1)
    offset: int = static()
    width: int = static()

    def by_column(self, rows: Array, lead: int, n: int) -> Array:
        """Each row's value at its first column, from −`lead` to n − 1. The other values are 0."""
        first = self.offset + lead
        if self.places is not None:
            return jnp.zeros(lead + n, rows.dtype).at[first + self.places].set(rows, mode="drop")
        return jnp.pad(rows, (first, max(lead + n - first - rows.size, 0)))[: lead + n]

    def diagonals(self, A: Operator, lead: int) -> Array:
        """A's rows `by_column`: first all their first entries, then the second ones, and so on."""
        n, turns = A.shape[1], jnp.arange(self.width)[:, None]
        combs = (jnp.arange(n) % self.width == turns).astype(A.dtype)  # each meets a row once
        images = jax.vmap(lambda comb: self.by_column(A @ comb, lead, n))(combs)
        return jnp.take_along_axis(images, (jnp.arange(-lead, n) + turns) % self.width, 0)


def band_of(A: Operator) -> Band | None:
    """A's band, if it is narrow. A matrix shows its own only if its values are concrete."""
    band = _band(A)
    return band if band is not None and band.width <= WIDEST else None


def _band(A: Operator) -> Band | None:
    if A._entrywise:
        return Band(None, 0, 1)
    if isinstance(A, Sampling):
        return Band(A.rows, 0, 1)
    if isinstance(A, Difference):
        return Band(None, 0, A.order + 1)
    if isinstance(A, Gradient) and len(A.signal_shape) == 1 and not A.periodic:
        return Band(None, 0, 2)
    if isinstance(A, Convolution) and len(A.signal_shape) == 1 and A.mode != "circular":
        return Band(None, -A._widths()[0][0], A.kernel.shape[-1])
    if isinstance(A, Scaled):
        return _band(A.operator)
    if isinstance(A, Product):
        return _of_product(A)
    return _of_matrix(A) if isinstance(A, Dense | Sparse) else None


def _of_product(A: Product) -> Band | None:
    if (left := _band(A.left)) is None or (right := _band(A.right)) is None:
        return None
    if right.places is None:
        return Band(left.places, left.offset + right.offset, left.width + right.width - 1)
    if left.width == 1 and left.places is not None and right.places.ndim == 1:
        rows = left.offset + left.places
        return right._replace(places=right.places.at[rows].get(mode="fill", fill_value=NOWHERE))
    return right if A.left._entrywise else None


def _of_matrix(A: Dense | Sparse) -> Band | None:
    if (matrix := nonzeros(A, WIDEST)) is None or not matrix.nnz:
        return None
    m, rows = A.shape[0], np.flatnonzero(np.diff(matrix.indptr))
    first, last = (matrix.indices[matrix.indptr[rows + end] - end] for end in (0, 1))
    offset = int(np.min(first - rows))
    aligned = Band(None, offset, int(np.max(last - rows)) - offset + 1)
    order = np.lexsort((last, first))
    # Rows that begin together move left, until each has a column of its own.
    ranks: Any = np.arange(rows.size)
    starts = np.minimum.accumulate((first[order] - ranks)[::-1])[::-1] + ranks
    width = int(np.max(last[order] - starts)) + 1
    if aligned.width <= width:
        return aligned
    places = np.full(m, NOWHERE)
    places[rows[order]] = starts + width - 1
    return Band(_inputs.to_device(places, np.int32), 1 - width, width)
