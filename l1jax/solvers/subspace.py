"""The extrapolation that turns proximal-gradient steps into conjugate gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, inner
from l1jax._linalg.products import matmul
from l1jax.problems.penalties.norms import Curvature


class Move(NamedTuple):
    """A change in x, with the change in the residual b − Ax. Combining moves costs no product."""

    x: Array
    r: Array


class Overlaps(NamedTuple):
    """The products of a step and the previous move under some quadratic form."""

    own: Array
    mixed: Array
    other: Array

    @classmethod
    def of(cls, step: Array, previous: Array) -> "Overlaps":
        """Those under the plain inner product."""
        return cls(inner(step, step), inner(step, previous), inner(previous, previous))


def extrapolate(
    step: Move, previous: Move, squares: Array, length: Array, bend: Curvature | None = None
) -> Move:
    """The best combination of a proximal step, of size length/squares, and the previous move."""
    own, other = (weighted(step.x, move.x, squares) / length for move in (step, previous))
    mix = coefficients(own, other, Overlaps.of(step.r, previous.r), bent(bend, step.x, previous.x))
    return jax.tree.map(lambda u, v: mix[0] * u + mix[1] * v, step, previous)


def bent(bend: Curvature | None, step: Array, previous: Array) -> Overlaps | None:
    """The overlaps under the penalty's curvature."""
    if bend is None:
        return None
    # As dot products, so that each vector is computed once.
    u, v = bend.root(step), bend.root(previous)
    return Overlaps(*(matmul(p.conj(), q).real for p, q in ((u, u), (u, v), (v, v))))


def coefficients(
    along_step: Array, along_previous: Array, fit: Overlaps, penalty: Overlaps | None
) -> tuple[Array, Array]:
    """The multiples of the step and of the previous move that minimise a quadratic model.

    The first arguments are the objective's slopes before the step, and the others its curvatures.
    While support and signs hold, the model is exact and these moves are those of conjugate
    gradients. While they change it is only a model, so the multiples are kept in a moderate range.
    """
    along_step, along_previous = along_step - fit.own, along_previous - fit.mixed
    own, mixed, other = fit if penalty is None else map(jnp.add, fit, penalty)
    ratio = divide(mixed, own)
    remainder = other - ratio * mixed
    remainder = jnp.where(remainder > 1e-6 * other, remainder, 0)
    momentum = jnp.clip(divide(along_previous - ratio * along_step, remainder), 0, 1)
    return 1 + jnp.clip(divide(along_step, own) - ratio * momentum, -0.5, 1), momentum


def weighted(u: Array, v: Array, squares: Array) -> Array:
    """Re⟨u, v⟩ in the metric of the columns' squared norms, whatever A's units."""
    return inner(u * squares, v)
