"""What every operator offers, and what a subclass has to give."""

import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import is_complex, real_dtype
from l1jax._pytree import Pytree, batch_axes, batch_shape
from l1jax.operators.layout import Layout, flatten


class Frame(enum.IntEnum):
    """What is known about a set of rows or columns. Each level implies those below it."""

    GENERAL = 0
    TIGHT = 1  # orthogonal, and all of one length
    ORTHONORMAL = 2


class Algebra(NamedTuple):
    """What `Operator`'s methods need from modules that build on it. `algebra.py` supplies it."""

    convert: Callable[[Any], "Operator"]
    adjoint: Callable[["Operator"], "Operator"]
    conjugate: Callable[["Operator"], "Operator"]
    scale: Callable[["Operator", Array], "Operator"]
    multiply: Callable[["Operator", "Operator"], "Operator"]
    add: Callable[["Operator", "Operator"], "Operator"]
    take_rows: Callable[["Operator", Any], "Operator"]
    norm: Callable[["Operator"], Array]


class Operator(Pytree):
    """A linear map from n to m entries, whose arrays are pytree leaves.

    `A @ x` takes a vector, a matrix of columns, or an image of the operator's own shape. `A.H`,
    `A.T`, `A @ B`, `A + B`, `2 * A` and `A[rows]` are operators again. A stack of operators, with
    a leading batch axis on its arrays, applies to one vector or to a row of x for each trial.

    A subclass is a frozen dataclass whose fields are declared with `leaf` and `static`. It gives
    `shape`, `dtype`, `forward` and `adjoint`, and overrides what it knows of `row_frame`,
    `column_frame`, `exact_norm`, `parts` and `complex_linear`.
    """

    __array_ufunc__ = None  # makes NumPy hand `array @ A` and `scalar * A` over to this class
    __iter__ = None  # `A[rows]` does not make an operator a sequence
    _algebra: ClassVar[Algebra]

    @property
    def shape(self) -> tuple[int, int]:
        """(m, n), without any batch axis."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        """The type of the matrix's entries."""
        raise NotImplementedError

    def forward(self, x: Array) -> Array:
        """Ax, for one flat vector of type `dtype`. Callers use `A @ x`, which converts x."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x).")

    def adjoint(self, y: Array) -> Array:
        """Aᴴy, for one flat vector of type `dtype`. Callers use `A.H @ y`, which converts y."""
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(y).")

    @property
    def row_frame(self) -> Frame:
        """What is known of the rows: AAᴴ is I if `ORTHONORMAL`, and ‖A‖²·I if `TIGHT`."""
        return Frame.GENERAL

    @property
    def column_frame(self) -> Frame:
        """The same for the columns and AᴴA."""
        return self.row_frame if self.shape[0] == self.shape[1] else Frame.GENERAL

    def exact_norm(self) -> Array | None:
        """‖A‖₂, if it is known without applying A. A `TIGHT` operator must give it."""
        if Frame.ORTHONORMAL in (self.row_frame, self.column_frame):
            return jnp.ones((), real_dtype(self.dtype))
        return None

    def parts(self) -> tuple["Operator", ...]:
        """The operators that this one is built from."""
        return ()

    @property
    def complex_linear(self) -> bool:
        """Whether A(ix) = i·Ax. If not, A is linear over the reals, and Aᴴ is for Re⟨y, Ax⟩."""
        return all(part.complex_linear for part in self.parts())

    @property
    def _real_domain(self) -> bool:
        """Whether Ax depends on the real part of x alone."""
        return False

    @property
    def _entrywise(self) -> bool:
        """Whether each entry stays in its place, so that an image passes through as an image."""
        return False

    @property
    def _domain(self) -> Layout | None:
        """The image that x stands for, if any."""
        return None

    @property
    def _range(self) -> Layout | None:
        """The image that Ax stands for, if any."""
        return None

    def _data(self) -> list[Any]:
        """What decides the precision. A pure transform has nothing, and adopts its input's."""
        return [data for part in self.parts() for data in part._data()]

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
        for part in self.parts():
            valid &= part._is_valid()
        return valid

    def _mask_hint(self) -> str:
        """What to add to a refusal of shapes, if some part's traced indices may be a mask."""
        return next(filter(None, (part._mask_hint() for part in self.parts())), "")

    def _on_host(self) -> bool:
        """Whether some part runs by host callback, and so cannot be differentiated."""
        return any(part._on_host() for part in self.parts())

    @property
    def orthonormal_rows(self) -> bool:
        """Whether AAᴴ = I is known to hold."""
        return self.row_frame == Frame.ORTHONORMAL

    def norm(self) -> Array:
        """‖A‖₂: exact where it is known, otherwise an estimate at most 1.5% above it."""
        return self._algebra.norm(self)

    @property
    def H(self) -> "Operator":
        """The adjoint (conjugate transpose)."""
        return self._algebra.adjoint(self)

    @property
    def T(self) -> "Operator":
        """The transpose, without conjugation."""
        return self._algebra.conjugate(self).H if is_complex(self) else self.H

    def matvec(self, x: Any) -> Any:
        """`A @ x` as a NumPy array, so that `scipy.sparse.linalg` takes this operator."""
        image = self @ x
        return image if _inputs.is_traced(image) else np.array(image)

    def rmatvec(self, y: Any) -> Any:
        """`A.H @ y` as a NumPy array."""
        return self.H.matvec(y)

    def to_dense(self, max_bytes: int = _inputs.MAX_BYTES) -> Array:
        """The matrix. Refused if it would take more than `max_bytes` (2 GiB by default)."""
        self._require_matrix()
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

    def _require_matrix(self) -> None:
        if not (self.complex_linear or self._real_domain):
            raise ValueError(
                f"{self!r} is linear over the reals only, so no matrix gives its product with a "
                "complex x. Keep the operator and use a matrix-free solver such as Auto."
            )

    def _matrix(self) -> Array:
        m, n = self.shape
        if m < n and self.complex_linear:
            return jax.vmap(self.adjoint)(jnp.eye(m, dtype=self.dtype)).conj()
        return jax.vmap(self.forward, out_axes=1)(jnp.eye(n, dtype=self.dtype))

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return self._algebra.multiply(self, other)
        x, n = _inputs.read(other, "x"), self.shape[1]
        batch = batch_shape(self)
        if batch or x.shape[:1] != (n,) or x.ndim > 2:
            x = flatten(x, "x", n, self._domain, batched=bool(batch))
        if batch and x.shape in ((n,), (*batch, n)):
            axes = (batch_axes(self), 0 if x.ndim > 1 else None)
            return jax.vmap(Operator.__matmul__, axes)(self, x)
        if batch or x.ndim not in (1, 2) or x.shape[0] != n:
            raise ValueError(
                f"{self!r} has shape {self.shape}, and cannot be applied to x of shape {x.shape}. "
                f"Give {n} entries (flatten an image with .ravel()), or transpose x."
                f"{self._mask_hint()}"
            )
        if not isinstance(x, jax.Array):
            x = _inputs.to_device(x, _inputs.floating_dtype(x, *self._data()))
        return _apply(self, x)

    def __rmatmul__(self, other: Any) -> Any:
        if np.ndim(other) == 1:
            return (self.H @ _inputs.read(other, "y").conj()).conj()
        return self._algebra.convert(other) @ self

    def __add__(self, other: Any) -> "Operator":
        if isinstance(other, int) and other == 0:  # where `sum` starts
            return self
        return self._algebra.add(self, self._term(other))

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Operator":
        return self + -self._term(other)

    def __rsub__(self, other: Any) -> "Operator":
        return -self + other

    def _term(self, other: Any) -> "Operator":
        if np.isscalar(other):
            raise TypeError("A number cannot be added to an operator. Add number * Identity(n).")
        return self._algebra.convert(other)

    def __getitem__(self, rows: Any) -> "Operator":
        return self._algebra.take_rows(self, rows)

    def __mul__(self, scalar: Any) -> "Operator":
        if isinstance(scalar, Operator) or np.ndim(scalar) != 0:
            raise TypeError("An operator is multiplied by a number with *. Use @ for a product.")
        value = _inputs.read(scalar, "the scalar")
        dtype = _inputs.with_precision(value.dtype, self.dtype)
        return self._algebra.scale(self, _inputs.finite_array(value, "the scalar", dtype))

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


@program(shared=True)
def _apply(A: Operator, x: Array) -> Array:
    if x.ndim == 2:
        return jax.vmap(_apply, (None, 1), 1)(A, x)
    dtype = _inputs.floating_dtype(x, *A._data())
    A = A._in_precision(dtype)
    if is_complex(x) and not is_complex(A):
        parts = jax.vmap(A.forward)(jnp.stack([x.real, x.imag]).astype(A.dtype))
        return lax.complex(parts[0], parts[1])
    return A.forward(x.astype(A.dtype))


@program
def _matrix(A: Operator) -> Array:
    return A._matrix()
