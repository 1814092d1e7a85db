"""Second-order steps on a growing set of columns."""

from l1jax.solvers.working_set.solver import WorkingSet, WorkingSetPath

__all__ = ["WorkingSet", "WorkingSetPath"]
