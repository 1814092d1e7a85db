"""The fidelities that come with the library."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import clip_modulus, divide, inner, modulus, norm, sqrt
from l1jax._promotion import promoting_methods
from l1jax._pytree import leaf
from l1jax.problems.fidelities.base import Fidelity


class Named(Fidelity):
    """One of the library's own. Its conjugate is finite where a gauge is at most 1."""

    def conjugate(self, y: Array, b: Array) -> Array:
        return jnp.where(self._gauge(y) > 1, jnp.inf, self._finite_conjugate(y, b))

    def _gauge(self, y: Array) -> Array:
        raise NotImplementedError

    def _finite_conjugate(self, y: Array, b: Array) -> Array:
        raise NotImplementedError

    def _is_valid(self, b: Array) -> Array | bool:
        """The checks on values that tracing put off."""
        return True


@promoting_methods
class Norm(Named):
    """‖Ax − b‖₂, which makes the square-root lasso (Belloni, Chernozhukov and Wang, 2011).

    Its `lam` needs no noise level: for m rows and n unit columns, about √(2·log(n)/m) suits any.

    >>> print(Norm().value(np.array([3.0, 0.0]), np.array([0.0, 4.0])))
    5.0
    """

    def value(self, u: Array, b: Array) -> Array:
        return norm(u - b)

    def prox(self, u: Array, b: Array, step: Any) -> Array:
        size = norm(u - b)
        return b + (u - b) * jnp.where(size > step, 1 - divide(step, size), 0)

    def _gauge(self, y: Array) -> Array:
        return norm(y)

    def _finite_conjugate(self, y: Array, b: Array) -> Array:
        return inner(y, b)


@promoting_methods
class Huber(Named):
    """Σ h(Ax − b), with h(r) = r²/2 up to `delta`, and then delta·(|r| − delta/2).

    It is least squares that a few grossly wrong entries of b do not spoil. Take `delta` at one to
    two times the usual noise. A vector of `delta` is a batch.

    >>> print(Huber(1.0).value(np.array([0.5, 3.0]), np.zeros(2)))
    2.625
    """

    delta: Array = leaf(0)

    def __init__(self, delta: Any) -> None:
        self._set(delta=_inputs.parameter(delta, "delta", _inputs.default_float()))

    def value(self, u: Array, b: Array) -> Array:
        slope = clip_modulus(u - b, self.delta)
        return inner(slope, (u - b) - slope / 2)

    def prox(self, u: Array, b: Array, step: Any) -> Array:
        return u - step * clip_modulus((u - b) / (1 + step), self.delta)

    def _gauge(self, y: Array) -> Array:
        return jnp.max(modulus(y)) / self.delta

    def _finite_conjugate(self, y: Array, b: Array) -> Array:
        return inner(y, b + y / 2)

    def _is_valid(self, b: Array) -> Array:
        return (self.delta > 0) & (self.delta < np.inf)


@promoting_methods
class Poisson(Named):
    """Σ μ − b + b·log(b/μ) with μ = Ax + background, for counts b, such as of photons.

    It is minus the log-likelihood, less its least value. b must be real and not negative, and need
    not be whole. `background` is a number, or an array like b. Usually x should be `nonneg` too.

    >>> print(Poisson().value(np.array([2.0, 1.0]), np.array([2.0, 0.0])))
    1.0
    """

    background: Array = leaf(1)

    def __init__(self, background: Any = 0.0) -> None:
        array = _inputs.read_real(background, "background")
        if not _inputs.is_traced(array) and np.any(np.asarray(array) < 0):
            raise ValueError("background has negative entries, but is a mean count. Clip it at 0.")
        self._set(background=_inputs.finite_array(array, "background", _inputs.default_float()))

    def value(self, u: Array, b: Array) -> Array:
        mean = u + self.background
        inside = (mean > 0) | ((mean == 0) & (b == 0))
        excess = jnp.where(inside, divide(mean - b, b), 0)
        # Near the data, the logarithm of the ratio would lose the digits that matter.
        log = jnp.where(excess > -0.5, jnp.log1p(jnp.maximum(excess, -0.5)), _log(divide(mean, b)))
        return jnp.sum(jnp.where(inside, mean - b - b * log, jnp.inf))

    def prox(self, u: Array, b: Array, step: Any) -> Array:
        q = u + self.background - step
        root = sqrt(q**2 + 4 * step * b)
        return jnp.where(q > 0, (q + root) / 2, divide(2 * step * b, root - q)) - self.background

    def _gauge(self, y: Array) -> Array:
        return jnp.max(y)

    def _finite_conjugate(self, y: Array, b: Array) -> Array:
        log = jnp.log1p(-jnp.where(b > 0, jnp.minimum(y, 1), 0))
        return -jnp.sum(y * self.background + b * log)

    def _is_valid(self, b: Array) -> Array:
        return jnp.all((b >= 0) & (self.background >= 0) & (self.background < np.inf))


def _log(ratio: Array) -> Array:
    return jnp.log(jnp.where(ratio > 0, ratio, 1))


def is_named(fidelity: Any) -> bool:
    """Whether it is one of these itself. A subclass may have changed any method."""
    return type(fidelity) in (Norm, Huber, Poisson)
