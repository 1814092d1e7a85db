"""Any linear JAX function as an operator."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._numerics import real_dtype
from l1jax._pytree import static
from l1jax.operators.base import Frame, Operator


class FunctionOperator(Operator):
    """The linear map `x ↦ function(x, *args)` of shape (m, n). JAX derives the adjoint.

    `args` are pytree leaves: new values do not recompile, as long as `function` is the same
    object, and gradients reach them. The operator is complex if the function's output is.
    `orthonormal_rows` and `norm` declare what you know, and are taken on trust.

    >>> import jax.numpy as jnp
    >>> FunctionOperator(jnp.cumsum, (3, 3)).H @ jnp.ones(3, jnp.float32)
    Array([3., 2., 1.], dtype=float32)
    """

    args: tuple[Any, ...]
    known_norm: Array | None
    function: Callable[..., Array] = static()
    size: tuple[int, int] = static()
    entry_type: np.dtype = static()
    needs_double: bool = static()
    frame: Frame = static()
    arg_ndims: tuple[int, ...] = static()

    def __init__(
        self,
        function: Callable[..., Array],
        shape: tuple[int, int],
        *,
        args: tuple[Any, ...] = (),
        orthonormal_rows: bool = False,
        norm: Any = None,
    ) -> None:
        size = _inputs.signal_shape(shape, "shape")
        if len(size) != 2 or not isinstance(args, tuple):
            raise ValueError(f"shape must be (m, n), and args a tuple; shape is {shape}.")
        args = jax.tree.map(jnp.asarray, args)
        try:
            output = jax.eval_shape(function, jax.ShapeDtypeStruct(size[1:], np.float32), *args)
        except TypeError:  # some primitives insist on double precision, like their other operand
            probe = jax.ShapeDtypeStruct(size[1:], _inputs.default_float())
            output = jax.eval_shape(function, probe, *args)
        if output.shape != size[:1]:
            raise ValueError(
                f"function returns shape {output.shape}, but shape={size} promises {size[:1]}. "
                "Flatten its output, or correct the shape."
            )
        entry_type = _inputs.with_precision(output.dtype, _inputs.default_float())
        function, args = _expose_traced_closure(function, args, size[1], entry_type)
        self._set(
            args=args,
            known_norm=None
            if norm is None
            else _inputs.parameter(norm, "norm", real_dtype(entry_type)),
            function=function,
            size=size,
            entry_type=entry_type,
            needs_double=real_dtype(output.dtype) == np.float64,
            frame=Frame.ORTHONORMAL if orthonormal_rows else Frame.GENERAL,
            arg_ndims=tuple(np.ndim(value) for value in jax.tree.leaves(args)),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> np.dtype:
        return self.entry_type

    @property
    def _rows(self) -> Frame:
        return self.frame

    def _forward(self, x: Array) -> Array:
        return self.function(x, *self.args).astype(x.dtype)

    def _adjoint(self, y: Array) -> Array:
        # `jax.vjp` handles more functions than `jax.linear_transpose`. Neither conjugates.
        _, transpose = jax.vjp(self._forward, jnp.zeros(self.size[1], y.dtype))
        return transpose(y.conj())[0].conj()

    def _exact_norm(self) -> Array | None:
        return super()._exact_norm() if self.known_norm is None else self.known_norm

    def _data(self) -> list[Any]:
        return [self] if self.needs_double else []

    def _in_precision(self, precision: Any) -> Self:
        entry_type = _inputs.with_precision(self.entry_type, precision)
        norm = None if self.known_norm is None else self.known_norm.astype(real_dtype(precision))
        return self._replace(entry_type=entry_type, known_norm=norm)

    def _leaf_ndims(self) -> list[int]:
        return [*self.arg_ndims, *([] if self.known_norm is None else [0])]


def _expose_traced_closure(
    function: Callable[..., Array], args: tuple[Any, ...], n: int, dtype: np.dtype
) -> tuple[Callable[..., Array], tuple[Any, ...]]:
    """Turn traced arrays that `function` closes over into arguments, for derivatives to reach."""
    converted, captured = jax.closure_convert(function, jnp.zeros(n, dtype), *args)
    if not captured:
        return function, args
    return lambda x, *rest: converted(x.astype(dtype), *rest), (*args, *captured)
