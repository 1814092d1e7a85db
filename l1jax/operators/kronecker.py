"""One operator on an image's columns, and another on its rows."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, real_dtype, sqrt
from l1jax._linalg.products import matmul
from l1jax.operators.algebra import Combination
from l1jax.operators.base import Frame, Operator
from l1jax.operators.convert import as_operator
from l1jax.operators.layout import Layout

# A factor's norm is found from its matrix, up to this many entries.
MOST_ENTRIES = 2**20


class Kronecker(Combination):
    """`np.kron(A, B)` without its matrix, for any two operators or matrices.

    It maps an image X of shape (A.shape[1], B.shape[1]) to A·X·Bᵀ, as a separable transform does.
    Its rows are known to be orthonormal if those of both factors are.

    >>> print(Kronecker([[1.0, 1.0]], [[1.0, 0.0], [0.0, 2.0]]) @ [1.0, 2.0, 3.0, 4.0])
    [ 4. 12.]
    """

    first: Operator
    second: Operator

    def __init__(self, A: Any, B: Any) -> None:
        self._set(first=as_operator(A), second=as_operator(B))
        if not self.complex_linear:
            raise ValueError(
                "Kronecker needs factors that a matrix could stand for, but one is linear over the "
                "reals only. Write the whole map as a FunctionOperator."
            )

    @property
    def shape(self) -> tuple[int, int]:
        (m, n), (p, q) = self.first.shape, self.second.shape
        return m * p, n * q

    @property
    def row_frame(self) -> Frame:
        return min(self.first.row_frame, self.second.row_frame)

    @property
    def column_frame(self) -> Frame:
        return min(self.first.column_frame, self.second.column_frame)

    @property
    def _domain(self) -> Layout:
        return Layout((self.first.shape[1], self.second.shape[1]))

    @property
    def _range(self) -> Layout:
        return Layout((self.first.shape[0], self.second.shape[0]))

    def forward(self, x: Array) -> Array:
        return _both(self.first, self.second, x)

    def adjoint(self, y: Array) -> Array:
        return _both(self.first.H, self.second.H, y)

    def exact_norm(self) -> Array | None:
        first, second = map(_norm, self.parts())
        if first is None or second is None:
            return None
        return (first * second).astype(real_dtype(self.dtype))

    def parts(self) -> tuple[Operator, ...]:
        return self.first, self.second

    def _describe(self) -> str:
        return f"Kronecker({self.first._describe()}, {self.second._describe()})"


def _both(A: Operator, B: Operator, x: Array) -> Array:
    return (B @ (A @ x.reshape(A.shape[1], B.shape[1])).T).T.ravel()


def _norm(A: Operator) -> Array | None:
    (m, n), known = A.shape, A.exact_norm()
    if known is not None or m * n > MOST_ENTRIES or A._on_host():
        return None if known is None else jnp.asarray(known)
    matrix = A._matrix() if m <= n else A._matrix().T
    unit = jnp.max(jnp.abs(matrix))  # keeps the squares in range
    matrix *= divide(1, unit)
    return unit * sqrt(jnp.linalg.eigvalsh(matmul(matrix, matrix.T.conj()))[-1])
