"""A lasso's own fidelity as solvers see it: a function of the residual, over `lam`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, inner, norm
from l1jax._promotion import promoting_methods
from l1jax._pytree import Pytree, leaf
from l1jax.problems.fidelities.named import Huber, Norm, Poisson, is_named
from l1jax.problems.penalties.custom import as_number, as_vector, into_domain


@promoting_methods
class General(Pytree):
    """F(r) = own(b − r, b)/lam. Its methods are `Ball`'s."""

    own: Any
    b: Array = leaf(1)
    lam: Array

    is_constraint = is_linear = is_plain = False
    slack = None

    @property
    def is_smooth(self) -> bool:
        return type(self.own) is Huber

    @property
    def is_round(self) -> bool:
        return type(self.own) is Norm

    @property
    def is_custom(self) -> bool:
        return not is_named(self.own)

    @property
    def softness(self) -> Any:
        if type(self.own) is Poisson:
            return self.lam * jnp.mean(self.b)
        return self.lam if self.is_smooth else 0.0

    @property
    def _b(self) -> Array:
        """Zero if only the residual counts, which then keeps its digits beside a large b."""
        return jnp.zeros_like(self.b) if type(self.own) in (Huber, Norm) else self.b

    def distance(self, r: Array) -> Array:
        return norm(r)

    def value(self, r: Array) -> Array:
        return self._value(self._prediction(r)) / self.lam

    def violation(self, r: Array) -> Array:
        return norm(self._b - r - self._prediction(r))

    def scale(self, b: Array, tol: Any) -> Array:
        return norm(b)

    def conjugate(self, y: Array) -> Array:
        conjugate = self.own.conjugate if self.is_custom else self.own._finite_conjugate
        own = as_number(conjugate(-self.lam * y, self._b), self.own, "conjugate", self.lam.dtype)
        return inner(self._b, y) + own / self.lam

    def gauge(self, y: Array) -> Any:
        return 0.0 if self.is_custom else self.own._gauge(-self.lam * y)

    def prox(self, r: Array, step: Any) -> Array:
        return self._b - self._prox(self._b - r, step / self.lam)

    def prox_conjugate(self, v: Array, step: Any) -> Array:
        return v - step * self.prox(v / step, 1 / step)

    def gradient(self, r: Array) -> Array:
        """Where F has none, a vector of a useful size."""
        u = self._b - r
        if type(self.own) is Poisson:
            mean = u + self.own.background
            return (jnp.where(mean > 0, divide(self.b, mean), 2 * (self.b > 0)) - 1) / self.lam
        slope = jax.grad(self._value)(u).conj()
        return -jnp.where(jnp.isfinite(slope), slope, 0) / self.lam

    def _value(self, u: Array) -> Array:
        return as_number(self.own.value(u, self._b), self.own, "value", self.lam.dtype)

    def _prox(self, u: Array, step: Any) -> Array:
        return as_vector(self.own.prox(u, self._b, jnp.asarray(step, self.lam.dtype)), self.own, u)

    def _prediction(self, r: Array) -> Array:
        """b − r, or if F is infinite there but finite close by, that point."""
        u = self._b - r
        if type(self.own) is Poisson:
            return jnp.where(self.b > 0, u, jnp.maximum(u, -self.own.background))
        return into_domain(self._value, self._prox, u) if self.is_custom else u
