"""Proximal conjugate gradients with continuation."""

from l1jax.solvers.proximal_cg.solver import ProximalCG
from l1jax.solvers.proximal_cg.whitened import WhitenedCG

__all__ = ["ProximalCG", "WhitenedCG"]
