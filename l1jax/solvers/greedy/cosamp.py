"""Compressive sampling matching pursuit."""

from typing import Any

import jax.numpy as jnp

from l1jax.problems import Problem
from l1jax.solvers.base import State
from l1jax.solvers.greedy.base import Greedy, at, support_of
from l1jax.solvers.greedy.fit import fit
from l1jax.solvers.uncertified import Iterate


class CoSaMP(Greedy):
    """The method of Needell and Tropp (2009). With k = `sparsity`,

        S = the support of x, and the 2k largest entries of Aᴴ(b − Ax)
        x⁺ = the k largest entries of the least-squares fit of b on S

    If A's restricted isometry constant for 4k is at most 0.1, each step halves the error, down to
    the noise. As 3k nears m the fit is ill-conditioned, and the method fails.

    It reads A and b of any model, and has no certificate. `solve` stops it once x settles.

    Attributes:
        sparsity: the most nonzeros. With `groups` or `joint` it counts groups, which are ranked by
            their ℓ2 norms. It may be traced, or one for each trial.
    """

    def _iterate(self, problem: Problem, state: State, old: Iterate) -> tuple[Iterate, Any]:
        support = support_of(problem, old.x) | self._largest(problem, problem.adjoint(old.work), 2)
        # Among many fits, the paper's is the shortest.
        start = jnp.where(jnp.sum(support) > problem.A.shape[0], 0, old.x)
        x, products = fit(problem, support, start, state.fixed["scale"])
        return at(problem, self._threshold(problem, x)), products + 2
