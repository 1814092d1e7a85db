"""The interior-point solver and its parts."""

from l1jax.solvers.interior_point.solver import InteriorPoint

__all__ = ["InteriorPoint"]
