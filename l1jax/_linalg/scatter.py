"""Writes into an array at indices. Use these wherever the array may be complex.

On a GPU, XLA turns a scatter of elements wider than 64 bits into a loop over the indices. Under
`vmap`, a write at a single index or of a slice is such a scatter too.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile import device


def by_parts(write: Callable[[Array, Any], Array], whole: Array, values: Any) -> Array:
    """`write(whole, values)`, for the real and the imaginary parts apart if that is quicker.

    A CPU writes them together, which it can do in place.
    """
    if whole.dtype != np.complex128 or device.describe().host:
        return write(whole, values)
    values = jnp.asarray(values, whole.dtype)
    return lax.complex(write(whole.real, values.real), write(whole.imag, values.imag))


def set_at(whole: Array, index: Any, values: Any, **options: Any) -> Array:
    """`whole.at[index].set(values, **options)`."""
    return by_parts(lambda old, new: old.at[index].set(new, **options), whole, values)
