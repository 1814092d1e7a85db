"""First-order methods for an analysis problem."""

from l1jax.solvers.splitting.solver import RoughSplitting, Splitting

__all__ = ["RoughSplitting", "Splitting"]
