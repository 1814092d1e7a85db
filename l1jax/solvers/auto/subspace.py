"""The extrapolation that turns proximal-gradient steps into conjugate gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._numerics import divide, inner


class Point(NamedTuple):
    """x with its residual r = b − Ax and g = Aᴴr, or a change in all three.

    They are linear in each other, so combinations cost no product.
    """

    x: Array
    r: Array
    g: Array

    def plus(self, other: "Point") -> "Point":
        """The sum."""
        return jax.tree.map(jnp.add, self, other)


def extrapolate(step: Point, previous: Point, slope: Array, bend: Array | None = None) -> Point:
    """The best combination of a proximal step and the previous move.

    `slope` is the objective's negative gradient on the support, after the step. While the support
    and signs hold, the objective is quadratic and these moves are those of conjugate gradients.
    While they change it is only a model, so the coefficients are kept in a moderate range.
    For complex x, Im(conj(bend)·dx)² is the curvature of the modulus.
    """

    def curvature(u: Point, v: Point) -> Array:
        if bend is None:
            return inner(u.r, v.r)
        return inner(u.r, v.r) + inner((bend.conj() * u.x).imag, (bend.conj() * v.x).imag)

    own, mixed, other = (
        curvature(step, step),
        curvature(step, previous),
        curvature(previous, previous),
    )
    along_step, along_previous = inner(slope, step.x), inner(slope, previous.x)
    ratio = divide(mixed, own)
    remainder = other - ratio * mixed
    momentum = divide(
        along_previous - ratio * along_step, jnp.where(remainder > 1e-6 * other, remainder, 0)
    )
    momentum = jnp.clip(momentum, 0, 1)
    further = jnp.clip(divide(along_step, own) - ratio * momentum, -0.5, 1)
    return jax.tree.map(lambda u, v: (1 + further) * u + momentum * v, step, previous)
