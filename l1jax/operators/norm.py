"""Bounds on an operator's spectral norm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, inner, noise_like, norm, real_dtype, roundoff, sqrt
from l1jax._pytree import batch_axes, batch_shape
from l1jax.operators.base import Operator
from l1jax.operators.difference import Difference

# Lanczos approaches the norm from below, and step sizes need a bound from above. After k steps
# from a random start, the chance that ‖A‖² is more than a fraction ε higher is at most
# 1.65·√n·exp(−√ε·(2k − 1)), whatever the spectrum (Kuczyński and Woźniakowski, 1992). With the
# values here that is 2e-6·√n. More steps would allow a smaller margin, at two products each.
LANCZOS_STEPS = 40
MARGIN = 1.015
# From this many entries times its squared order, a difference is within that of 2^order.
LONG = 20


class Norm(NamedTuple):
    """lower ≤ ‖A‖₂ ≤ upper, and the products spent on finding out."""

    lower: Array
    upper: Array
    products: int


@program
def upper_norm(A: Operator) -> Array:
    """The upper bound, for an operator or for each of a stack."""
    return jax.vmap(upper_norm, (batch_axes(A),))(A) if batch_shape(A) else spectral_norm(A).upper


def spectral_norm(A: Operator) -> Norm:
    """The norm that A declares, or else bounds from Lanczos steps on the smaller Gram matrix."""
    exact = A.exact_norm()
    if exact is not None:
        return Norm(exact, exact, 0)
    if isinstance(A, Difference) and A.n >= LONG * A.order**2:
        upper = jnp.asarray(2.0**A.order, A.dtype)
        return Norm(upper / MARGIN, upper, 0)
    A = A if A.shape[0] <= A.shape[1] else A.H
    lower = _lanczos(A)
    return Norm(lower, MARGIN * lower, 2 * _steps(A) + 1)


def _steps(A: Operator) -> int:
    return min(LANCZOS_STEPS, A.shape[0] * (1 if A.complex_linear else 2))


@program
def _lanczos(A: Operator) -> Array:
    start = _start(A)
    # Working in this unit keeps the squares inside single precision's range.
    unit = lax.stop_gradient(jnp.max(jnp.abs(A.H @ start)))
    inverse = divide(1, unit).astype(A.dtype)

    def lanczos(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        v, previous, coupling = carry
        w = (A @ ((A.H @ v) * inverse)) * inverse - coupling.astype(A.dtype) * previous
        diagonal = inner(v, w)
        w = w - diagonal.astype(A.dtype) * v
        # An exhausted Krylov space leaves only rounding noise, whose derivative is enormous.
        coupling = jnp.where(norm(w) > 100 * roundoff(w) * diagonal, norm(w), 0)
        return (w * divide(1, coupling).astype(A.dtype), v, coupling), (diagonal, coupling)

    first: tuple[Array, ...] = (start, jnp.zeros_like(start), jnp.zeros((), real_dtype(A.dtype)))
    _, (diagonal, coupling) = lax.scan(lanczos, first, length=_steps(A))
    band = jnp.diag(coupling[:-1], 1)
    return unit * sqrt(jnp.linalg.eigvalsh(jnp.diag(diagonal) + band + band.T)[-1])


def _start(A: Operator) -> Array:
    m = A.shape[0]
    if A.complex_linear:
        start = noise_like(m, A.dtype)
    else:  # the real vectors may be an invariant subspace that misses the largest value
        start = lax.complex(*noise_like(2 * m, real_dtype(A.dtype)).reshape(2, m))
    return start / norm(start).astype(A.dtype)
