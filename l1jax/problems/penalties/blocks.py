"""The terms of a sum once it is stacked: a penalty on each block of one vector."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._promotion import promoting_methods
from l1jax._pytree import static
from l1jax.problems.groups import blocks_of, fitted
from l1jax.problems.penalties.base import Penalty
from l1jax.problems.penalties.custom import Custom
from l1jax.problems.penalties.extended import Extended
from l1jax.problems.penalties.named import ElasticNet, SparseGroup
from l1jax.problems.penalties.norms import WeightedNorms


class PerBlock(Penalty):
    """A problem's `own_penalty` if its blocks differ: one for each, with None for ℓ1."""

    penalties: tuple[Penalty | None, ...]
    lengths: tuple[int, ...] = static()


def own_penalties(own: Penalty | None, length: int) -> list[tuple[Penalty | None, int]]:
    """That of each block, with the block's length."""
    return (
        list(zip(own.penalties, own.lengths, strict=True))
        if isinstance(own, PerBlock)
        else [(own, length)]
    )


def shaped_by(
    norms: WeightedNorms, own: Penalty | None, length: int, precision: Any
) -> WeightedNorms:
    """The penalty with these weights and groups, and all that solvers may ask of it."""
    if own is None:
        return norms
    if isinstance(own, PerBlock):
        pairs = zip(own_penalties(own, length), blocks_of(norms.groups, own.lengths), strict=True)
        parts = [
            shaped_by(WeightedNorms(None, False, norms.real, groups), *pair, precision)
            for pair, groups in pairs
        ]
        return Blocks(**vars(norms), bare=tuple(parts), lengths=own.lengths)
    if type(own) is ElasticNet:
        return Extended(**vars(norms), ridge=own.ridge)
    if type(own) is SparseGroup:
        groups = fitted(own.groups, length, "that is the length of x")
        return Extended(**vars(norms._replace(groups=groups)), share=own.share)
    return Custom(**vars(norms), own=own, length=length, precision=precision)


def parts_of(penalty: WeightedNorms, lengths: tuple[int, ...]) -> list[WeightedNorms]:
    """The penalty on each of these blocks. With one block, any penalty will do."""
    if len(lengths) == 1:
        return [penalty]
    groups = blocks_of(penalty.groups, lengths)
    bare = (
        penalty.bare
        if isinstance(penalty, Blocks)
        else [penalty._replace(groups=g) for g in groups]
    )
    if penalty.weights is None or not jnp.ndim(penalty.weights):
        return [part._replace(weights=penalty.weights) for part in bare]
    weights = jnp.split(penalty.weights, np.cumsum(lengths[:-1]), -1)
    return [part._replace(weights=w) for part, w in zip(bare, weights, strict=True)]


@promoting_methods
class Blocks(WeightedNorms):
    """Its weights and groups are those of all blocks, end to end."""

    bare: tuple[WeightedNorms, ...] = ()  # each block's penalty, without its weights
    lengths: tuple[int, ...] = static(default=())

    is_plain = False

    @property
    def is_custom(self) -> bool:  # type: ignore[override]
        return any(part.is_custom for part in self.bare)

    def value(self, x: Array) -> Any:
        return sum(self._each(lambda part, v: part.value(v), x))

    def conjugate(self, g: Array) -> Any:
        return sum(self._each(lambda part, v: part.conjugate(v), g))

    def gauge(self, g: Array) -> Array:
        return functools.reduce(jnp.maximum, self._each(lambda part, v: part.gauge(v), g))

    def dual_scales(self, g: Array, tol: Any) -> list[Array]:
        scales = self._each(lambda part, v: part.dual_scales(v, tol), g)
        return [functools.reduce(jnp.minimum, [each[k] for each in scales]) for k in (0, -1)]

    def prox(self, v: Array, step: Any) -> Array:
        return jnp.concatenate(self._each(lambda part, v: part.prox(v, step), v))

    def project_dual(self, g: Array, step: Any = 1) -> Array:
        return jnp.concatenate(self._each(lambda part, v: part.project_dual(v, step), g))

    def nearest(self, x: Array) -> Array:
        return jnp.concatenate(self._each(lambda part, v: part.nearest(v), x))

    def recession(self) -> Self:
        far = [part.recession() for part in parts_of(self, self.lengths)]
        weights = jnp.concatenate([part.w for part in far])
        return self._replace(weights=weights, bare=tuple(p._replace(weights=None) for p in far))

    def scaled(self, scales: Array) -> Self:
        bare = tuple(part.scaled(scales)._replace(weights=None) for part in self.bare)
        return super().scaled(scales)._replace(bare=bare)

    def _each(self, function: Callable[[WeightedNorms, Array], Any], v: Array) -> list[Any]:
        return list(
            map(function, parts_of(self, self.lengths), jnp.split(v, np.cumsum(self.lengths[:-1])))
        )
