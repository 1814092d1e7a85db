"""An explicit matrix."""

from typing import Any

import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import roundoff
from l1jax._linalg.products import matmul
from l1jax._pytree import leaf, static
from l1jax.operators.base import Frame, Operator


class Dense(Operator):
    """An explicit matrix of shape (m, n), or a stack of shape (trials, m, n).

    Problems wrap a plain array in this class themselves. Use it directly to compose a matrix with
    other operators, or to declare `orthonormal_rows=True` (AAᴴ = I), which gives solvers the
    exact norm and their cheaper steps. The declaration is checked if the values are concrete.
    """

    matrix: Array = leaf(2)
    frame: Frame = static()

    def __init__(self, matrix: Any, *, orthonormal_rows: bool = False) -> None:
        array = _inputs.read(matrix, "A")
        if array.ndim not in (2, 3):
            raise ValueError(
                f"A must be a matrix or a stack of matrices, but has shape {array.shape}. "
                "Reshape it to (m, n)."
            )
        if array.size == 0:
            raise ValueError(f"A is empty: its shape is {array.shape}. Give at least one entry.")
        self._set(
            matrix=_inputs.finite_array(array, "A"),
            frame=Frame.ORTHONORMAL if orthonormal_rows else Frame.GENERAL,
        )
        if orthonormal_rows and not _inputs.is_traced(self.matrix):
            _require_orthonormal_rows(np.asarray(self.matrix))

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def row_frame(self) -> Frame:
        return self.frame

    def forward(self, x: Array) -> Array:
        return matmul(self.matrix, x)

    def adjoint(self, y: Array) -> Array:
        # Inside a loop, XLA would copy the matrix at every step to form its transpose.
        return matmul(y.conj(), self.matrix).conj()

    def _data(self) -> list[Any]:
        return [self.matrix]

    def _matrix(self) -> Array:
        return self.matrix


def _require_orthonormal_rows(matrix: np.ndarray) -> None:
    probe = np.random.default_rng(0).standard_normal((1, matrix.shape[-2])).astype(matrix.dtype)
    image = matrix @ (probe @ matrix).conj().swapaxes(-1, -2)
    error = np.abs(image - probe.T).max()
    if not error <= 10 * roundoff(matrix) ** 0.5:
        raise ValueError(
            f"orthonormal_rows=True, but AAᴴ differs from the identity by about {error:.1e}. "
            "Orthonormalise the rows, or drop the declaration."
        )
