"""A user's penalty, with what drivers and first-order solvers ask derived from its own methods."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, noise_like, norm
from l1jax._promotion import promoting_methods
from l1jax._pytree import static
from l1jax.problems.penalties.base import Penalty, gives
from l1jax.problems.penalties.norms import WeightedNorms


@promoting_methods
class Custom(WeightedNorms):
    """The method that it lacks, of `gauge` and `conjugate`, is zero."""

    own: Penalty = None  # type: ignore[assignment]
    length: int = static(default=0)
    precision: Any = static(default=None)

    is_plain, is_custom = False, True

    def value(self, x: Array) -> Array:
        return self._number(self.own.value(x), "value")

    def prox(self, v: Array, step: Any) -> Array:
        v = self.project(v)
        x = self.own.prox(v, jnp.asarray(step, self.precision))
        if jnp.size(x) != v.size:
            raise ValueError(
                f"{type(self.own).__name__}.prox must return {v.size} entries, but gave shape "
                f"{jnp.shape(x)}."
            )
        return jnp.ravel(x).astype(v.dtype)

    def gauge(self, g: Array) -> Array:
        return self._number(self.own.gauge(g) if gives(self.own, "gauge") else 0, "gauge")

    def conjugate(self, g: Array) -> Array:
        return self._number(0 if gives(self.own, "gauge") else self.own.conjugate(g), "conjugate")

    def dual_scales(self, g: Array, tol: Any) -> list[Array]:
        """A conjugate may be infinite just beyond the solution's g."""
        if gives(self.own, "gauge"):
            return super().dual_scales(g, tol)
        return [jnp.asarray(scale, self.precision) for scale in (1, 1 - tol / 4)]

    def project_dual(self, g: Array, step: Any = 1) -> Array:
        return g - self.prox(step * g, step) / step

    def prox_offset(self, origin: Array, offset: Array, g: Array, step: Any, level: Any) -> Array:
        return self.prox(origin + offset + step * g, step * level) - origin

    def typical_weight(self) -> Any:
        """From a random g at the edge of a norm's dual set."""
        g = noise_like(self.length, self.precision)
        return divide(norm(g) / g.size**0.5, self.gauge(g), 1)

    def _number(self, value: Any, method: str) -> Array:
        if jnp.size(value) != 1:
            raise ValueError(
                f"{type(self.own).__name__}.{method} must return one number, but gave shape "
                f"{jnp.shape(value)}. Sum over the entries, or for a dual norm take the largest."
            )
        return jnp.real(jnp.reshape(value, ())).astype(self.precision)
