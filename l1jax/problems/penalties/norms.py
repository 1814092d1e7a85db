"""The usual penalty: a weighted sum of the moduli of entries, or of the norms of groups."""

from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import (
    clip_modulus,
    divide,
    is_complex,
    modulus,
    phase,
    real_product,
    sqrt,
)
from l1jax._promotion import promoting_methods
from l1jax._pytree import leaf, static
from l1jax.problems.groups import Groups
from l1jax.problems.penalties.base import Penalty


@promoting_methods
class WeightedNorms(Penalty):
    """Σ wᵢ|xᵢ|, over x that is real or nonnegative if asked, and zero where wᵢ is infinite.

    Its conjugate is the indicator of the dual set: |gᵢ| ≤ wᵢ, with Re gᵢ in place of gᵢ for real
    x, and only Re gᵢ ≤ wᵢ for nonnegative x.

    With `groups`, the sum is over them, and |·| is a group's ℓ2 norm. Arrays stay as long as x: a
    group's weight, size or pull is repeated at each of its entries.
    """

    weights: Array | None = leaf(1)
    nonneg: bool = static()
    real: bool = static()
    groups: Groups | None = None

    is_plain: ClassVar[bool] = True  # or else a subclass has changed what it is
    is_custom: ClassVar[bool] = False  # a user wrote its formulas, which take one step for all

    @property
    def w(self) -> Any:
        """The weights, or 1."""
        return 1.0 if self.weights is None else self.weights

    @property
    def finite_w(self) -> Any:
        """The weights, with 0 in place of infinity: those entries of x are held at zero."""
        return 1.0 if self.weights is None else jnp.where(jnp.isinf(self.weights), 0, self.weights)

    def pool(self, v: Array) -> Array:
        """The sum of v over each entry's group."""
        return v if self.groups is None else self.groups.spread(self.groups.sums(v))

    def level_out(self, v: Array) -> Array:
        """The mean of v over each entry's group. Only such scales commute with the penalty."""
        if self.groups is None or not jnp.ndim(v):
            return v
        return self.groups.spread(self.groups.means(v))

    def total(self, v: Array) -> Array:
        """The sum of a v that is repeated within groups, with each group counted once."""
        return jnp.sum(v if self.groups is None else self.groups.means(v))

    def size(self, v: Array) -> Array:
        """|v|."""
        if self.groups is None:
            return modulus(v)
        return self.groups.spread(sqrt(self.groups.sums(real_product(v, v))))

    def direction(self, v: Array) -> Array:
        """v/|v|, and 0 at 0."""
        return phase(v) if self.groups is None else v * divide(1, self.size(v))

    def occupied(self, x: Array) -> Array:
        """Where |x| is not zero."""
        return x != 0 if self.groups is None else self.size(x) > 0

    def support(self, x: Array) -> Array:
        """The entries that a small change of the problem moves."""
        return x != 0

    def typical_weight(self) -> Any:
        """The usual size of an entry of Aᴴy at its bound: the unit of default step sizes."""
        share = 1.0 if self.groups is None else (self.groups.count / self.groups.size) ** 0.5
        if self.weights is None:
            return share
        w = self.finite_w
        return divide(share * jnp.sum(w), jnp.sum(w > 0, dtype=w.dtype), 1)

    def value(self, x: Array) -> Array:
        """Σ wᵢ|xᵢ| over the finite weights."""
        shares = modulus(x) if self.groups is None else real_product(self.direction(x), x)
        return jnp.sum(self.finite_w * shares)

    def project(self, x: Array) -> Array:
        """The nearest point at which the penalty is finite."""
        x = x.real if self.real else x
        x = jnp.where(x < 0, 0, x) if self.nonneg else x
        return x if self.weights is None else jnp.where(jnp.isinf(self.weights), 0, x)

    def prox(self, v: Array, step: Any) -> Array:
        """The proximity operator of step·penalty: soft thresholding. It gives exact zeros."""
        v = self.project(v)
        return v - self._clip(v, step * self.finite_w)

    def project_dual(self, g: Array, step: Any = 1) -> Array:
        """The nearest point of the dual set. For any `step`, it is g − prox(step·g, step)/step."""
        bounded = self.project(g)
        clipped = self._clip(bounded, self.finite_w)
        return clipped if bounded is g else (g - bounded) + clipped

    def _clip(self, v: Array, radius: Any) -> Array:
        if self.groups is None:
            return clip_modulus(v, radius)
        size = self.size(v)
        outside = size > radius
        return v * jnp.where(outside, radius / jnp.where(outside, size, 1), 1)

    def prox_offset(self, origin: Array, offset: Array, g: Array, step: Any, level: Any) -> Array:
        """prox of step·level·penalty at origin + offset + step·g, less the origin.

        It is accurate relative to the offset, however much larger the origin is.
        """
        v, bound = self.project(origin + offset + step * g), level * self.finite_w
        moved = offset + step * (self.tangent(g) - bound * self.direction(v))
        return jnp.where(self.survives(v, step * bound), moved, -origin)

    def survives(self, v: Array, threshold: Any) -> Array:
        """Which entries of a v in the domain are not zero after soft thresholding."""
        over = self.size(v) > threshold
        return over if self.groups is None else over & (v != 0)

    def tangent(self, v: Array) -> Array:
        """The part of v along which an entry of the support may move."""
        return v.real if self.real else v

    def curvature(self, x: Array, bound: Any) -> "Curvature | None":
        """That of the penalty with weights `bound`, on x's support. None if it is flat there."""
        if self.groups is None and not is_complex(x):
            return None
        return Curvature(self, self.direction(x), divide(bound, self.size(x)))

    def misfit(self, x: Array, g: Array, level: Any) -> Array:
        """Each entry's distance from g to the subdifferential of level·penalty at x."""
        bound = level * self.finite_w
        miss = self.tangent(g) - bound * self.direction(x)
        if self.groups is None:
            return jnp.where(x != 0, modulus(miss), self.pull(g) - bound)
        return self.size(jnp.where(x != 0, miss, self.project(g))) - bound * ~self.occupied(x)

    def at(self, indices: Array, scales: Array) -> Self:
        """The penalty on some entries, with scaled weights. An index past the end has weight 1."""
        part = self if self.groups is None else self._replace(groups=self.groups.at(indices))
        if self.weights is None:
            return part._replace(weights=scales)
        return part._replace(
            weights=scales * self.weights.at[indices].get(mode="fill", fill_value=1)
        )

    def scaled(self, scales: Array) -> Self:
        """The penalty of x/scales."""
        return self.in_units(scales)._replace(weights=scales * self.w)

    def nearest(self, x: Array) -> Array:
        """x, or if the value is infinite there, a point close by where it is not."""
        return x

    def in_units(self, unit: Array) -> Self:
        """The penalty of x/unit, in that unit too."""
        return self

    def pull(self, g: Array) -> Array:
        """How hard g pulls each entry away from zero: what the dual set bounds by wᵢ."""
        return self.size(self.project(g))

    def gauge(self, g: Array) -> Array:
        """The least s for which g/s meets the bound of every positive weight."""
        if self.weights is None and self.groups is not None:
            g = self.project(g)
            return sqrt(jnp.max(self.groups.sums(real_product(g, g))))
        if self.weights is None and is_complex(g) and not self.real:  # one root, not n
            return sqrt(jnp.max(real_product(g, g)))
        return jnp.max(divide(self.pull(g), self.finite_w))

    def conjugate(self, g: Array) -> Any:
        """On the dual set."""
        return 0.0

    def recession(self) -> Self:
        """The norm whose dual set is where the conjugate is finite."""
        return self

    def dual_scales(self, g: Array, tol: Any) -> list[Array]:
        """The factors of g at which the certificate should try the conjugate."""
        return [1 / jnp.maximum(self.gauge(g), 1)]

    def free_violation(self, g: Array) -> Any:
        """The largest pull on an entry of weight zero, over the smallest positive weight.

        No rescaling of g removes it.
        """
        if self.weights is None:
            return 0.0
        smallest = jnp.min(jnp.where(self.weights > 0, self.weights, jnp.inf))
        largest = jnp.max(jnp.where(self.weights == 0, self.pull(g), 0))
        return largest / jnp.where(jnp.isinf(smallest), 1, smallest)


class Curvature(NamedTuple):
    """A norm is flat along its `direction`, and has the curvature `strength` across it."""

    penalty: WeightedNorms
    direction: Array
    strength: Array

    def across(self, v: Array) -> Array:
        """v without its part along each direction."""
        return v - self.direction * self.penalty.pool(real_product(self.direction, v))

    def times(self, v: Array) -> Array:
        """Hv."""
        return self.strength * self.across(v)

    def root(self, v: Array) -> Array:
        """A vector, linear in v, whose squared norm is ⟨v, Hv⟩."""
        if self.penalty.groups is not None or not is_complex(v):
            return sqrt(self.strength) * self.across(v)
        u = self.direction * sqrt(self.strength)
        return u.real * v.imag - u.imag * v.real
