"""Hard thresholding pursuit."""

from typing import Any

from jax import Array

from l1jax.problems import Problem
from l1jax.solvers.base import State
from l1jax.solvers.greedy.base import Greedy, at
from l1jax.solvers.greedy.fit import fit
from l1jax.solvers.uncertified import Iterate


class HTP(Greedy):
    """The method of Foucart (2011):

        S = the `sparsity` largest entries of x + μ·Aᴴ(b − Ax)
        x⁺ = the least-squares fit of b on S

    It ends when S repeats. With unit columns, μ = 1, and a restricted isometry constant of A under
    1/√3 for three times the sparsity, it recovers x in finitely many steps.

    It reads A and b of any model, and has no certificate.

    Attributes:
        sparsity: the most nonzeros. With `groups` or `joint` it counts groups, which are ranked by
            their ℓ2 norms. It may be traced, or one for each trial.
        mu: μ, times the mean squared length of A's columns.
    """

    mu: float | Array = 1.0

    requirement = f"{Greedy.requirement}, and mu > 0"

    def _iterate(self, problem: Problem, state: State, old: Iterate) -> tuple[Iterate, Any]:
        scale = state.fixed["scale"]
        mu = self.setting("mu", state) * scale**2
        support = self._largest(problem, old.x + mu * problem.adjoint(old.work))
        x, products = fit(problem, support, old.x, scale)
        return at(problem, x), products + 2

    def admissible(self, problem: Problem, state: State) -> Array:
        return super().admissible(problem, state) & (self.mu > 0)
