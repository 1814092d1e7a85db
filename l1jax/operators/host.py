"""A SciPy or PyLops `LinearOperator`, run by host callback."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._pytree import static
from l1jax.operators.base import Operator

NO_DERIVATIVE = (
    "A is a SciPy or PyLops LinearOperator, which runs outside JAX and cannot be differentiated. "
    "Write it with l1jax.operators (FunctionOperator takes any linear JAX function)."
)


class HostOperator(Operator):
    """Anything with `shape`, `dtype`, `matvec` and `rmatvec`. Each new one compiles anew."""

    wrapped: Any = static()
    entry_type: np.dtype = static()

    def __init__(self, wrapped: Any) -> None:
        if 0 in wrapped.shape:
            raise ValueError(f"A is empty: its shape is {wrapped.shape}. Give at least one entry.")
        entry_type = _inputs.floating_dtype(np.empty(0, wrapped.dtype))
        try:
            wrapped.rmatvec(np.zeros(wrapped.shape[0], entry_type))
        except NotImplementedError as error:
            raise TypeError("A has no adjoint. Give the LinearOperator an rmatvec.") from error
        self._set(wrapped=wrapped, entry_type=entry_type)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.wrapped.shape[0]), int(self.wrapped.shape[1])

    @property
    def dtype(self) -> np.dtype:
        return self.entry_type

    def _forward(self, x: Array) -> Array:
        return _call(self.wrapped.matvec, x, self.shape[0])

    def _adjoint(self, y: Array) -> Array:
        return _call(self.wrapped.rmatvec, y, self.shape[1])

    def _data(self) -> list[Any]:
        return [self]

    def _in_precision(self, precision: Any) -> Self:
        return self._replace(entry_type=_inputs.with_precision(self.entry_type, precision))

    def _on_host(self) -> bool:
        return True

    def _describe(self) -> str:
        return type(self.wrapped).__name__


def _call(function: Callable[[np.ndarray], Any], vector: Array, length: int) -> Array:
    result = jax.ShapeDtypeStruct((length,), vector.dtype)

    def on_host(values: Any) -> np.ndarray:
        return np.asarray(function(np.array(values)), result.dtype).reshape(length)

    @jax.custom_jvp
    def call(values: Array) -> Array:
        return jax.pure_callback(on_host, result, values, vmap_method="sequential")

    @call.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(NO_DERIVATIVE)

    return call(vector)
