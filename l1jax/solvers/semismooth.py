"""The line search of semismooth Newton steps, whose objective is convex and piecewise quadratic."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._linalg.arithmetic import divide

# The search tries all these shares of its bracket at once, and then those. A dominant direction
# makes the slope so steep that a step may have to be very short.
SHARES = np.stack([np.append(0.25 ** np.arange(15), 0), np.linspace(1, 0, 16)])


def step_length(
    slope: Callable[[Array], Array], longest: float, dtype: Any, passes: int = 1
) -> Array:
    """Where the slope, which rises with the length, crosses zero. Each pass gains a digit."""

    def narrow(bracket: Array, shares: Array) -> tuple[Array, Array]:
        lengths = bracket[0] + shares * (bracket[1] - bracket[0])
        slopes = jax.vmap(slope)(lengths)
        below = jnp.minimum(jnp.sum(slopes > 0), shares.size - 1)
        ends = jnp.stack([below, jnp.maximum(below - 1, 0)])
        return lengths[ends], slopes[ends]

    shares = jnp.asarray(SHARES[[0] + [1] * passes], dtype)
    (short, long), slopes = lax.scan(narrow, jnp.array([0, longest], dtype), shares)
    low, high = slopes[-1]
    return short + jnp.clip(divide(low, low - high), 0, 1) * (long - short)
