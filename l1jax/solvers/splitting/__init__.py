"""First-order methods for an analysis problem."""

from l1jax.solvers.splitting.solver import DirectSplitting, Splitting

__all__ = ["DirectSplitting", "Splitting"]
