"""The algebra of second-order cones {(head, tail): head ≥ ‖tail‖}, many at a time.

With an empty tail the cone is the half-line, so the same formulas serve the positive and negative
parts of a real x, t ≥ |x| for a complex x, and the ball around b.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import real_product
from l1jax._pytree import Pytree
from l1jax.problems.groups import Groups


class Cones(Pytree):
    """One vector for each of several cones of one dimension."""

    head: Array  # (count,); for half-lines (1, count), or (2, count) with the negative parts
    tail: Array  # (dimension − 1, *head.shape)

    def like(self, head: Array, tail: Array) -> Self:
        """Another vector of the same cones."""
        return self._replace(head=head, tail=tail)

    def inner(self, left: Array, right: Array) -> Any:
        """That of two tails, for each cone."""
        return tail_dot(left, right)

    def spread(self, values: Any) -> Any:
        """A value for each cone, as a factor of tails."""
        return values

    def __add__(self, other: "Cones") -> "Cones":
        return self.like(self.head + other.head, self.tail + other.tail)

    def __sub__(self, other: "Cones") -> "Cones":
        return self.like(self.head - other.head, self.tail - other.tail)

    def __mul__(self, factor: Any) -> "Cones":
        return self.like(self.head * factor, self.tail * self.spread(factor))

    def total(self) -> Array:
        """The bound on each |xⱼ|: the head, or the sum of the positive and negative parts."""
        return sum(self.head[1:], self.head[0]) if self.head.ndim == 2 else self.head

    def mirrored(self) -> "Cones":
        """(head, −tail)."""
        return self.like(self.head, -self.tail)

    def dot(self, other: "Cones") -> Array:
        """The inner product within each cone."""
        return self.head * other.head + self.inner(self.tail, other.tail)

    def size(self) -> Array:
        """√(head² − ‖tail‖²), which falls to zero at the cone's boundary."""
        if not len(self.tail):
            return self.head
        length = jnp.sqrt(self.inner(self.tail, self.tail))
        return jnp.sqrt((self.head - length) * (self.head + length))

    def times(self, other: "Cones") -> "Cones":
        """The Jordan product, whose identity is (1, 0)."""
        tail = self.spread(self.head) * other.tail + self.spread(other.head) * self.tail
        return self.like(self.dot(other), tail)

    def rotate(self, other: "Cones") -> "Cones":
        """Apply the hyperbolic rotation that takes (1, 0) to this vector, which has size 1."""
        along = other.head + self.inner(self.tail, other.tail) / (1 + self.head)
        return self.like(self.dot(other), other.tail + self.spread(along) * self.tail)


class GroupCones(Cones):
    """A cone for each group of a flat tail, which may be complex; or else for each entry."""

    groups: Groups | None

    def inner(self, left: Array, right: Array) -> Array:
        products = real_product(left, right)
        return products if self.groups is None else self.groups.sums(products)

    def spread(self, values: Any) -> Any:
        return self.groups.spread(values) if self.groups and jnp.ndim(values) else values


def each(function: Callable[..., Any], *lists: Any) -> list[Any]:
    """Map over the blocks of cones."""
    return [function(*items) for items in zip(*lists, strict=True)]


def half_lines(values: Array) -> Cones:
    """Cones without tails."""
    return Cones(values, values[None][:0])


def tail_dot(left: Array, right: Array) -> Any:
    """Inner products down the first axis. Written out for short tails, which XLA then fuses."""
    if len(left) > 2:
        return jnp.sum(left * right, 0)
    return sum((left[i] * right[i] for i in range(len(left))), 0.0)


class Scaling(NamedTuple):
    """The Nesterov–Todd scaling W of a primal u and a dual s: W·s = W⁻¹·u = `point`."""

    stretch: Array
    axis: Cones
    unit: Cones  # `point` over its size
    size: Array

    @classmethod
    def between(cls, u: Cones, s: Cones) -> "Scaling":
        """The scaling of two interior points."""
        u_size, s_size = u.size(), s.size()
        if len(u.tail):
            u, s = u * (1 / u_size), s * (1 / s_size)
            axis = (u + s.mirrored()) * (1 / jnp.sqrt(2 + 2 * u.dot(s)))
        else:
            axis = s = Cones(jnp.ones_like(u.head), u.tail)
        return cls(jnp.sqrt(u_size / s_size), axis, axis.rotate(s), jnp.sqrt(u_size * s_size))

    @property
    def point(self) -> Cones:
        """Where the primal and the dual meet."""
        return self.unit * self.size

    def apply(self, v: Cones) -> Cones:
        """W·v."""
        return self.axis.rotate(v) * self.stretch

    def undo(self, v: Cones) -> Cones:
        """W⁻¹·v."""
        return self.axis.mirrored().rotate(v) * (1 / self.stretch)

    def squared(self, v: Array) -> Array:
        """The block of W² that acts on x, applied to v of shape (components, …, count)."""
        if not len(self.axis.tail):
            return sum(self.stretch**2) * v
        tail = jnp.expand_dims(self.axis.tail, tuple(range(1, v.ndim - 1)))
        return self.stretch**2 * (v + 2 * tail * tail_dot(tail, v))

    def divide(self, v: Cones) -> Cones:
        """Solve point ∘ z = v for z."""
        head = self.unit.mirrored().dot(v)
        tail = (v.tail - v.spread(head) * self.unit.tail) / v.spread(self.unit.head)
        return v.like(head, tail) * (1 / self.size)

    def overshoot(self, direction: Cones) -> Array:
        """For each cone, one over the longest step from `point` along `direction` that stays in."""
        turned = self.unit.mirrored().rotate(direction)
        return (jnp.sqrt(turned.inner(turned.tail, turned.tail)) - turned.head) / self.size
