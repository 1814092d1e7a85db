"""The default solver and its parts."""

from l1jax.solvers.auto.solver import Auto

__all__ = ["Auto"]
