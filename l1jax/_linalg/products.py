"""Matrix products at full precision on every backend. Use these for all of them.

An accelerator's default is bfloat16 or TF32, which would cap every solver's accuracy, so it is
asked for the highest. A CPU's default is exact already. Asked for the highest, JAX 0.12 adds the
terms of a matrix times a vector one by one, which takes up to 17 times as long.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._compile import device


def precision() -> str:
    """That to ask for, as far as it can be known while tracing."""
    return "default" if device.is_surely_cpu() else "highest"


def is_undecided() -> bool:
    """Whether what is being traced is likely to be for a CPU, but not sure to be."""
    return device.describe().host and not device.is_surely_cpu()


def matmul(left: Any, right: Any) -> Array:
    """`left @ right`."""
    by_vector = {jnp.ndim(left), jnp.ndim(right)} == {1, 2}
    if by_vector and is_undecided():
        return _by_platform(left, right)
    return jnp.matmul(left, right, precision=precision())


def einsum(subscripts: str, *operands: Any) -> Array:
    """`jnp.einsum`."""
    return jnp.einsum(subscripts, *operands, precision=precision())


def by_platform(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function whose products get their precision when the program is lowered.

    It is for a user's trace on a CPU, which may yet be exported for an accelerator.
    """

    def call(precision: str, *arguments: Any) -> Array:
        with jax.default_matmul_precision(precision):
            return function(*arguments)

    cpu, other = (functools.partial(call, each) for each in ("default", "highest"))
    return lambda *arguments: lax.platform_dependent(*arguments, cpu=cpu, default=other)


_by_platform = jax.jit(by_platform(jnp.matmul))
