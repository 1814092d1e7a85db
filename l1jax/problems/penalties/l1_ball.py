"""A bound on the ℓ1 norm."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, roundoff
from l1jax._promotion import promoting_methods
from l1jax._pytree import leaf
from l1jax.problems.groups import Groups
from l1jax.problems.penalties.base import Penalty
from l1jax.problems.penalties.norms import WeightedNorms

# A norm this many roundings over the radius counts as inside.
ROUNDINGS = 16


@promoting_methods
class L1Ball(Penalty):
    """0 where ‖x‖₁ ≤ radius, and otherwise infinite.

    `Lasso(A, b, 1.0, penalty=L1Ball(radius))` is Tibshirani's form of the lasso, and SPGL1's
    `spg_lasso`. With `joint`, it bounds the sum of the columns' norms. A vector of `radius` is a
    batch.

    >>> print(L1Ball(2.0).prox(jnp.array([3.0, -2.0, 0.5]), 1.0))
    [ 1.5 -0.5  0. ]
    """

    radius: Array = leaf(0)
    groups: Groups | None

    def __init__(self, radius: Any) -> None:
        radius = _inputs.parameter(radius, "radius", _inputs.default_float(), zero=True)
        self._set(radius=radius, groups=None)

    @property
    def _norms(self) -> WeightedNorms:
        return WeightedNorms(None, False, False, self.groups)

    def value(self, x: Array) -> Array:
        size = self._norms.value(x)
        inside = size <= (1 + ROUNDINGS * roundoff(size)) * self.radius
        return jnp.where(inside, jnp.zeros_like(size), jnp.inf)

    def prox(self, v: Array, step: Any) -> Array:
        """Soft thresholding, at a threshold that Michelot's iteration (1986) finds."""
        norms = self._norms
        sizes = norms.size(v)

        def threshold(kept: Array, sizes: Array, radius: Array) -> Array:
            return divide(norms.total(kept * sizes) - radius, norms.total(kept))

        def raise_(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            kept = carry[0] * (fixed[0] >= threshold(carry[0], *fixed))
            return kept, jnp.any(kept != carry[0])

        fixed = lax.stop_gradient((sizes, self.radius))
        kept = lax.while_loop(lambda c: c[1], raise_, (jnp.ones_like(sizes), jnp.array(True)))[0]
        x = kept * norms.prox(v, jnp.maximum(threshold(kept, sizes, self.radius), 0))
        # Far outside the ball, the threshold's rounding is large beside the radius.
        return x * lax.stop_gradient(jnp.minimum(divide(self.radius, norms.value(x), 1), 1))

    def conjugate(self, g: Array) -> Array:
        return self.radius * self._norms.gauge(g)
