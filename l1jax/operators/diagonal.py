"""Diagonal operators."""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import real_dtype, roundoff
from l1jax._pytree import leaf, static
from l1jax.operators.base import Frame, Operator
from l1jax.operators.layout import Layout


class Diagonal(Operator):
    """Multiplication by `values`, entry by entry. A (trials, n) array is a stack.

    Signs and phases keep a product's rows orthonormal. They are recognised when the values are
    concrete; under `jit` or `vmap`, say `unitary=True`. To train them, say `unitary=False`.
    """

    values: Array = leaf(1)
    unitary: bool = static()

    def __init__(self, values: Any, *, unitary: bool | None = None) -> None:
        array = _inputs.read(values, "values")
        if array.ndim == 2 and 1 in array.shape:
            array = array.reshape(-1)
        if array.ndim not in (1, 2) or array.size == 0:
            raise ValueError(f"values must be a vector that is not empty, not shape {array.shape}.")
        diagonal = _inputs.finite_array(array, "values")
        if unitary is not False and not _inputs.is_traced(array):
            error = np.abs(np.abs(np.asarray(array)) - 1.0).max()
            found = bool(error <= 8 * roundoff(diagonal))
            if unitary and not found:
                raise ValueError("unitary=True, but not all values have modulus 1. Drop it.")
            unitary = found
        self._set(values=diagonal, unitary=bool(unitary))

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-1], self.values.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def row_frame(self) -> Frame:
        return Frame.ORTHONORMAL if self.unitary else Frame.GENERAL

    @property
    def _entrywise(self) -> bool:
        return True

    def forward(self, x: Array) -> Array:
        return self.values * x

    def adjoint(self, y: Array) -> Array:
        return self.values.conj() * y

    def exact_norm(self) -> Array | None:
        return super().exact_norm() if self.unitary else jnp.abs(self.values).max()

    def _data(self) -> list[Any]:
        signs = self.unitary and self.dtype.kind == "f"  # exact in any precision
        return [] if signs else [self.values]


class Identity(Operator):
    """The identity on a signal of length `n`, or on an image of shape `n`."""

    n: int | tuple[int, ...] = static()
    precision: np.dtype = static()

    def __init__(self, n: int | tuple[int, ...]) -> None:
        shape = _inputs.signal_shape(n)
        self._set(n=shape if len(shape) > 1 else shape[0], precision=_inputs.default_float())

    @property
    def shape(self) -> tuple[int, int]:
        size = math.prod(self.n) if isinstance(self.n, tuple) else self.n
        return size, size

    @property
    def dtype(self) -> np.dtype:
        return self.precision

    @property
    def row_frame(self) -> Frame:
        return Frame.ORTHONORMAL

    @property
    def _entrywise(self) -> bool:
        return True

    @property
    def _domain(self) -> Layout | None:
        return Layout(self.n) if isinstance(self.n, tuple) else None

    @property
    def _range(self) -> Layout | None:
        return self._domain

    def forward(self, x: Array) -> Array:
        return x

    adjoint = forward  # type: ignore[assignment]

    def _in_precision(self, precision: Any) -> Self:
        return self._replace(precision=real_dtype(precision))
