"""Matrix products at full precision on every backend. Use these for all of them.

An accelerator's default is bfloat16 or TF32, which would cap every solver's accuracy, so it is
asked for the highest. A CPU's default is exact already. Asked for the highest, JAX 0.12 adds the
terms of a matrix times a vector one by one, which takes up to 17 times as long.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._compile import device


def precision() -> str:
    """That to ask for, as far as it can be known while tracing."""
    return "default" if device.is_surely_cpu() else "highest"


def matmul(left: Any, right: Any) -> Array:
    """`left @ right`."""
    by_vector = {jnp.ndim(left), jnp.ndim(right)} == {1, 2}
    if by_vector and device.describe().host and not device.is_surely_cpu():
        return _by_platform(left, right)
    return jnp.matmul(left, right, precision=precision())


def einsum(subscripts: str, *operands: Any) -> Array:
    """`jnp.einsum`."""
    return jnp.einsum(subscripts, *operands, precision=precision())


@jax.jit
def _by_platform(left: Array, right: Array) -> Array:
    """For a user's trace, which may yet be exported for an accelerator."""
    cpu, other = (functools.partial(jnp.matmul, precision=p) for p in ("default", "highest"))
    return lax.platform_dependent(left, right, cpu=cpu, default=other)
