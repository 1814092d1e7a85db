"""A fidelity's conjugate F* near a dual solution y, as derivatives need it.

A face tells in which directions y is free to move (`restrict`), the curvature C of F* along them
(`times`, and its size `stiffness`), and what a change of the fidelity itself does (`respond`).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, inner, is_complex, norm, real_product
from l1jax.problems.groups import Groups
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.problems.row_weights import Weights


class RoundFace(NamedTuple):
    """That of a `Ball`: C = lam·I + (epsilon/‖y‖)·(I − ŷŷᴴ), with ŷ = y/‖y‖."""

    ball: Any
    y: Array

    @property
    def direction(self) -> Array:
        """ŷ."""
        return self.y * divide(1, norm(self.y))

    @property
    def roundness(self) -> Array:
        """epsilon/‖y‖."""
        return divide(self.ball.radius, norm(self.y))

    @property
    def stiffness(self) -> Array:
        return self.ball.softness + self.roundness

    def restrict(self, dy: Array) -> Array:
        return jnp.where(self.ball.binds(self.y), dy, 0)

    def times(self, dy: Array) -> Array:
        return self.stiffness * dy - self.roundness * inner(self.direction, dy) * self.direction

    def compliance(self) -> Weights:
        """C, and infinity where y may not move."""
        held = jnp.where(self.ball.binds(self.y), 0, jnp.inf)
        if self.ball.epsilon is None:
            return Weights(self.stiffness + held)
        whole = Groups(None, 1, self.y.size)
        return Weights(self.stiffness + held, self.ball.softness + held, self.direction, whole)

    def respond(self, changed: Any) -> tuple[Array, Array]:
        """The y that a changed fidelity forces, and the residual that it then calls for."""
        return self.y, changed.radius * self.direction + changed.softness * self.y


class FlatFace(NamedTuple):
    """That of a sum of norms. Where a residual r is not zero, |y| is fixed at its weight w.

    There C is |r|/w across the direction of r. It is 0 on the other rows.
    """

    norms: WeightedNorms
    y: Array
    direction: Array
    stiffness: Array

    @classmethod
    def of(cls, norms: WeightedNorms, y: Array, r: Array, misfits: Array) -> "FlatFace":
        """The face on which the residuals at `misfits` are not zero."""
        direction = jnp.where(misfits, norms.direction(jnp.where(norms.w > 0, y, r)), 0)
        size = norms.pool(real_product(direction, r))
        return cls(norms, y, direction, divide(size, norms.finite_w))

    def restrict(self, dy: Array) -> Array:
        along = self.norms.pool(real_product(self.direction, dy))
        return jnp.where(self.norms.w > 0, dy - along * self.direction, 0)

    def times(self, dy: Array) -> Array:
        return self.stiffness * dy

    def compliance(self) -> Weights:
        free, groups = self.norms.w == 0, self.norms.groups
        along = jnp.where(free | self.norms.occupied(self.direction), jnp.inf, 0 * self.stiffness)
        if groups is None and not is_complex(self.y):
            return Weights(along)
        return Weights(jnp.where(free, jnp.inf, self.stiffness), along, self.direction, groups)

    def respond(self, changed: Any) -> tuple[Array, Array]:
        forced = self.y + self.direction * (changed.norms.finite_w - self.norms.finite_w)
        return forced, jnp.zeros_like(forced)


class JoinedFace(NamedTuple):
    """Two faces, one after the other."""

    first: RoundFace | FlatFace
    second: RoundFace | FlatFace

    @property
    def stiffness(self) -> Array:
        return jnp.hstack([jnp.broadcast_to(face.stiffness, face.y.shape) for face in self])

    def restrict(self, dy: Array) -> Array:
        m = self.first.y.size
        return jnp.append(self.first.restrict(dy[:m]), self.second.restrict(dy[m:]))

    def times(self, dy: Array) -> Array:
        m = self.first.y.size
        return jnp.append(self.first.times(dy[:m]), self.second.times(dy[m:]))

    def respond(self, changed: Any) -> tuple[Array, Array]:
        pairs = self.first.respond(changed.first), self.second.respond(changed.second)
        y, residual = map(jnp.append, *pairs)
        return y, residual
