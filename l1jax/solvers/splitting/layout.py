"""How the steps hold z: flat, or for plain total variation as an image for each axis.

XLA vectorises loops over whole images, but not those that join them or spread a value over them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import clip_modulus, real_product
from l1jax.operators.gradient import Gradient, differences, transposed
from l1jax.problems.stacked import Stacked


class Flat(NamedTuple):
    """For any D and penalty."""

    problem: Stacked

    def spread(self, z: Array) -> Any:
        """z as the steps hold it."""
        return z

    def gather(self, z: Any) -> Array:
        """The inverse of `spread`."""
        return z

    def pull(self, z: Any) -> Array:
        """Dᴴz."""
        return self.problem.pull(z)

    def ascend(self, z: Any, size: Array, x: Array) -> Any:
        """The projection of z + size·Dx on the dual set."""
        return self.problem.original.penalty.project_dual(z + size * (self.problem.D @ x))


class ByAxis(NamedTuple):
    """For a gradient with no weights. Its methods are `Flat`'s."""

    D: Gradient
    isotropic: bool

    def spread(self, z: Array) -> Any:
        return list(z.reshape(-1, *self.D.signal_shape))

    def gather(self, z: Any) -> Array:
        return jnp.stack(z).ravel()

    def pull(self, z: Any) -> Array:
        return transposed(self.D, z)

    def ascend(self, z: Any, size: Array, x: Array) -> Any:
        parts = [old + size * new for old, new in zip(z, differences(self.D, x), strict=True)]
        if not self.isotropic:
            return [clip_modulus(part, 1) for part in parts]
        factor = lax.rsqrt(jnp.maximum(sum(real_product(part, part) for part in parts), 1))
        return [factor * part for part in parts]


Layout = Flat | ByAxis


def layout_of(problem: Stacked) -> Layout:
    """The fastest that fits."""
    D, groups = problem.D, problem.model.groups
    if not isinstance(D, Gradient) or problem.model.weights is not None:
        return Flat(problem)
    if groups is None:
        return ByAxis(D, False)
    by_point = groups.labels is None and (groups.layers, groups.width) == (len(D.axes), 1)
    return ByAxis(D, True) if by_point else Flat(problem)
