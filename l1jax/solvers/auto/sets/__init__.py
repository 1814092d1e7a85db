"""Auto's stage for matrices: second-order steps on a growing set of columns."""

from l1jax.solvers.auto.sets.continuation import solve_in_turn
from l1jax.solvers.auto.sets.ladder import workspace
from l1jax.solvers.auto.sets.rounds import solve, solve_afresh, solve_sparsely

__all__ = ["solve", "solve_afresh", "solve_in_turn", "solve_sparsely", "workspace"]
