"""The fidelities F(r) of the residual r = b − Ax. Each is even, so r's sign does not matter.

The dual of min penalty(x) + F(b − Ax) is max Re⟨b, y⟩ − F*(y) over y with Aᴴy in the penalty's
dual set, and at a solution y is a subgradient of F at r.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, inner, norm, roundoff, sqrt
from l1jax._promotion import promoting_methods
from l1jax._pytree import Pytree, leaf
from l1jax.problems.penalties.norms import WeightedNorms

# Whatever the tolerance, a residual may exceed a positive epsilon by this share of it only, or by
# this many roundings of b, which is what computing b − Ax can promise.
BALL_MARGIN = 0.01
ROUNDINGS = 2
BISECTIONS = 100  # for relaxed BPDN's threshold, which has no closed form


@promoting_methods
class Ball(NamedTuple):
    """F(r) = max(‖r‖₂ − epsilon, 0)² / (2·lam), so F*(y) = epsilon·‖y‖ + lam·‖y‖²/2.

    None stands for a parameter that the model fixes at zero. Without `lam`, F is the constraint
    ‖r‖ ≤ epsilon. This one family covers BP, BPDN, the lasso and relaxed BPDN.
    """

    epsilon: Array | None
    lam: Array | None

    # It is a model's own, and so never negative; and no user wrote its formulas.
    is_plain, is_custom = True, False  # type: ignore[misc]

    @property
    def is_constraint(self) -> bool:
        """Whether F is infinite somewhere, so that the problem can be infeasible."""
        return self.lam is None

    @property
    def is_smooth(self) -> bool:
        """Whether F has a gradient whose Lipschitz constant is 1/`softness`."""
        return self.lam is not None

    @property
    def is_round(self) -> bool:
        """Whether its curvature has an axis that runs through all rows."""
        return self.epsilon is not None

    @property
    def is_linear(self) -> bool:
        """Whether the model has no quadratic part."""
        return self.epsilon is None and self.lam is None

    @property
    def ball(self) -> "Ball":
        """F as a ball, once x has been given any `slack`."""
        return self

    @property
    def slack(self) -> Array | None:
        """The ν for which F(r) is the least ‖s‖₁ + ball(r − νs); None if F needs no s."""
        return None

    @property
    def radius(self) -> Any:
        """epsilon, or 0."""
        return 0.0 if self.epsilon is None else self.epsilon

    @property
    def softness(self) -> Any:
        """lam, or 0."""
        return 0.0 if self.lam is None else self.lam

    def distance(self, r: Array) -> Array:
        """How far r is from where F is zero."""
        return jnp.maximum(norm(r) - self.radius, 0)

    def value(self, r: Array) -> Any:
        """F(r), with a constraint counted as 0: see `violation`."""
        if self.lam is None:
            return 0.0
        squared = inner(r, r) if self.epsilon is None else self.distance(r) ** 2
        return squared / (2 * self.lam)

    def violation(self, r: Array) -> Any:
        """How far r is from where F is finite."""
        return self.distance(r) if self.lam is None else 0.0

    def scale(self, b: Array, tol: Any) -> Array:
        """What `violation` is measured against: ‖b‖, unless tol·‖b‖ would dwarf epsilon."""
        size = norm(b)
        if self.epsilon is None:
            return size
        margin = jnp.maximum(BALL_MARGIN * self.epsilon, ROUNDINGS * roundoff(b) * size)
        return jnp.where(self.epsilon > 0, jnp.minimum(size, margin / tol), size)

    def conjugate(self, y: Array) -> Any:
        """F*(y)."""
        return self.radius * norm(y) + self.softness * inner(y, y) / 2

    def gauge(self, y: Array) -> Any:
        """The least s for which F*(y/s) is finite."""
        return 0.0

    def _shrink(self, v: Array, radius: Any) -> Array:
        if self.epsilon is None:
            return v
        size = norm(v)
        return v * jnp.where(size < radius, 0, 1 - divide(radius, size))

    def prox_conjugate(self, v: Array, step: Any) -> Array:
        """The proximity operator of step·F*."""
        return self._shrink(v, step * self.radius) / (1 + step * self.softness)

    def prox(self, r: Array, step: Any) -> Array:
        """The proximity operator of step·F."""
        return r - self._shrink(r, self.radius) * (step / (step + self.softness))

    def is_past(self, level: Array, rest: Array, slope: Array) -> Array:
        """Whether λ = `level` is at or under `threshold`."""
        misfit = jnp.hypot(rest, level * slope)
        return (level <= self.softness) | (
            divide(level - self.softness, level) * misfit <= self.radius
        )

    def threshold(self, rest: Array, slope: Array) -> Array:
        """The λ at which a lasso with ‖r‖² = rest² + (λ·slope)² solves this model.

        That is where (1 − lam/λ)·‖r‖ = epsilon.
        """
        if self.lam is None:
            return divide(sqrt(self.radius**2 - rest**2), slope)
        if self.epsilon is None:
            return self.lam

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket  # of lam/λ
            middle = (low + high) / 2
            past = self.is_past(self.softness / middle, rest, slope)
            return jnp.where(past, low, middle), jnp.where(past, middle, high)

        unit = jnp.ones_like(self.lam)
        return self.lam / lax.fori_loop(0, BISECTIONS, halve, (0 * unit, unit))[1]

    def gradient(self, r: Array) -> Array:
        """∇F(r); for a constraint, the unit vector that points out of it."""
        if self.lam is None:
            return r * divide(1, norm(r))
        return self._shrink(r, self.radius) / self.lam


@promoting_methods
class Norms(Pytree):
    """F(r) = norms(r). Its methods are `Ball`'s."""

    norms: WeightedNorms

    is_constraint = is_smooth = is_round = is_custom = False
    is_plain, softness = True, 0.0

    def distance(self, r: Array) -> Array:
        return norm(r)

    def value(self, r: Array) -> Any:
        return self.norms.value(r)

    def violation(self, r: Array) -> Any:
        return 0.0

    def scale(self, b: Array, tol: Any) -> Any:
        return 1.0

    def conjugate(self, y: Array) -> Any:
        return self.norms.conjugate(y)

    def gauge(self, y: Array) -> Any:
        return self.norms.recession().gauge(y)

    def prox_conjugate(self, v: Array, step: Any) -> Array:
        return self.norms.project_dual(v, 1 / step)

    def prox(self, r: Array, step: Any) -> Array:
        return self.norms.prox(r, step)

    def gradient(self, r: Array) -> Array:
        return self.norms.finite_w * self.norms.direction(r)


class Absolute(Norms):
    """F(r) = ‖r‖₁ / nu."""

    nu: Array = leaf(0)

    is_linear = True
    ball = Ball(None, None)

    @property
    def slack(self) -> Array:
        return self.nu

    @classmethod
    def of(cls, nu: Array) -> "Absolute":
        """The fidelity with this nu."""
        return cls(WeightedNorms(1 / nu, False, False), nu)
