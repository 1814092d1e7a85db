"""What every operator offers, and the algebra that combines operators."""

import enum
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._numerics import is_complex, real_dtype
from l1jax._pytree import Pytree, batch_axes, batch_shape, leaf
from l1jax.operators.norm import spectral_norm


class Frame(enum.IntEnum):
    """What is known about a set of rows or columns. Each level implies those below it."""

    GENERAL = 0
    TIGHT = 1  # orthogonal, and all of one length
    ORTHONORMAL = 2


class Operator(Pytree):
    """A linear map from n to m entries, whose arrays are pytree leaves.

    `A @ x` takes a vector, or a matrix of columns. `A.H` is the adjoint; `A @ B` and `2 * A`
    are operators again. A stack of operators, with a leading batch axis on its arrays, applies
    to one vector or to a row of x for each trial.

    A subclass gives `shape`, `dtype`, `_forward` and `_adjoint`, and overrides what it knows.
    """

    __array_ufunc__ = None  # makes NumPy hand `array @ A` and `scalar * A` over to this class

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), without any batch axis."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        """The type of the matrix's entries."""
        raise NotImplementedError

    def _forward(self, x: Array) -> Array:
        """Ax, for one vector of type `dtype`."""
        raise NotImplementedError

    def _adjoint(self, y: Array) -> Array:
        """Aᴴy, for one vector of type `dtype`."""
        raise NotImplementedError

    @property
    def _rows(self) -> Frame:
        return Frame.GENERAL

    @property
    def _columns(self) -> Frame:
        return self._rows if self.shape[0] == self.shape[1] else Frame.GENERAL

    def _exact_norm(self) -> Array | None:
        """‖A‖₂, if it is known without applying A. Tight rows or columns imply that it is."""
        if Frame.ORTHONORMAL in (self._rows, self._columns):
            return jnp.ones((), real_dtype(self.dtype))
        return None

    def _parts(self) -> tuple["Operator", ...]:
        """The operators that this one is built from."""
        return ()

    def _data(self) -> list[Any]:
        """What decides the precision. A pure transform has nothing, and adopts its input's."""
        return [data for part in self._parts() for data in part._data()]

    def _in_precision(self, precision: Any) -> Self:
        """This operator with the precision of a given dtype."""

        def convert(node: Any) -> Any:
            if isinstance(node, Operator):
                return node._in_precision(precision)
            if not jnp.issubdtype(jnp.result_type(node), np.inexact):
                return node
            return jnp.asarray(node, _inputs.with_precision(jnp.result_type(node), precision))

        return jax.tree.map(
            convert, self, is_leaf=lambda node: node is not self and isinstance(node, Operator)
        )

    def _is_valid(self) -> Array | bool:
        """The checks on indices that tracing put off. NaN needs none: it shows in any product."""
        valid: Array | bool = True
        for part in self._parts():
            valid &= part._is_valid()
        return valid

    def _on_host(self) -> bool:
        """Whether some part runs by host callback, and so cannot be differentiated."""
        return any(part._on_host() for part in self._parts())

    @property
    def orthonormal_rows(self) -> bool:
        """Whether AAᴴ = I is known to hold."""
        return self._rows == Frame.ORTHONORMAL

    def norm(self) -> Array:
        """‖A‖₂: exact where it is known, otherwise an estimate at most 1.5% above it."""
        return _norm(self)

    @property
    def H(self) -> "Operator":
        """The adjoint (conjugate transpose)."""
        return Adjoint(self)

    def to_dense(self, max_bytes: int = _inputs.MAX_BYTES) -> Array:
        """The matrix. Refused if it would take more than `max_bytes` (2 GiB by default)."""
        batch = batch_shape(self)
        _inputs.require_memory(
            int(np.prod((*batch, *self.shape), dtype=float)) * self.dtype.itemsize,
            max_bytes,
            f"A dense copy of {self!r}",
            "keep the operator and use a matrix-free solver such as Auto or Proximity",
        )
        if batch:
            return jax.vmap(lambda A: A.to_dense(max_bytes), (batch_axes(self),))(self)
        return _matrix(self)

    def _matrix(self) -> Array:
        m, n = self.shape
        if m < n:
            return jax.vmap(self._adjoint)(jnp.eye(m, dtype=self.dtype)).conj()
        return jax.vmap(self._forward, out_axes=1)(jnp.eye(n, dtype=self.dtype))

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return Product(self, other)
        x, n = _inputs.read(other, "x"), self.shape[1]
        batch = batch_shape(self)
        if batch and x.shape in ((n,), (*batch, n)):
            axes = (batch_axes(self), 0 if x.ndim > 1 else None)
            return jax.vmap(Operator.__matmul__, axes)(self, x)
        if batch or x.ndim not in (1, 2) or x.shape[0] != n:
            raise ValueError(
                f"{self!r} has shape {self.shape}, and cannot be applied to x of shape {x.shape}. "
                f"Give {n} entries (flatten an image with .ravel()), or transpose x."
            )
        if not isinstance(x, jax.Array):
            x = _inputs.to_device(x, _inputs.floating_dtype(x, *self._data()))
        return _apply(self, x)

    def __rmatmul__(self, other: Any) -> Any:
        from l1jax.operators.convert import as_operator  # that module builds on this one

        if np.ndim(other) == 1:
            return (self.H @ _inputs.read(other, "y").conj()).conj()
        return as_operator(other) @ self

    def __mul__(self, scalar: Any) -> "Operator":
        if isinstance(scalar, Operator) or np.ndim(scalar) != 0:
            raise TypeError("An operator is multiplied by a number with *. Use @ for a product.")
        value = _inputs.read(scalar, "the scalar")
        dtype = _inputs.with_precision(value.dtype, self.dtype)
        return Scaled(self, _inputs.finite_array(value, "the scalar", dtype))

    __rmul__ = __mul__

    def __truediv__(self, scalar: Any) -> "Operator":
        return self * (1 / scalar)

    def __neg__(self) -> "Operator":
        return self * -1

    def _describe(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        if not all(hasattr(value, "shape") for value in jax.tree.leaves(self)):
            return f"<{type(self).__name__}>"  # JAX has put placeholders in the leaves
        stack = "".join(f"stack of {size}, " for size in batch_shape(self))
        rows = ", orthonormal rows" if self.orthonormal_rows else ""
        return f"<{self._describe()}: {stack}{self.shape[0]}×{self.shape[1]} {self.dtype}{rows}>"


@jax.jit
def _apply(A: Operator, x: Array) -> Array:
    if x.ndim == 2:
        return jax.vmap(_apply, (None, 1), 1)(A, x)
    dtype = _inputs.floating_dtype(x, *A._data())
    A = A._in_precision(dtype)
    if is_complex(x) and not is_complex(A):
        parts = jax.vmap(A._forward)(jnp.stack([x.real, x.imag]).astype(A.dtype))
        return lax.complex(parts[0], parts[1])
    return A._forward(x.astype(A.dtype))


@jax.jit
def _matrix(A: Operator) -> Array:
    return A._matrix()


@jax.jit
def _norm(A: Operator) -> Array:
    return jax.vmap(_norm, (batch_axes(A),))(A) if batch_shape(A) else spectral_norm(A).upper


class Combination(Operator):
    """An operator built from others."""

    @property
    def dtype(self) -> np.dtype:
        precision = _inputs.floating_dtype(*(self._data() or self._parts()))
        return _inputs.with_precision(np.result_type(*(p.dtype for p in self._parts())), precision)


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
    def _rows(self) -> Frame:
        return self.operator._columns

    @property
    def _columns(self) -> Frame:
        return self.operator._rows

    def _forward(self, x: Array) -> Array:
        return self.operator._adjoint(x)

    def _adjoint(self, y: Array) -> Array:
        return self.operator._forward(y)

    def _exact_norm(self) -> Array | None:
        return self.operator._exact_norm()

    def _parts(self) -> tuple[Operator, ...]:
        return (self.operator,)

    def _describe(self) -> str:
        name = self.operator._describe()
        return f"({name}).H" if " " in name else f"{name}.H"


class Scaled(Combination):
    """`scale * A`."""

    operator: Operator
    scale: Array = leaf(0)

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def dtype(self) -> np.dtype:
        kind = np.result_type(self.operator.dtype, self.scale.dtype)
        return _inputs.with_precision(kind, self.operator.dtype)

    @property
    def _rows(self) -> Frame:
        return min(self.operator._rows, Frame.TIGHT)

    @property
    def _columns(self) -> Frame:
        return min(self.operator._columns, Frame.TIGHT)

    def _forward(self, x: Array) -> Array:
        return self.scale * (self.operator @ x)

    def _adjoint(self, y: Array) -> Array:
        return self.operator.H @ (self.scale.conj() * y)

    def _exact_norm(self) -> Array | None:
        norm = self.operator._exact_norm()
        return None if norm is None else jnp.abs(self.scale) * norm

    def _parts(self) -> tuple[Operator, ...]:
        return (self.operator,)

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
    def _rows(self) -> Frame:
        return min(self.left._rows, self.right._rows)

    @property
    def _columns(self) -> Frame:
        return min(self.left._columns, self.right._columns)

    def _forward(self, x: Array) -> Array:
        return self.left @ (self.right @ x)

    def _adjoint(self, y: Array) -> Array:
        return self.right.H @ (self.left.H @ y)

    def _exact_norm(self) -> Array | None:
        left, right = self.left._exact_norm(), self.right._exact_norm()
        if left is None or right is None or not (self.left._columns or self.right._rows):
            return None
        return left * right

    def _parts(self) -> tuple[Operator, ...]:
        return self.left, self.right

    def _describe(self) -> str:
        return f"{self.left._describe()} @ {self.right._describe()}"
