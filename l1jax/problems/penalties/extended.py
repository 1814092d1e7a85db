"""Weighted norms with bounds, a ridge, or a share of the ℓ1 norm inside groups."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import clip_modulus, divide, inner, modulus, roundoff
from l1jax._promotion import promoting_methods
from l1jax._pytree import leaf
from l1jax.problems.penalties.norms import Curvature, WeightedNorms

# An entry that is this many roundings from a bound is at it. Changes of units round.
ROUNDINGS = 4
# Newton's method finds a sparse group's dual norm in far fewer steps.
MOST_STEPS = 60


@promoting_methods
class Extended(WeightedNorms):
    """Σ w_g·(share·‖x_g‖₁ + (1 − share)·‖x_g‖₂ + ridge/2·‖x_g‖₂²), over x within `bounds`.

    With groups each bound is 0 or infinite. `pull` and `gauge` say how hard
    g pulls x away from zero, so the conjugate is zero while they are within the weights.
    """

    bounds: tuple[Array, Array] | None = leaf(1, default=None)
    ridge: Array | None = None
    share: Array | None = None

    is_plain = False

    def value(self, x: Array) -> Array:
        found = super().value(x)
        if self.share is not None:
            found += self.share * (jnp.sum(self.finite_w * modulus(x)) - found)
        return found if self.ridge is None else found + inner(self.finite_w * self.ridge * x, x) / 2

    def project(self, x: Array) -> Array:
        x = super().project(x)
        if self.bounds is None:
            return x
        below, above = self._at_bounds(x)
        return jnp.where(below, self.bounds[0], jnp.where(above, self.bounds[1], x))

    def support(self, x: Array) -> Array:
        return x != 0 if self.bounds is None else (x != 0) & ~jnp.logical_or(*self._at_bounds(x))

    def prox(self, v: Array, step: Any) -> Array:
        v, threshold = self._from_zero(v), step * self.finite_w
        if self.share is not None:
            v -= clip_modulus(v, self.share * threshold)
        v -= self._clip(v, threshold if self.share is None else (1 - self.share) * threshold)
        return self.project(v if self.ridge is None else v / (1 + threshold * self.ridge))

    def project_dual(self, g: Array, step: Any = 1) -> Array:
        return g - self.prox(step * g, step) / step

    def prox_offset(self, origin: Array, offset: Array, g: Array, step: Any, level: Any) -> Array:
        return self.prox(origin + offset + step * g, step * level) - origin

    def misfit(self, x: Array, g: Array, level: Any) -> Array:
        """The move of a proximal step, less its rounding."""
        return modulus(self.prox(x + g, level) - x) - ROUNDINGS * roundoff(x) * self.size(x)

    def curvature(self, x: Array, bound: Any) -> Curvature | None:
        if self.ridge is not None:  # for a real x, whose modulus has none
            return Curvature(self, jnp.zeros_like(x), jnp.broadcast_to(bound * self.ridge, x.shape))
        return super().curvature(x, bound if self.share is None else (1 - self.share) * bound)

    def pull(self, g: Array) -> Array:
        g = self._from_zero(g)
        return self.size(g) if self.share is None else self._dual_norms(modulus(g))

    def gauge(self, g: Array) -> Array:
        return jnp.max(divide(self.pull(g), self.finite_w))

    def conjugate(self, g: Array) -> Array:
        """Where that is finite. A pull that nothing stops is left to `recession`."""
        x = nearest = self.project(jnp.zeros_like(g))
        if self.bounds is not None:
            end = jnp.where(g > 0, *self.bounds[::-1])
            x = jnp.where((jnp.abs(g) > self.w) & jnp.isfinite(end), end, nearest)
        if self.ridge is not None:
            excess = self._replace(ridge=None, bounds=None).prox(g, 1)
            x = jnp.where(
                self.finite_w * self.ridge > 0,
                self.project(divide(excess, self.finite_w * self.ridge)),
                x,
            )
        return inner(g, x) - self.value(x)

    def recession(self) -> Self:
        """What the penalty is far away: a norm, on the directions in which x is not held."""
        if self.bounds is None and self.ridge is None:
            return self
        far = self._replace(ridge=None)
        if self.bounds is not None:
            far = far._replace(bounds=tuple(jnp.where(jnp.isinf(v), v, 0) for v in self.bounds))
        if self.ridge is None:
            return far
        return far._replace(
            weights=jnp.where(self.finite_w * self.ridge > 0, jnp.inf, self.w).astype(
                self.ridge.dtype
            )
        )

    def dual_scales(self, g: Array, tol: Any) -> list[Array]:
        """A far bound or a faint ridge makes an excess dear. Scaling it away may be better."""
        gauges = [self.gauge(g)]
        if self.bounds is not None or self.ridge is not None:
            gauges.append(self.recession().gauge(g))
        return [1 / jnp.maximum(gauge, 1) for gauge in gauges]

    def in_units(self, unit: Array) -> Self:
        return self._replace(
            bounds=self.bounds and tuple(v / unit for v in self.bounds),
            ridge=None if self.ridge is None else self.ridge * unit,
        )

    def at(self, indices: Array, scales: Array) -> Self:
        part = super().at(indices, scales)
        if self.bounds is not None:
            ends = (v.at[indices].get(mode="fill", fill_value=0) for v in self.bounds)
            part = part._replace(bounds=tuple(ends))
        return part.in_units(scales)

    def _at_bounds(self, x: Array) -> tuple[Array, Array]:
        assert self.bounds is not None
        (low, high), eps = self.bounds, ROUNDINGS * roundoff(x)
        blur = [eps * jnp.abs(jnp.where(jnp.isinf(v), 0, v)) for v in self.bounds]
        return x <= low + blur[0], x >= high - blur[1]

    def _from_zero(self, v: Array) -> Array:
        """The part of v along which x may leave zero."""
        v = super().project(v)
        if self.bounds is None:
            return v
        return jnp.where(jnp.where(v > 0, self.bounds[1] > 0, self.bounds[0] < 0), v, 0)

    def _dual_norms(self, sizes: Array) -> Array:
        """For each group the t at which ‖(sizes − share·t)₊‖ = (1 − share)·t.

        The difference is convex and falling in t, so Newton's method rises to it from 0.
        """

        def newton(t: Array, sizes: Array, share: Any) -> Array:
            over = jnp.maximum(sizes - share * t, 0)
            length = self.size(over)
            slope = share * divide(self.pool(over), length) + 1 - share
            return t + divide(length - (1 - share) * t, slope)

        def rising(carry: tuple[Array, Array, Array]) -> Array:
            t, before, steps = carry
            return jnp.any(t > (1 + ROUNDINGS * roundoff(t)) * before) & (steps < MOST_STEPS)

        fixed, zero = lax.stop_gradient((sizes, self.share)), jnp.zeros_like(sizes)
        t = lax.while_loop(
            rising, lambda c: (newton(c[0], *fixed), c[0], c[2] + 1), (zero, zero - 1, jnp.int32(0))
        )[0]
        return newton(t, sizes, self.share)  # which has the root's derivative
