"""The weighted ℓ1 penalty."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._numerics import clip_modulus, divide, modulus


class Penalty(NamedTuple):
    """Σ wᵢ|xᵢ|, over x that is real or nonnegative if asked, and zero where wᵢ is infinite.

    Its conjugate is the indicator of the dual set: |gᵢ| ≤ wᵢ, with Re gᵢ in place of gᵢ for real
    x, and only Re gᵢ ≤ wᵢ for nonnegative x.
    """

    weights: Array | None
    nonneg: bool
    real: bool

    @property
    def w(self) -> Any:
        """The weights, or 1."""
        return 1.0 if self.weights is None else self.weights

    @property
    def finite_w(self) -> Any:
        """The weights, with 0 in place of infinity: those entries of x are held at zero."""
        return 1.0 if self.weights is None else jnp.where(jnp.isinf(self.weights), 0, self.weights)

    def typical_weight(self) -> Any:
        """The mean of the positive finite weights: the unit that scales default step sizes."""
        if self.weights is None:
            return 1.0
        w = self.finite_w
        return divide(jnp.sum(w), jnp.sum(w > 0, dtype=w.dtype), 1)

    def value(self, x: Array) -> Array:
        """Σ wᵢ|xᵢ| over the finite weights."""
        return jnp.sum(self.finite_w * modulus(x))

    def project(self, x: Array) -> Array:
        """The nearest point at which the penalty is finite."""
        x = x.real if self.real else x
        x = jnp.where(x < 0, 0, x) if self.nonneg else x
        return x if self.weights is None else jnp.where(jnp.isinf(self.weights), 0, x)

    def prox(self, v: Array, step: Any) -> Array:
        """The proximity operator of step·penalty: soft thresholding. It gives exact zeros."""
        v = self.project(v)
        return v - clip_modulus(v, step * self.finite_w)

    def project_dual(self, g: Array) -> Array:
        """The nearest point of the dual set."""
        return g - self.prox(g, 1.0)

    def pull(self, g: Array) -> Array:
        """How hard g pulls each entry away from zero: what the dual set bounds by wᵢ."""
        return modulus(self.project(g))

    def gauge(self, g: Array) -> Array:
        """The least s for which g/s meets the bound of every positive weight."""
        return jnp.max(divide(self.pull(g), self.finite_w))

    def free_violation(self, g: Array) -> Any:
        """The largest pull on an entry of weight zero, over the smallest positive weight.

        No rescaling of g removes it.
        """
        if self.weights is None:
            return 0.0
        smallest = jnp.min(jnp.where(self.weights > 0, self.weights, jnp.inf))
        largest = jnp.max(jnp.where(self.weights == 0, self.pull(g), 0))
        return largest / jnp.where(jnp.isinf(smallest), 1, smallest)
