"""VAMP's linear half, in the coordinates of A = U·diag(s)·Vᴴ.

An estimate r whose error has the variance τ leaves the misfit Uᴴb − s·Vᴴr, whose entries have the
variances s²τ + σ². Singular values may come with `counts`, as the nodes of a quadrature do.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, roundoff


@program
def decompose(A: Array) -> tuple[Array, Array, Array]:
    """Uᴴ, s and Vᴴ."""
    left, values, right = jnp.linalg.svd(A, full_matrices=False)
    return left.conj().T, values, right


def linear_step(
    s: Array, tau: Array, noise: Array, n: float, counts: Any = None
) -> tuple[Array, Array]:
    """The gains for which q = r + V(gains·misfit) is the best unbiased estimate; and its t."""
    rank, counts = (s.size, 1) if counts is None else (jnp.sum(counts), counts)
    weights = 1 / (s**2 * tau + noise)
    kept = jnp.sum(counts * s**2 * tau * weights, -1, keepdims=True) + roundoff(s)
    lost = n - rank + jnp.sum(counts * noise * weights, -1, keepdims=True)
    return n / kept * s * tau * weights, tau * lost / kept


def likelihood_factors(
    s: Array, squares: Array, tau: Array, noise: Array, counts: Any = 1
) -> tuple[Array, Array]:
    """Factors on τ and on σ² that make a misfit with these `squares` more likely (MacKay, 1992)."""
    weights = (tau + noise) / (s**2 * tau + noise)
    surprise, weights = weights * squares / (tau + noise), counts * weights
    signal, rest = (
        divide(jnp.sum(share * surprise), jnp.sum(share), 1) for share in (s**2 * weights, weights)
    )
    return signal, rest
