"""Iterative soft thresholding with Nesterov's momentum."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import inner, roundoff
from l1jax._pytree import static
from l1jax.problems import Lasso, Problem, RelaxedBPDN
from l1jax.solvers.base import Solver, State
from l1jax.solvers.ista import gradient_start, shrink


class _Work(NamedTuple):
    r: Array  # b − Ax
    z: Array
    r_z: Array  # b − Az, which follows from r by linearity
    t: Array


class FISTA(Solver):
    """The accelerated proximal gradient method of Beck and Teboulle (2009). For the lasso,

        x⁺ = prox of τ·lam·‖·‖₁ at z + τ·Aᴴ(b − Az)
        t⁺ = (1 + √(1 + 4t²))/2
        z⁺ = x⁺ + (t − 1)/t⁺·(x⁺ − x)

    from z = x and t = 1. For relaxed BPDN, b − Az is first shortened by epsilon. If
    0 < τ ≤ 1/‖A‖², the objective's error after k steps is O(1/k²).

    Attributes:
        tau: τ. By default 1/‖A‖².
        restart: set t back to 1 whenever the momentum points uphill, as O'Donoghue and Candès
            (2015) propose. It usually saves most of the steps to a small `tol`.
    """

    tau: float | Array | None = None
    restart: bool = static(default=False)

    models = (Lasso, RelaxedBPDN)
    _takes_gradients = True
    requirement = "0 < tau ≤ 1/‖A‖²"

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        state = gradient_start(problem, x)
        return state._replace(work=_Work(state.work, state.x, state.work, jnp.ones_like(state.tol)))

    def step(self, problem: Problem, state: State) -> State:
        old_r, z, r_z, t = state.work
        x = shrink(problem, z, problem.fidelity.gradient(r_z), self.setting("tau", state))
        r = problem.b - problem.A @ x
        if self.restart:
            t = jnp.where(inner(z - x, x - state.x) > 0, 1, t)
        next_t = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        momentum = (t - 1) / next_t
        work = _Work(r, x + momentum * (x - state.x), r + momentum * (r - old_r), next_t)
        return state.advance(x, problem.fidelity.gradient(r), work=work, products=2)

    def admissible(self, problem: Problem, state: State) -> Array:
        tau = self.setting("tau", state)
        return (tau > 0) & (tau * state.fixed["norm"] ** 2 <= 1 + 100 * roundoff(tau))
