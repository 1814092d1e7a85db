"""The default solver."""

from jax import Array

from l1jax.problems import Problem
from l1jax.solvers.base import Solver, State
from l1jax.solvers.dual_adm import DualADM


class Auto(Solver):
    """The default solver: `DualADM`, which does every model."""

    first_order = False

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        return DualADM().init(problem, x, y)

    def step(self, problem: Problem, state: State) -> State:
        return DualADM().step(problem, state)
