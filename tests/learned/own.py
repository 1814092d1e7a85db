"""Solvers, modules and a network as a user would write them."""

from typing import Any

import jax
import jax.numpy as jnp

from l1jax.learned import Network
from l1jax.solvers import Solver, State


class Gradient(Solver):
    """x⁺ = soft(x + change(Aᵀr), threshold), where a subclass gives the change."""

    params: Any
    threshold: float = 0.01

    def init(self, problem, x=None, y=None):
        return State.start(jnp.zeros(problem.A.shape[1], problem.x_dtype), 0 * problem.b)

    def step(self, problem, state):
        r = problem.b - problem.A @ state.x
        x = problem.penalty.prox(state.x + self.change(problem.adjoint(r)), self.threshold)
        return state.advance(x, problem.fidelity.gradient(problem.b - problem.A @ x), products=3)


class WithDict(Gradient):
    def change(self, g):
        return self.params["step"] * self.params["scales"] * g


class WithMatrix(Gradient):
    def change(self, g):
        return jnp.dot(self.params, g)


class WithModule(Gradient):
    def change(self, g):
        return 0.1 * (g + self.params(g))


class WithLinen(Gradient):
    module: Any = None

    def change(self, g):
        return 0.1 * (g + self.module.apply(self.params, g))


class Landweber(Network):
    A: jax.Array

    @property
    def shape(self):
        return self.A.shape

    def forward(self, b):
        def layer(x, step):
            x += step * (b - x @ self.A.T) @ self.A
            return x, x

        start = jnp.zeros((len(b), self.shape[1]), b.dtype)
        return jax.lax.scan(layer, start, self.parameters["steps"])[1]
