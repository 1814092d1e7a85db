"""Notices that an iteration has nothing left to gain at its precision."""

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import inner, roundoff

# A solve near the rounding level has stalled once its best certificate is this many steps old,
# and a third of all steps. Less patience would cut off methods whose error oscillates.
PATIENCE = 200


def is_still(x: Array, y: Array, old_x: Array, old_y: Array) -> Array:
    """Whether both vectors have moved by rounding only."""
    eps, dx, dy = roundoff(y), x - old_x, y - old_y
    still = inner(dx, dx) <= (16 * eps) ** 2 * inner(x, x)
    return still & (inner(dy, dy) <= (1000 * eps) ** 2 * inner(y, y))


def has_stalled(steps: Array, best_step: Array, best_error: Array, still: Array) -> Array:
    """Whether the best point is old, and the iterates are still or it is near rounding."""
    waited = steps - best_step >= jnp.maximum(PATIENCE, steps // 3)
    return waited & (still | (best_error < roundoff(best_error) ** 0.625))
