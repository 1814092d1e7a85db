"""Normalised iterative hard thresholding."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, norm, scaled_to_one
from l1jax.problems import Problem
from l1jax.solvers.base import State
from l1jax.solvers.greedy.base import Greedy, at, support_of
from l1jax.solvers.uncertified import Iterate

C, KAPPA = 0.01, 2  # as in the paper
MOST_BACKTRACKS = 60


class NIHT(Greedy):
    """The method of Blumensath and Davies (2010). With g = Aᴴ(b − Ax), and S the support of x,

        x⁺ = H(x + μ·g),  μ = ‖g_S‖²/‖A·g_S‖²

    H keeps the `sparsity` largest entries, and at x = 0, S is the support of H(g). If the support
    changes, μ is divided by κ(1 − c) until μ ≤ (1 − c)·‖x⁺ − x‖²/‖A(x⁺ − x)‖², with c = 0.01 and
    κ = 2. So ‖b − Ax‖ never rises, and x converges to a local minimum of it.

    It reads A and b of any model, and has no certificate. `solve` stops it once x settles.

    Attributes:
        sparsity: the most nonzeros. With `groups` or `joint` it counts groups, which are ranked by
            their ℓ2 norms. It may be traced, or one for each trial.
    """

    def _iterate(self, problem: Problem, state: State, old: Iterate) -> tuple[Iterate, Any]:
        g = problem.adjoint(old.work)
        support = jnp.where(jnp.any(old.x), support_of(problem, old.x), self._largest(problem, g))
        # After an exact fit on the support, g has nothing there to measure a step by.
        g_S = jnp.where(support | ~jnp.any(support & (g != 0)), g, 0)
        mu = _step_along(problem, g_S)

        def is_too_long(mu: Array, problem: Problem, x: Array, g: Array) -> Array:
            new = self._threshold(problem, x + mu * g)
            moved = jnp.any(support_of(problem, new) != support) & jnp.any(new != x)
            return moved & (mu > (1 - C) * _step_along(problem, new - x))

        first, given = lax.stop_gradient((mu, (problem, old.x, g)))
        shrink = jnp.asarray(1 / (KAPPA * (1 - C)), mu.dtype)
        count = lax.while_loop(
            lambda i: (i < MOST_BACKTRACKS) & is_too_long(first * shrink**i, *given),
            lambda i: i + 1,
            jnp.int32(0),
        )
        return at(problem, self._threshold(problem, old.x + mu * shrink**count * g)), 4 + count


def _step_along(problem: Problem, direction: Array) -> Array:
    """‖d‖²/‖Ad‖²."""
    d = scaled_to_one(direction)
    return divide(norm(d), norm(problem.A @ d)) ** 2
