"""Penalties to take the place of ‖x‖₁, by a model's `penalty=`; and the base of your own."""

from l1jax._pytree import leaf, static
from l1jax.problems.penalties.base import Penalty
from l1jax.problems.penalties.named import ElasticNet, SparseGroup

__all__ = ["ElasticNet", "Penalty", "SparseGroup", "leaf", "static"]
