"""Penalties for a model's `penalty=`, and the base of your own.

They combine as `c * P`, `P @ D` and `P + Q`.
"""

from l1jax._pytree import leaf, static
from l1jax.problems.penalties.base import Penalty
from l1jax.problems.penalties.l1_ball import L1Ball
from l1jax.problems.penalties.named import L1, ElasticNet, SparseGroup, TotalVariation

__all__ = [
    "L1",
    "ElasticNet",
    "L1Ball",
    "Penalty",
    "SparseGroup",
    "TotalVariation",
    "leaf",
    "static",
]
