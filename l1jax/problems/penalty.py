"""The weighted ℓ1 penalty."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from l1jax._numerics import clip_modulus, divide, is_complex, modulus, phase, real_product, sqrt
from l1jax._promotion import promoting_methods
from l1jax._pytree import Pytree, leaf, static


@promoting_methods
class Penalty(Pytree):
    """Σ wᵢ|xᵢ|, over x that is real or nonnegative if asked, and zero where wᵢ is infinite.

    Its conjugate is the indicator of the dual set: |gᵢ| ≤ wᵢ, with Re gᵢ in place of gᵢ for real
    x, and only Re gᵢ ≤ wᵢ for nonnegative x.
    """

    weights: Array | None = leaf(1)
    nonneg: bool = static()
    real: bool = static()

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

    def prox_offset(self, origin: Array, offset: Array, g: Array, step: Any, level: Any) -> Array:
        """prox of step·level·penalty at origin + offset + step·g, less the origin.

        It is accurate relative to the offset, however much larger the origin is.
        """
        v, bound = self.project(origin + offset + step * g), level * self.finite_w
        moved = offset + step * (self.tangent(g) - bound * phase(v))
        return jnp.where(modulus(v) > step * bound, moved, -origin)

    def tangent(self, v: Array) -> Array:
        """The part of v along which an entry of the support may move."""
        return v.real if self.real else v

    def bend(self, x: Array, level: Any) -> Array:
        """The vector u for which level·penalty has curvature Σ Im(conj(uᵢ)·dxᵢ)² at a complex x."""
        return phase(x) * sqrt(divide(level * self.finite_w, modulus(x)))

    def misfit(self, x: Array, g: Array, level: Any) -> Array:
        """Each entry's distance from g to the subdifferential of level·penalty at x."""
        bound = level * self.finite_w
        return jnp.where(x != 0, modulus(self.tangent(g) - bound * phase(x)), self.pull(g) - bound)

    def at(self, indices: Array, scales: Array) -> Self:
        """The penalty on some entries, with scaled weights. An index past the end has weight 1."""
        if self.weights is None:
            return self._replace(weights=scales)
        return self._replace(
            weights=scales * self.weights.at[indices].get(mode="fill", fill_value=1)
        )

    def project_dual(self, g: Array) -> Array:
        """The nearest point of the dual set."""
        return g - self.prox(g, 1.0)

    def pull(self, g: Array) -> Array:
        """How hard g pulls each entry away from zero: what the dual set bounds by wᵢ."""
        return modulus(self.project(g))

    def gauge(self, g: Array) -> Array:
        """The least s for which g/s meets the bound of every positive weight."""
        if self.weights is None and is_complex(g) and not self.real:  # one root, not n
            return sqrt(jnp.max(real_product(g, g)))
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
