"""Any linear JAX function as an operator."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._compile.closures import with_closure
from l1jax._compile.programs import is_tracing
from l1jax._linalg import products
from l1jax._linalg.arithmetic import real_dtype
from l1jax._pytree import static
from l1jax._repeatable import require_repeatable
from l1jax.operators.base import Frame, Operator
from l1jax.operators.probe import Response, classify, random_vector


class FunctionOperator(Operator):
    """The linear map `x ↦ function(x, *args)` of shape (m, n). JAX derives the adjoint.

    `args` are pytree leaves: new values do not recompile, as long as `function` is the same
    object, and gradients reach them. The operator is complex if the function's output is.
    A function of real x with complex values, such as `jnp.fft.rfft`, makes a problem `real`.
    `orthonormal_rows` and `norm` declare what you know, and are taken on trust. Matrix
    products and convolutions that name no precision of their own run at full precision.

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
    response: Response = static()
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
        output, needs_double = _describe_output(function, args, size[1])
        if output.shape != size[:1]:
            raise ValueError(
                f"function returns shape {output.shape}, but shape={size} promises {size[:1]}. "
                "Flatten its output, or correct the shape."
            )
        entry_type = _inputs.with_precision(output.dtype, _inputs.default_float())
        response = _response(function, args, size[1], entry_type)
        x_type = real_dtype(entry_type) if response is Response.REAL_ONLY else entry_type
        with _our_rules():
            remedy = "Draw them once, outside the function, and pass them in args."
            require_repeatable(
                function, lambda f: f(jnp.zeros(size[1], x_type), *args), "function", remedy, 1
            )
        function, args = _expose_traced_closure(function, args, size[1], x_type)
        self._set(
            args=args,
            known_norm=None
            if norm is None
            else _inputs.parameter(norm, "norm", real_dtype(entry_type)),
            function=function,
            size=size,
            entry_type=entry_type,
            needs_double=needs_double,
            response=response,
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
    def row_frame(self) -> Frame:
        return self.frame

    @property
    def complex_linear(self) -> bool:
        return self.response is Response.LINEAR

    @property
    def _real_domain(self) -> bool:
        return self.response is Response.REAL_ONLY

    def forward(self, x: Array) -> Array:
        given = x.real if self._real_domain else x
        if self.needs_double:  # a solver may work in single precision, which it may not take
            given = given.astype(_inputs.with_precision(given.dtype, _inputs.default_float()))
        with _our_rules():
            return self.function(given, *self.args).astype(x.dtype)

    def adjoint(self, y: Array) -> Array:
        # `jax.vjp` handles more functions than `jax.linear_transpose`. Neither conjugates.
        _, transpose = jax.vjp(self.forward, jnp.zeros(self.size[1], y.dtype))
        with _our_rules():  # a custom derivative is traced only now
            return transpose(y.conj())[0].conj()

    def exact_norm(self) -> Array | None:
        return super().exact_norm() if self.known_norm is None else self.known_norm

    def _data(self) -> list[Any]:
        return [self] if self.needs_double else []

    def _in_precision(self, precision: Any) -> Self:
        entry_type = _inputs.with_precision(self.entry_type, precision)
        norm = None if self.known_norm is None else self.known_norm.astype(real_dtype(precision))
        return self._replace(entry_type=entry_type, known_norm=norm)

    def _ranked_leaves(self) -> list[tuple[Any, int]]:
        ndims = [*self.arg_ndims, *([] if self.known_norm is None else [0])]
        return list(zip(jax.tree.leaves(self), ndims, strict=True))


@contextlib.contextmanager
def _our_rules() -> Iterator[None]:
    """The settings under which the function is traced.

    We choose the type of x, so it cannot be held to strict promotion. And an accelerator's default
    precision for products would cap every solver's accuracy.
    """
    with jax.numpy_dtype_promotion("standard"), jax.default_matmul_precision(products.precision()):
        yield


def _describe_output(
    function: Callable[..., Array], args: tuple[Any, ...], n: int
) -> tuple[Any, bool]:
    """The shape and type of the function's value at a real x, and whether it works in double."""
    with _our_rules():
        try:
            output = jax.eval_shape(function, jax.ShapeDtypeStruct((n,), np.float32), *args)
        except TypeError:  # some primitives insist on double precision, like their other operand
            x = jax.ShapeDtypeStruct((n,), _inputs.default_float())
            return jax.eval_shape(function, x, *args), True
    return output, real_dtype(output.dtype) == np.float64


def _response(
    function: Callable[..., Array], args: tuple[Any, ...], n: int, dtype: np.dtype
) -> Response:
    """What the function does with a complex x. One with real values is never given any."""
    if dtype.kind != "c":
        return Response.LINEAR
    x = random_vector(np.random.default_rng(0), n, dtype)
    with _our_rules(), warnings.catch_warnings():
        warnings.simplefilter("error", np.exceptions.ComplexWarning)
        try:
            program = jax.make_jaxpr(function)(x, *args)
        except (TypeError, ValueError, np.exceptions.ComplexWarning):
            return Response.REAL_ONLY
        # Only these primitives can tell i from −i. Without them, nothing need be compiled and run.
        if not re.search(r"= (real|imag|conj)\b|new_dtype=float", str(program)):
            return Response.LINEAR
        with jax.ensure_compile_time_eval():
            images = [function(jnp.asarray(v), *args) for v in (x.real + 0j, 1j * x.real)]
    return Response.LINEAR if _inputs.is_traced(images) else classify(*map(np.asarray, images))


def _expose_traced_closure(
    function: Callable[..., Array], args: tuple[Any, ...], n: int, dtype: np.dtype
) -> tuple[Callable[..., Array], tuple[Any, ...]]:
    """Turn traced arrays that `function` closes over into arguments, for derivatives to reach."""
    if not is_tracing():
        return function, args
    # Converting fixes the precision of its products.
    either = products.by_platform(function) if products.is_undecided() else function
    with _our_rules():
        converted, captured = with_closure(either, jnp.zeros(n, dtype), *args)
    return converted if captured else function, (*args, *captured)
