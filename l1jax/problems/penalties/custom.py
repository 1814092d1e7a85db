"""A user's penalty, with what drivers and first-order solvers ask derived from its own methods."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, inner, noise_like, norm, roundoff
from l1jax._promotion import promoting_methods
from l1jax._pytree import static
from l1jax.problems.penalties.base import Penalty, gives
from l1jax.problems.penalties.norms import WeightedNorms


@promoting_methods
class Custom(WeightedNorms):
    """w/unit·own(unit·x), with one weight w for all entries.

    The method that it lacks, of `gauge` and `conjugate`, is zero.
    """

    own: Penalty = None  # type: ignore[assignment]
    length: int = static(default=0)
    precision: Any = static(default=None)
    unit: Any = 1.0

    is_plain, is_custom = False, True

    @property
    def coefficient(self) -> Any:
        """w."""
        return 1.0 if self.weights is None else jnp.mean(self.weights)

    def value(self, x: Array) -> Array:
        own = self._number(self.own.value(self.unit * x), "value")
        return self.coefficient / self.unit * jnp.where(self.coefficient > 0, own, 0)

    def prox(self, v: Array, step: Any) -> Array:
        v, weight = self.project(v), self.coefficient
        step = jnp.asarray(step * self.unit * jnp.where(weight > 0, weight, 1), self.precision)
        x = as_vector(self.own.prox(self.unit * v, step), self.own, v) / self.unit
        return jnp.where(weight > 0, x, v)

    def gauge(self, g: Array) -> Array:
        own = self._number(self.own.gauge(g) if gives(self.own, "gauge") else 0, "gauge")
        return divide(own, self.coefficient)

    def conjugate(self, g: Array) -> Array:
        if gives(self.own, "gauge"):
            return jnp.zeros((), self.precision)
        own = self._number(self.own.conjugate(g * divide(1, self.coefficient)), "conjugate")
        return self.coefficient / self.unit * jnp.where(self.coefficient > 0, own, 0)

    def dual_scales(self, g: Array, tol: Any) -> list[Array]:
        """A conjugate may be infinite just beyond the solution's g."""
        if gives(self.own, "gauge"):
            return super().dual_scales(g, tol)
        return [jnp.asarray(scale, self.precision) for scale in (1, 1 - tol / 4)]

    def nearest(self, x: Array) -> Array:
        return x if gives(self.own, "gauge") else into_domain(self.value, self.prox, x)

    def project_dual(self, g: Array, step: Any = 1) -> Array:
        return g - self.prox(step * g, step) / step

    def prox_offset(self, origin: Array, offset: Array, g: Array, step: Any, level: Any) -> Array:
        return self.prox(origin + offset + step * g, step * level) - origin

    def scaled(self, scales: Array) -> Self:
        return super().scaled(scales)._replace(unit=self.unit * scales)

    def typical_weight(self) -> Any:
        """From a random g at the edge of a norm's dual set."""
        g = noise_like(self.length, self.precision)
        return divide(
            norm(g) / g.size**0.5, self.gauge(g), divide(self.coefficient**2, self.coefficient, 1)
        )

    def _number(self, value: Any, method: str) -> Array:
        return as_number(value, self.own, method, self.precision)


def as_number(value: Any, owner: Any, method: str, precision: Any) -> Array:
    """What a user's method has returned, which must be one number."""
    if jnp.size(value) != 1:
        raise ValueError(
            f"{type(owner).__name__}.{method} must return one number, but gave shape "
            f"{jnp.shape(value)}. Sum over the entries, or for a dual norm take the largest."
        )
    return jnp.real(jnp.reshape(value, ())).astype(precision)


def as_vector(value: Any, owner: Any, like: Array) -> Array:
    """What a user's `prox` has returned, which must be like its argument."""
    if jnp.size(value) != like.size:
        raise ValueError(
            f"{type(owner).__name__}.prox must return {like.size} entries, but gave shape "
            f"{jnp.shape(value)}."
        )
    return jnp.ravel(value).astype(like.dtype)


def into_domain(
    value: Callable[[Array], Array], prox: Callable[[Array, Any], Array], v: Array
) -> Array:
    """v, or if the value there is not finite, a short proximal step from it.

    A vector that is an image of x meets a constraint only in the limit. So the function is taken at
    this point, and the distance to it counts as infeasibility.
    """
    step = roundoff(v) ** 1.5 * (inner(v, v) / v.size + jnp.all(v == 0))
    return jnp.where(jnp.isfinite(value(v)), v, prox(v, step))
