"""The drivers: looping, counting, stopping, batching and differentiation, for every solver."""

from l1jax.drivers.batch import solve_batch
from l1jax.drivers.report import ConvergenceWarning
from l1jax.drivers.solution import Solution
from l1jax.drivers.solve import solve
from l1jax.drivers.unroll import unroll
from l1jax.solvers.status import Status

__all__ = ["ConvergenceWarning", "Solution", "Status", "solve", "solve_batch", "unroll"]
