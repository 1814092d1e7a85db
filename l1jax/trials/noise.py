"""Noise models. Each returns the noisy measurements."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import norm, phase
from l1jax._promotion import promoting
from l1jax.trials.signals import random_subset


@promoting
def add_white_noise(key: Array, b: Array, sigma: Any = None, *, snr: Any = None) -> Array:
    """b plus Gaussian noise, of standard deviation `sigma` or at a signal-to-noise ratio `snr`.

    `snr` is Yang and Zhang's 20·log₁₀(‖b − mean(b)‖/‖noise‖) in dB, and is met exactly, over the
    whole of b.
    """
    if (sigma is None) == (snr is None):
        raise ValueError("Give exactly one of sigma and snr.")
    b = jnp.asarray(b)
    noise = jax.random.normal(key, b.shape, b.dtype)
    if snr is not None:
        sigma = norm(b - b.mean()) / norm(noise) * 10 ** (-snr / 20)
    return b + (sigma * noise).astype(b.dtype)


@promoting
def add_impulsive_noise(key: Array, b: Array, fraction: Any) -> Array:
    """The vector b with ±‖b‖∞ added to a `fraction` of its entries, as in Yang and Zhang."""
    b = jnp.asarray(b)
    where_key, sign_key = jax.random.split(key)
    struck = random_subset(where_key, b.size, jnp.round(fraction * b.size)).reshape(b.shape)
    signs = phase(jax.random.normal(sign_key, b.shape, b.dtype))
    return b + jnp.where(struck, signs * jnp.abs(b).max(), 0)
