"""A SciPy or PyLops `LinearOperator`, run by host callback."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._compile.callback import on_host
from l1jax._pytree import static
from l1jax.operators.base import Operator
from l1jax.operators.layout import Layout
from l1jax.operators.probe import Behaviour, apply, examine, require_adjoint

NO_DERIVATIVE = (
    "A is a SciPy or PyLops LinearOperator, which runs outside JAX and cannot be differentiated. "
    "Write it with l1jax.operators (FunctionOperator takes any linear JAX function)."
)


class HostOperator(Operator):
    """Anything with `shape`, `matvec` and `rmatvec`. Each new one compiles anew."""

    wrapped: Any = static()
    entry_type: np.dtype = static()
    behaviour: Behaviour = static()

    def __init__(self, wrapped: Any, check_adjoint: bool = True) -> None:
        if 0 in wrapped.shape:
            raise ValueError(f"A is empty: its shape is {wrapped.shape}. Give at least one entry.")
        _inputs.require_cpu("A SciPy or PyLops LinearOperator")
        entry_type, behaviour = examine(wrapped)
        if check_adjoint:
            require_adjoint(wrapped, entry_type, behaviour)
        self._set(wrapped=wrapped, entry_type=entry_type, behaviour=behaviour)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.wrapped.shape[0]), int(self.wrapped.shape[1])

    @property
    def dtype(self) -> np.dtype:
        return self.entry_type

    @property
    def complex_linear(self) -> bool:
        return self.behaviour.complex_linear

    @property
    def _real_domain(self) -> bool:
        return self.behaviour.real_domain

    @property
    def _domain(self) -> Layout | None:
        return _layout(getattr(self.wrapped, "dims", None), self.shape[1])

    @property
    def _range(self) -> Layout | None:
        return _layout(getattr(self.wrapped, "dimsd", None), self.shape[0])

    def forward(self, x: Array) -> Array:
        return _call(partial(apply, self.wrapped, self.behaviour, "matvec"), x, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return _call(partial(apply, self.wrapped, self.behaviour, "rmatvec"), y, self.shape[1])

    def _data(self) -> list[Any]:
        return [self]

    def _in_precision(self, precision: Any) -> Self:
        return self._replace(entry_type=_inputs.with_precision(self.entry_type, precision))

    def _on_host(self) -> bool:
        return True

    def _describe(self) -> str:
        return type(self.wrapped).__name__


def _layout(dims: Any, length: int) -> Layout | None:
    """The image's shape that a PyLops operator records."""
    return Layout(dims) if isinstance(dims, tuple) and np.prod(dims) == length else None


def _call(function: Callable[[np.ndarray], Any], vector: Array, length: int) -> Array:
    @jax.custom_jvp
    def call(values: Array) -> Array:
        return on_host(function, values, length, vector.dtype)

    @call.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(NO_DERIVATIVE)

    return call(vector)
