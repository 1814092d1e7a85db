"""Error measures. Each compares an estimate x with the truth along the last axis."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, real_product, sqrt
from l1jax._promotion import promoting


@promoting
def relative_error(x: Any, truth: Any) -> Array:
    """‖x − truth‖₂ / ‖truth‖₂, or ‖x‖₂ where the truth is zero."""
    error = sqrt(_energy(x - truth))
    return divide(error, sqrt(_energy(truth)), error)


@promoting
def l1_error(x: Any, truth: Any) -> Array:
    """|‖x‖₁ − ‖truth‖₁| / ‖truth‖₁: the relative ℓ1 error of Chen et al."""
    size = jnp.abs(truth).sum(-1)
    error = jnp.abs(jnp.abs(x).sum(-1) - size)
    return divide(error, size, error)


@promoting
def max_error(x: Any, truth: Any) -> Array:
    """‖x − truth‖∞."""
    return jnp.abs(x - truth).max(-1)


@promoting
def nmse_db(x: Any, truth: Any) -> Array:
    """10·log₁₀(Σ‖x − truth‖² / Σ‖truth‖²): one number for a whole batch."""
    return 10 * jnp.log10(_energy(x - truth).sum() / _energy(truth).sum())


def _energy(v: Any) -> Array:
    v = jnp.asarray(v)
    return real_product(v, v).sum(-1)
