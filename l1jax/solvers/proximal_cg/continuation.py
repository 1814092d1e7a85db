"""Chooses the threshold λ of each step.

Every ℓ2 model's solution solves a lasso with some λ. That λ satisfies λ = lam + epsilon·λ/‖r‖,
and is approached from above so that the iterates stay sparse.
"""

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide
from l1jax.problems.fidelity import Ball

# λ never falls below a share of the largest correlation. A lower share reaches the target in fewer
# steps, but lets in more wrong entries. So the share is at its lowest only while that keeps λ
# above the noise in the correlations, and it rises further as the support nears the number of rows.
LOWEST_SHARE, CAUTIOUS_SHARE, HIGHEST_SHARE = 0.3, 0.5, 0.95
NOISE_MULTIPLE = 2.4
# A lasso with a lam needs no sparse path to it, so its share stays lower. And its λ falls by this
# factor at least, since a few entries that swing would hold it up for tens of steps.
HIGHEST_SOFT_SHARE, SLOWEST_SOFT_FALL = 0.7, 0.9
# The fraction of a Newton step taken towards ‖r‖ = epsilon. x lags behind λ, so a full one rings.
DAMPING = 0.7


def next_threshold(
    fidelity: Ball,
    threshold: Array,
    correlation: Array,
    noise: Array,
    residual: Array,
    dual: Array,
    load: Array,
) -> Array:
    """The next λ.

    Args:
        correlation: the largest |Aᴴr|ᵢ/wᵢ.
        noise: the typical size of the others.
        residual: ‖r‖.
        dual: an estimate of the norm of the part of r/λ that lies in the support's span.
        load: the support's size over the number of rows.
    """
    target = jnp.asarray(fidelity.softness, threshold.dtype)
    if fidelity.epsilon is not None:
        ratio = jnp.minimum(target / threshold + divide(fidelity.epsilon, residual, 2), 4)
        # Only that part of r shrinks with λ. The smaller it is, the further λ has to move.
        power = jnp.clip(DAMPING * divide(residual, threshold * dual, 30) ** 2, 1, 30)
        bolder = threshold * ratio ** jnp.where(ratio < 1, power, 1)
        target = jnp.maximum(bolder, target)
    least = jnp.clip(divide(NOISE_MULTIPLE * noise, correlation), LOWEST_SHARE, CAUTIOUS_SHARE)
    highest = HIGHEST_SHARE if fidelity.lam is None else HIGHEST_SOFT_SHARE
    share = jnp.clip(1.2 * jnp.sqrt(load), least, highest)
    ceiling = threshold if fidelity.lam is None else SLOWEST_SOFT_FALL * threshold
    return jnp.maximum(target, jnp.minimum(ceiling, share * correlation))
