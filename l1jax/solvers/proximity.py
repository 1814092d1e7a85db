"""The proximity algorithm of Chen, Shen, Suter and Xu."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, modulus
from l1jax._linalg.products import matmul
from l1jax._pytree import static
from l1jax.operators import Dense
from l1jax.operators.norm import spectral_norm
from l1jax.operators.structure import as_matrix
from l1jax.problems import Problem
from l1jax.solvers.base import Solver, State, starting_point

# The paper's rule for T depends on the data's units. It is capped at the largest T in the paper's
# experiments, since data in large units would otherwise shrink the primal step to nothing.
MOST_UPDATES = 6


class _Work(NamedTuple):
    v: Array
    previous_v: Array
    clock: Array  # steps along the continuation schedule


class Proximity(Solver):
    """Algorithms 1–3 of Chen, Shen, Suter and Xu, EURASIP J. Adv. Signal Process. 2015:65.

        x⁺ = prox of ‖·‖₁/α at x − (β/α)·Aᴴ(2v − v⁻)
        v⁺ = p − prox of F/β at p,  with p = Ax⁺ + v − b

    for any of the five fidelities F, and y = −βv. It converges if β/α < 1/‖A‖². This is
    Algorithm 2, whose iterates are those of Algorithm 1. Algorithm 3, the default, multiplies
    both α and β by `growth` after every `period` steps, `updates` times.

    Attributes:
        alpha: α at the start. By default (m/n)·20‖A‖²/‖Aᴴb‖∞.
        beta: β at the start. By default 0.999·α/‖A‖².
        growth: τ.
        period: p.
        updates: T. By default ⌊log₁₀((n/m)·‖Aᴴb‖∞/‖A‖²)⌋ + 1, kept within 0 to 6.
        continuation: False gives Algorithms 1 and 2.
        gauss_seidel: update x entry by entry, each from the newest values of the others, as the
            paper suggests for Algorithm 1 without a proof. It needs an explicit matrix, and a step
            counts as three products.
    """

    alpha: float | Array | None = None
    beta: float | Array | None = None
    growth: float | Array = 4.0
    period: float | Array = 20.0
    updates: float | Array | None = None
    continuation: bool = static(default=True)
    gauss_seidel: bool = static(default=False)

    options = ("groups", "analysis")
    requirement = "alpha > 0, 0 < beta/alpha < 1/‖A‖², growth ≥ 1, period ≥ 1 and updates ≥ 0"

    @property
    def pluggable(self) -> bool:  # type: ignore[override]
        return not self.gauss_seidel

    def require_support(self, problem: Problem) -> None:
        super().require_support(problem)
        if self.gauss_seidel and (problem.groups or problem.analysis or not problem._is_plain):
            raise ValueError(
                "gauss_seidel updates one entry at a time, so it cannot take groups, joint, "
                "analysis, bounds or penalty. Use Proximity without gauss_seidel, or Auto."
            )
        if self.gauss_seidel and not isinstance(problem.A, Dense):
            raise ValueError(
                f"gauss_seidel needs the columns of an explicit matrix, but A is {problem.A!r}. "
                "Give A.to_dense(), or use Proximity without gauss_seidel."
            )

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        resumed = y is not None
        x, y = starting_point(problem, x, y)
        m, n = problem.A.shape
        norm = spectral_norm(problem.A)
        curvature = jnp.where(norm.upper > 0, norm.upper, 1) ** 2
        peak = n / m * jnp.max(modulus(problem.adjoint(problem.b))) / curvature
        peak = jnp.where(peak > 0, peak, 1)
        alpha = 20 * problem.penalty.typical_weight() / peak
        fixed = {
            "alpha": alpha,
            "beta": 0.999 * (alpha if self.alpha is None else self.alpha) / curvature,
            "updates": jnp.clip(jnp.floor(jnp.log10(peak)) + 1, 0, MOST_UPDATES),
            "norm": norm.lower,
        }
        if self.gauss_seidel:
            self.require_support(problem)
            fixed["columns"] = as_matrix(problem.A).T
        state = State.start(x, y, fixed=fixed, products=norm.products + (1 if resumed else 2))
        if resumed:  # each update of β multiplies y, so a given y starts after the last one
            clock = self.setting("period", state) * self.setting("updates", state)
            v = -y / self._step_sizes(state, clock)[1]
            return state._replace(work=_Work(v, v, clock))
        return state._replace(work=_Work(y, problem.b - problem.A @ x, jnp.zeros_like(state.tol)))

    def step(self, problem: Problem, state: State) -> State:
        v, previous_v, clock = state.work
        alpha, beta = self._step_sizes(state, clock)
        if self.gauss_seidel:
            x = _sweep(problem, state, 2 * v - previous_v, alpha, beta)
        else:
            g = problem.adjoint(2 * v - previous_v)
            x = problem.penalty.prox(state.x - beta / alpha * g, 1 / alpha)
        y = problem.fidelity.prox_conjugate(beta * (problem.b - problem.A @ x - v), beta)
        work = _Work(-y / beta, v, clock + 1)
        return state.advance(x, y, work=work, products=2 + self.gauss_seidel)

    def _step_sizes(self, state: State, clock: Array) -> tuple[Array, Array]:
        alpha, beta = self.setting("alpha", state), self.setting("beta", state)
        if not self.continuation:
            return alpha, beta
        due = jnp.floor(clock / self.setting("period", state))
        factor = self.setting("growth", state) ** jnp.minimum(due, self.setting("updates", state))
        return factor * alpha, factor * beta

    def admissible(self, problem: Problem, state: State) -> Array:
        alpha, beta = self.setting("alpha", state), self.setting("beta", state)
        steps = (alpha > 0) & (beta > 0) & (divide(beta, alpha) * state.fixed["norm"] ** 2 < 1)
        schedule = (self.growth >= 1) & (self.period >= 1) & (self.setting("updates", state) >= 0)
        return steps & schedule


def _sweep(problem: Problem, state: State, misfit: Array, alpha: Array, beta: Array) -> Array:
    """Algorithm 1's x-step, entry by entry. `misfit` is its Ax + v − w, which equals 2v − v⁻."""

    def update(misfit: Array, entry: tuple[Array, Array, Array | None]) -> tuple[Array, Array]:
        column, old, weight = entry
        point = old - beta / alpha * matmul(column.conj(), misfit)
        new = problem.penalty._replace(weights=weight).prox(point, 1 / alpha)
        return misfit + (new - old) * column, new

    return lax.scan(update, misfit, (state.fixed["columns"], state.x, problem.weights))[1]
