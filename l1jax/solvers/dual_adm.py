"""Yang and Zhang's alternating direction method on the dual problem."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, inner, modulus
from l1jax._pytree import static
from l1jax.operators.norm import spectral_norm
from l1jax.problems import Problem
from l1jax.solvers.base import Solver, State, starting_point

GOLDEN_RATIO = (1 + 5**0.5) / 2


class _Work(NamedTuple):
    multiplier: Array  # x before its projection on the penalty's domain
    g: Array  # Aᴴy


class DualADM(Solver):
    """DADM: (2.25), (2.27) and (2.29) of Yang and Zhang, "Alternating direction algorithms for
    ℓ1-problems in compressive sensing".

        z⁺ = projection of Aᴴy + x/β on the dual set |z| ≤ w
        y⁺ = prox of F*/(βL) at y − (A(Aᴴy − z⁺ + x/β) − b/β)/L
        x⁺ = x − γβ·(z⁺ − Aᴴy⁺)

    for any of the five fidelities F, with L = ‖A‖². For orthonormal rows the y-step is the
    paper's exact one. For other A it is a semi-proximal ADM step. Either way it converges for
    β > 0 and 0 < γ < (1 + √5)/2. Its x is not exactly sparse.

    Attributes:
        beta: β. By default ‖b‖₁/(m‖A‖), the paper's for ‖A‖ = 1.
        gamma: γ.
        y_step: "steepest" takes the paper's step (2.32) instead, where L is the curvature along
            the gradient. It costs a third product, and has no convergence proof.
    """

    beta: float | Array | None = None
    gamma: float | Array = 1.618
    y_step: str = static(default="proximal")

    options = ("groups", "analysis")
    requirement = "beta > 0 and 0 < gamma < (1 + √5)/2"

    def __post_init__(self) -> None:
        super().__post_init__()
        _inputs.choice(self.y_step, "y_step", ("proximal", "steepest"))

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        x, y = starting_point(problem, x, y)
        norm = spectral_norm(problem.A)
        length = jnp.where(norm.upper > 0, norm.upper, 1)
        beta = jnp.mean(modulus(problem.b)) / (length * problem.penalty.typical_weight())
        fixed = {"beta": jnp.where(beta > 0, beta, 1), "curvature": length**2}
        work = _Work(x.astype(y.dtype), problem.A.H @ y)
        return State.start(x, y, work=work, fixed=fixed, products=norm.products + 1)

    def step(self, problem: Problem, state: State) -> State:
        A, (x, g) = problem.A, state.work
        beta, gamma = self.setting("beta", state), self.setting("gamma", state)
        z = problem.penalty.project_dual(g + x / beta, beta)
        slope = A @ (g - z + x / beta) - problem.b / beta

        def y_step(curvature: Array) -> Array:
            point = state.y - slope / curvature
            return problem.fidelity.prox_conjugate(point, 1 / (beta * curvature))

        curvature = state.fixed["curvature"]
        y = y_step(curvature)
        steepest = self.y_step == "steepest" and not A.row_frame
        if steepest:
            direction = y - state.y
            image = A.H @ direction
            along = divide(inner(image, image), inner(direction, direction))
            y = y_step(jnp.where(along > 0, along, curvature))
        g = A.H @ y
        x = x - gamma * beta * (z - g)
        return state.advance(problem.penalty.project(x), y, work=_Work(x, g), products=2 + steepest)

    def admissible(self, problem: Problem, state: State) -> Array:
        return (self.setting("beta", state) > 0) & (self.gamma > 0) & (self.gamma < GOLDEN_RATIO)
