"""How the steps hold z: a block for each term, flat or for total variation an image for each axis.

XLA vectorises loops over whole images, but not those that join them or spread a value over them.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._linalg.arithmetic import clip_modulus, real_product
from l1jax.operators.base import Operator
from l1jax.operators.gradient import Gradient, differences, transposed
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.problems.stacked import Stacked


class Flat(NamedTuple):
    """For any D and penalty."""

    D: Operator
    penalty: WeightedNorms

    def spread(self, z: Array) -> Any:
        """z as the steps hold it."""
        return z

    def gather(self, z: Any) -> Array:
        """The inverse of `spread`."""
        return z

    def image(self, x: Array) -> Any:
        """Dx."""
        return self.D @ x

    def pull(self, z: Any) -> Array:
        """Dᴴz."""
        return self.D.H @ z

    def project(self, z: Any, size: Array) -> Any:
        """The proximity operator of size·penalty*: for norms, the projection on the dual set."""
        return self.penalty.project_dual(z, 1 / size)


class ByAxis(NamedTuple):
    """For the norms of a gradient. Its methods are `Flat`'s."""

    D: Gradient
    penalty: WeightedNorms

    def spread(self, z: Array) -> Any:
        return list(z.reshape(-1, *self.D.signal_shape))

    def gather(self, z: Any) -> Array:
        return jnp.stack(z).ravel()

    def image(self, x: Array) -> Any:
        return differences(self.D, x)

    def pull(self, z: Any) -> Array:
        return transposed(self.D, z)

    def project(self, z: Any, size: Array) -> Any:
        weights = self.penalty.weights
        radii = [1.0] * len(z) if weights is None else self.spread(weights)
        if self.penalty.groups is None:
            return list(map(clip_modulus, z, radii))
        squares: Any = sum(real_product(part, part) for part in z)
        tiny = jnp.finfo(squares.dtype).tiny ** 0.6
        factor = jnp.minimum(radii[0] * lax.rsqrt(jnp.maximum(squares, tiny)), 1)
        return [factor * part for part in z]


class Layout(NamedTuple):
    """That of all blocks."""

    blocks: list[Flat | ByAxis]
    real: bool

    def spread(self, z: Array) -> list[Any]:
        return [block.spread(part) for block, part in zip(self.blocks, self.split(z), strict=True)]

    def gather(self, z: list[Any]) -> Array:
        return jnp.concatenate([block.gather(v) for block, v in zip(self.blocks, z, strict=True)])

    def split(self, z: Array) -> list[Array]:
        """A flat z, block by block."""
        return jnp.split(z, np.cumsum([block.D.shape[0] for block in self.blocks[:-1]], dtype=int))

    def pull(self, z: list[Any]) -> Array:
        first, *others = (block.pull(v) for block, v in zip(self.blocks, z, strict=True))
        return sum(others, first).real if self.real else sum(others, first)


def layout_of(problem: Stacked) -> Layout:
    """The fastest that fits."""
    return Layout([_block(D, penalty) for D, penalty in problem.terms], problem.real)


def _block(D: Operator, penalty: WeightedNorms) -> Flat | ByAxis:
    if not isinstance(D, Gradient) or not penalty.is_plain:
        return Flat(D, penalty)
    groups = penalty.groups
    by_point = groups is None or (
        groups.labels is None and (groups.layers, groups.width) == (len(D.axes), 1)
    )
    return ByAxis(D, penalty) if by_point else Flat(D, penalty)
