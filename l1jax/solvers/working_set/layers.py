"""Joint signals share a working set of columns, and so one Gram matrix."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.solvers.standard_form import Model


class Layered(NamedTuple):
    """A set's products and lookups, for vectors that hold several signals end to end."""

    members: Any
    layers: int

    @property
    def scales(self) -> Array:
        return jnp.tile(self.members.scales, self.layers)

    def gather(self, values: Array) -> Array:
        return self._each(self.members.gather, values)

    def scatter(self, values: Array, onto: Array) -> Array:
        return self._each(self.members.scatter, values, onto)

    def forward(self, model: Model, values: list[Array]) -> list[Array]:
        return [self._each(lambda v: self.members.forward(model.single, [v])[0], v) for v in values]

    def adjoint(self, model: Model, r: Array) -> Array:
        return self._each(lambda r: self.members.adjoint(model.single, r), r)

    def _each(self, function: Any, *vectors: Array) -> Array:
        return jax.vmap(function)(*(v.reshape(self.layers, -1) for v in vectors)).ravel()


def layered(model: Model, members: Any) -> Any:
    """The set as the model's vectors see it."""
    return members if model.layers == 1 else Layered(members, model.layers)


def by_column(model: Model, values: Array) -> Array:
    """The largest of each column's values, along the last axis."""
    if model.layers == 1:
        return values
    return jnp.max(values.reshape(*values.shape[:-1], model.layers, -1), -2)


def penalty_on(model: Model, indices: Array, scales: Array) -> WeightedNorms:
    """The penalty on some columns, with their weights scaled."""
    penalty, layers = model.penalty, model.layers
    if layers == 1:
        return penalty.at(indices, scales)
    assert penalty.groups is not None
    first = penalty._replace(
        weights=None if penalty.weights is None else by_column(model, penalty.weights),
        groups=penalty.groups._replace(layers=penalty.groups.layers // layers),
    ).at(indices, scales)
    assert first.groups is not None
    return first._replace(
        weights=jnp.tile(first.w, layers), groups=first.groups._replace(layers=layers)
    )
