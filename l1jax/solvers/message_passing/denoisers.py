"""Estimates of x from x plus Gaussian noise, entry by entry, with their slopes.

The slope of a complex function is the mean of those of its two parts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import clip_modulus, divide, is_complex, modulus, real_product


def soft(q: Array, threshold: Any) -> Array:
    """Soft thresholding."""
    return q - clip_modulus(q, threshold)


def soft_divergence(q: Array, threshold: Any) -> Array:
    """The sum of its slopes in each row: for real entries, how many survive."""
    size = modulus(q)
    slope = 1 - divide(threshold, 2 * size) if is_complex(q) else jnp.ones_like(size)
    return jnp.sum(jnp.where(size > threshold, slope, 0), axis=-1, keepdims=True)


class Posterior(NamedTuple):
    """That of a Bernoulli–Gaussian x, which is zero or else normal."""

    mean: Array
    slope: Array
    chance: Array  # that x is not zero
    square: Array  # the mean of |x|²

    @classmethod
    def of(cls, q: Array, noise: Array, log_odds: Array, variance: Array) -> "Posterior":
        """From the noise's variance, the log-odds of a nonzero, and the variance of one."""
        share, half = variance / (variance + noise), 1 if is_complex(q) else 0.5
        energy = share * real_product(q, q)
        prior = log_odds - half * jnp.log1p(variance / noise)
        evidence = jnp.minimum(energy / noise, 200 - 2 * prior)  # then certain, and might overflow
        chance = jax.nn.sigmoid(prior + half * evidence)
        gain = share * chance
        return cls(gain * q, gain * (1 + (1 - chance) * evidence), chance, gain * (energy + noise))
