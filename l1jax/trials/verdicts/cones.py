"""The cones |tail| ≤ head of a verdict's search: one for each entry, or for each group."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import real_product, sqrt
from l1jax.problems.penalties.norms import WeightedNorms


class Cones(NamedTuple):
    """A vector in their space. A group's head is repeated at each of its entries."""

    head: Array
    tail: Array

    def plus(self, length: Array, other: "Cones") -> "Cones":
        """This vector plus `length` times another."""
        return Cones(self.head + length * other.head, self.tail + length * other.tail)

    def mirrored(self) -> "Cones":
        """(head, −tail)."""
        return Cones(self.head, -self.tail)


class Algebra(NamedTuple):
    """The Jordan algebra of the cones that these norms define."""

    norms: WeightedNorms

    def tails(self, u: Cones, v: Cones) -> Array:
        """The inner product of the tails."""
        return self.norms.pool(real_product(u.tail, v.tail))

    def dot(self, u: Cones, v: Cones) -> Array:
        """The inner product within each cone."""
        return u.head * v.head + self.tails(u, v)

    def determinant(self, u: Cones) -> Array:
        """head² − |tail|²."""
        size = self.norms.size(u.tail)
        return (u.head - size) * (u.head + size)

    def times(self, u: Cones, v: Cones) -> Cones:
        """The Jordan product."""
        return Cones(self.dot(u, v), u.head * v.tail + v.head * u.tail)

    def over(self, u: Cones, v: Cones) -> Cones:
        """The w for which `times(v, w)` is u."""
        head = self.dot(v.mirrored(), u) / self.determinant(v)
        return Cones(head, (u.tail - head * v.tail) / v.head)

    def boost(self, v: Cones, u: Cones) -> Cones:
        """The square root of 2vvᵀ − diag(1, −I) applied to u, for a v of determinant 1."""
        along = u.head + self.tails(v, u) / (1 + v.head)
        return Cones(self.dot(v, u), u.tail + along * v.tail)

    def overshoot(self, u: Cones, direction: Cones, off: Array) -> Array:
        """One over the longest step from u that stays inside the cones `off` S."""
        a, b, c = (
            self.determinant(direction),
            self.dot(u.mirrored(), direction),
            self.determinant(u),
        )
        return jnp.max(jnp.where(off, (sqrt(b * b - a * c) - b) / c, 0))
