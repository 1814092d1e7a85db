"""The sizes of b at which its norms can be computed."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from l1jax import _inputs

# The square of a residual must not underflow before it is this small a share of b.
RESIDUAL = 1e-3
# A longer array on a device is left to the solve's own test, to spare a copy.
LONGEST_COPIED = 2**18


def is_too_small(b: Any, scalars: dict[str, Any], xp: Any = jnp) -> Any:
    """Whether b is so small that its norm is 0, so that x = 0 would pass for the solution.

    Beside a far larger `lam` or `epsilon`, that x is right.
    """
    size, limits = xp.max(xp.abs(b)), np.finfo(b.dtype)
    small = (size > 0) & (size < _least(b.dtype))
    for name in scalars.keys() & {"lam", "epsilon"}:
        small &= xp.max(scalars[name]) * float(limits.eps) < size
    return small


def _least(dtype: np.dtype) -> float:
    return float(np.finfo(dtype).tiny) ** 0.5 / RESIDUAL


def require_magnitude(b: Any, dtype: np.dtype, scalars: dict[str, Any]) -> None:
    """Refuse a concrete b whose squares are out of the precision's range."""
    if _inputs.is_traced(b, scalars) or (isinstance(b, jax.Array) and b.size >= LONGEST_COPIED):
        return
    b, limits = np.asarray(b, dtype), np.finfo(dtype)
    size = float(np.abs(b).max())
    small = size < _least(dtype) and is_too_small(b, jax.device_get(scalars), np)
    if small or size > float(limits.max) ** 0.5:
        single = ", or use double precision" * (limits.bits == 32)
        raise ValueError(
            f"b's largest entry is {size:.1e}, and {dtype} cannot hold the squares of such "
            f"numbers. Change the units of b, and so of x{single}."
        )
