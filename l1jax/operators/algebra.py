"""The operators that `A.H`, `A.T`, `2 * A`, `A @ B`, `A + B` and `A[rows]` build."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import is_complex, real_dtype
from l1jax._pytree import leaf
from l1jax.operators.base import Algebra, Frame, Operator
from l1jax.operators.convert import as_operator
from l1jax.operators.layout import Layout
from l1jax.operators.norm import upper_norm
from l1jax.operators.sampling import Sampling


class Combination(Operator):
    """An operator built from others."""

    @property
    def dtype(self) -> np.dtype:
        precision = _inputs.floating_dtype(*(self._data() or self.parts()))
        return _inputs.with_precision(np.result_type(*(p.dtype for p in self.parts())), precision)


class Adjoint(Combination):
    """`A.H`."""

    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[::-1]

    @property
    def H(self) -> Operator:
        return self.operator

    @property
    def row_frame(self) -> Frame:
        return self.operator.column_frame

    @property
    def column_frame(self) -> Frame:
        return self.operator.row_frame

    @property
    def _entrywise(self) -> bool:
        return self.operator._entrywise

    @property
    def _domain(self) -> Layout | None:
        return self.operator._range

    @property
    def _range(self) -> Layout | None:
        return self.operator._domain

    def forward(self, x: Array) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.forward(y)

    def exact_norm(self) -> Array | None:
        return self.operator.exact_norm()

    def parts(self) -> tuple[Operator, ...]:
        return (self.operator,)

    def _describe(self) -> str:
        name = self.operator._describe()
        return f"({name}).H" if " " in name else f"{name}.H"


class Wrapper(Combination):
    """An operator that changes another's values, and none of its shapes."""

    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def _real_domain(self) -> bool:
        return self.operator._real_domain

    @property
    def _entrywise(self) -> bool:
        return self.operator._entrywise

    @property
    def _domain(self) -> Layout | None:
        return self.operator._domain

    @property
    def _range(self) -> Layout | None:
        return self.operator._range

    def parts(self) -> tuple[Operator, ...]:
        return (self.operator,)


class Conjugate(Wrapper):
    """The complex conjugate, whose adjoint is `A.T`."""

    @property
    def row_frame(self) -> Frame:
        return self.operator.row_frame

    @property
    def column_frame(self) -> Frame:
        return self.operator.column_frame

    def forward(self, x: Array) -> Array:
        return self.operator.forward(x.conj()).conj()

    def adjoint(self, y: Array) -> Array:
        return self.operator.adjoint(y.conj()).conj()

    def exact_norm(self) -> Array | None:
        return self.operator.exact_norm()

    def _describe(self) -> str:
        return f"conj({self.operator._describe()})"


class Scaled(Wrapper):
    """`scale * A`."""

    scale: Array = leaf(0)

    @property
    def dtype(self) -> np.dtype:
        kind = np.result_type(self.operator.dtype, self.scale.dtype)
        return _inputs.with_precision(kind, self.operator.dtype)

    @property
    def row_frame(self) -> Frame:
        return min(self.operator.row_frame, Frame.TIGHT)

    @property
    def column_frame(self) -> Frame:
        return min(self.operator.column_frame, Frame.TIGHT)

    def forward(self, x: Array) -> Array:
        return self.scale.astype(x.dtype) * (self.operator @ x)

    def adjoint(self, y: Array) -> Array:
        return self.operator.H @ (self.scale.conj().astype(y.dtype) * y)

    def exact_norm(self) -> Array | None:
        norm = self.operator.exact_norm()
        return None if norm is None else _times(jnp.abs(self.scale), norm, self.dtype)

    def _describe(self) -> str:
        return f"scalar * {self.operator._describe()}"


class Product(Combination):
    """`left @ right`."""

    left: Operator
    right: Operator

    def __post_init__(self) -> None:
        if self.left.shape[1] != self.right.shape[0]:
            hint = " Did you mean its .H?" if self.left.shape[1] == self.right.shape[1] else ""
            raise ValueError(
                f"An operator of shape {self.left.shape} cannot be applied to one of shape "
                f"{self.right.shape}: the inner sizes must agree.{hint}"
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[1]

    @property
    def row_frame(self) -> Frame:
        return min(self.left.row_frame, self.right.row_frame)

    @property
    def column_frame(self) -> Frame:
        return min(self.left.column_frame, self.right.column_frame)

    @property
    def _real_domain(self) -> bool:
        return self.right._real_domain or (self.left._real_domain and not is_complex(self.right))

    @property
    def _entrywise(self) -> bool:
        return self.left._entrywise and self.right._entrywise

    @property
    def _domain(self) -> Layout | None:
        return self.right._domain or (self.left._domain if self.right._entrywise else None)

    @property
    def _range(self) -> Layout | None:
        return self.left._range or (self.right._range if self.left._entrywise else None)

    def forward(self, x: Array) -> Array:
        return self.left @ (self.right @ x)

    def adjoint(self, y: Array) -> Array:
        return self.right.H @ (self.left.H @ y)

    def exact_norm(self) -> Array | None:
        left, right = self.left.exact_norm(), self.right.exact_norm()
        if left is None or right is None or not (self.left.column_frame or self.right.row_frame):
            return None
        return _times(left, right, self.dtype)

    def parts(self) -> tuple[Operator, ...]:
        return self.left, self.right

    def _describe(self) -> str:
        return f"{self.left._describe()} @ {self.right._describe()}"


class Sum(Combination):
    """`left + right`."""

    left: Operator
    right: Operator

    def __post_init__(self) -> None:
        if self.left.shape != self.right.shape:
            raise ValueError(
                f"Operators of shapes {self.left.shape} and {self.right.shape} cannot be added "
                "or subtracted: the shapes must agree."
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape

    @property
    def _real_domain(self) -> bool:
        return self.left._real_domain and self.right._real_domain

    @property
    def _entrywise(self) -> bool:
        return self.left._entrywise and self.right._entrywise

    @property
    def _domain(self) -> Layout | None:
        return self.left._domain or self.right._domain

    @property
    def _range(self) -> Layout | None:
        return self.left._range or self.right._range

    def forward(self, x: Array) -> Array:
        return self.left @ x + self.right @ x

    def adjoint(self, y: Array) -> Array:
        return self.left.H @ y + self.right.H @ y

    def parts(self) -> tuple[Operator, ...]:
        return self.left, self.right

    def _describe(self) -> str:
        return f"({self.left._describe()} + {self.right._describe()})"


def _times(first: Array, second: Array, dtype: np.dtype) -> Array:
    return jnp.asarray(first, real_dtype(dtype)) * jnp.asarray(second, real_dtype(dtype))


def _take_rows(A: Operator, rows: Any) -> Operator:
    m, layout = A.shape[0], A._range
    shape = layout.shape if layout and layout.rows is None else (m,)
    if isinstance(rows, tuple):
        if len(rows) == 2 and isinstance(rows[1], slice) and rows[1] == slice(None):
            rows = rows[0]
        elif len(rows) != len(shape) or any(np.ndim(index) != 1 for index in rows):
            raise TypeError(
                "An operator is indexed by its rows alone: A[rows]. "
                "For columns, write A.H[columns].H."
            )
        else:  # as in NumPy, these are coordinates and never a stack
            rows = np.ravel_multi_index(rows, shape)
    if isinstance(rows, slice):
        rows = np.arange(m)[rows]
    return Sampling(shape, [rows] if np.ndim(rows) == 0 else rows) @ A


Operator._algebra = Algebra(
    as_operator, Adjoint, Conjugate, Scaled, Product, Sum, _take_rows, upper_norm
)
