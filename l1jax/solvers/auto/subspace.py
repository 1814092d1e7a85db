"""The extrapolation that turns proximal-gradient steps into conjugate gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._numerics import divide, inner


class Move(NamedTuple):
    """A change in x, with the change in the residual b − Ax. Combining moves costs no product."""

    x: Array
    r: Array


def extrapolate(
    step: Move, previous: Move, squares: Array, length: Array, bend: Array | None = None
) -> Move:
    """The best combination of a proximal step, of size length/squares, and the previous move.

    Before the step, the objective's negative subgradient is step.x·squares/length. While support
    and signs hold, the objective is quadratic and these moves are those of conjugate gradients.
    While they change it is only a model, so the coefficients are kept in a moderate range.
    For complex x, Im(conj(bend)·dx)² is the curvature of the modulus.
    """

    def bent(u: Move, v: Move) -> Array | float:
        return 0.0 if bend is None else inner((bend.conj() * u.x).imag, (bend.conj() * v.x).imag)

    own, mixed = inner(step.r, step.r), inner(step.r, previous.r)
    along_step = weighted(step.x, step.x, squares) / length - own
    along_previous = weighted(step.x, previous.x, squares) / length - mixed
    own, mixed = own + bent(step, step), mixed + bent(step, previous)
    other = inner(previous.r, previous.r) + bent(previous, previous)
    ratio = divide(mixed, own)
    remainder = other - ratio * mixed
    remainder = jnp.where(remainder > 1e-6 * other, remainder, 0)
    momentum = jnp.clip(divide(along_previous - ratio * along_step, remainder), 0, 1)
    further = jnp.clip(divide(along_step, own) - ratio * momentum, -0.5, 1)
    return jax.tree.map(lambda u, v: (1 + further) * u + momentum * v, step, previous)


def weighted(u: Array, v: Array, squares: Array) -> Array:
    """Re⟨u, v⟩ in the metric of the columns' squared norms, whatever A's units."""
    return inner(u * squares, v)
