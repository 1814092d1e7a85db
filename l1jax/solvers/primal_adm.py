"""Yang and Zhang's alternating direction method on the primal problem."""

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, modulus
from l1jax.operators.norm import spectral_norm
from l1jax.problems import Problem
from l1jax.solvers.base import Solver, State, starting_point


class PrimalADM(Solver):
    """PADM: (2.13), (2.16) and (2.17) of Yang and Zhang, "Alternating direction algorithms for
    ℓ1-problems in compressive sensing".

        r⁺ = prox of F/β at y/β − (Ax − b)
        x⁺ = prox of (τ/β)·‖·‖₁ at x − τ·Aᴴ(Ax + r⁺ − b − y/β)
        y⁺ = y − γβ·(Ax⁺ + r⁺ − b)

    for any of the five fidelities F. It converges if τ‖A‖² + γ < 2.

    Attributes:
        beta: β. By default 2m/(‖b‖₁‖A‖), the paper's for ‖A‖ = 1.
        tau: τ. By default 0.8/‖A‖².
        gamma: γ.
    """

    beta: float | Array | None = None
    tau: float | Array | None = None
    gamma: float | Array = 1.199

    options = ("groups", "analysis")
    requirement = "beta, tau and gamma positive, and tau·‖A‖² + gamma < 2"

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        x, y = starting_point(problem, x, y)
        norm = spectral_norm(problem.A)
        size = jnp.mean(modulus(problem.b)) * norm.upper
        fixed = {
            "beta": divide(2 * problem.penalty.typical_weight(), size, 1),
            "tau": divide(0.8, norm.upper**2, 1),
            "norm": norm.lower,
        }
        misfit = problem.A @ x - problem.b
        return State.start(x, y, work=misfit, fixed=fixed, products=norm.products + 1)

    def step(self, problem: Problem, state: State) -> State:
        beta, tau, gamma = (self.setting(name, state) for name in ("beta", "tau", "gamma"))
        shifted = state.work - state.y / beta
        r = problem.fidelity.prox(-shifted, 1 / beta)
        x = problem.penalty.prox(state.x - tau * problem.adjoint(shifted + r), tau / beta)
        misfit = problem.A @ x - problem.b
        return state.advance(x, state.y - gamma * beta * (misfit + r), work=misfit, products=2)

    def admissible(self, problem: Problem, state: State) -> Array:
        beta, tau, gamma = (self.setting(name, state) for name in ("beta", "tau", "gamma"))
        return (beta > 0) & (tau > 0) & (gamma > 0) & (tau * state.fixed["norm"] ** 2 + gamma < 2)
