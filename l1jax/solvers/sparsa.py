"""Sparse reconstruction by separable approximation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import inner
from l1jax._pytree import static
from l1jax.problems import Lasso, Problem, RelaxedBPDN
from l1jax.solvers import line_search
from l1jax.solvers.base import Solver, State

SUFFICIENT_DECREASE = 0.01  # σ
THRESHOLD_FACTOR = 0.2  # ζ: a smaller one makes fewer but harder stages
STAGE_TOL = 1e-5  # the relative change of the objective that ends a stage of continuation


class _Work(NamedTuple):
    point: line_search.Point
    size: Array  # lam/α
    threshold: Array  # λ/lam
    recent: Array  # the last objectives, newest first


class SpaRSA(Solver):
    """The method of Wright, Nowak and Figueiredo (2009). For the lasso,

        x⁺ = prox of (λ/α)·‖·‖₁ at x + Aᴴ(b − Ax)/α

    α starts at the Barzilai–Borwein value ‖Ad‖²/‖d‖² of the last move d, and doubles until the
    objective is σα‖x⁺ − x‖²/2 under the largest of its last `memory` values. That makes it
    converge with no bound on ‖A‖. Each doubling costs a product.

    Attributes:
        memory: 1 gives the monotone variant.
        continuation: begin each stage at λ = max(0.2·‖Aᴴ(b − Ax)‖∞, lam). Otherwise λ = lam.
    """

    memory: int = static(default=5)
    continuation: bool = static(default=True)

    models = (Lasso, RelaxedBPDN)
    pluggable = False

    def __post_init__(self) -> None:
        self._set(memory=_inputs.count(self.memory, "memory"))

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        point, size = line_search.first_point(problem, x)
        threshold = jnp.maximum(
            self.continuation * THRESHOLD_FACTOR * problem.penalty.gauge(point.g), 1
        )
        recent = jnp.full(self.memory, line_search.merit(problem, threshold, point.x, point.r))
        return State.start(point.x, point.y, work=_Work(point, size, threshold, recent), products=3)

    def step(self, problem: Problem, state: State) -> State:
        old, size, threshold, recent = state.work

        def move(size: Array) -> Array:
            return problem.penalty.prox(old.x + size * old.g, size * threshold)

        def trial(fraction: Array) -> tuple[Array, Array]:
            x = move(fraction * size)
            d = x - old.x
            image = problem.A @ d
            bar = recent.max() - SUFFICIENT_DECREASE * inner(d, d) / (2 * fraction * size)
            lower = line_search.merit(problem, threshold, x, old.r - image) <= bar
            return lower | line_search.is_short(problem, d, image, fraction * size), image

        fraction, image, tries = line_search.backtrack(trial, size, old.r)
        x = move(fraction * size)
        image = line_search.known_product(problem.A, x - old.x, image)
        new = line_search.point_at(problem, x, old.r - image)
        bend = line_search.curvature(problem, old, image)
        size = line_search.spectral_size(x - old.x, bend, fraction * size)

        value = line_search.merit(problem, threshold, x, new.r)
        ends = (threshold > 1) & (jnp.abs(value - recent[0]) <= STAGE_TOL * value)
        lowered = THRESHOLD_FACTOR * jnp.minimum(problem.penalty.gauge(new.g), 2 * threshold)
        threshold = jnp.where(ends, jnp.maximum(lowered, 1), threshold)
        recent = jnp.where(
            ends, line_search.merit(problem, threshold, x, new.r), jnp.append(value, recent[:-1])
        )
        return state.advance(x, new.y, work=_Work(new, size, threshold, recent), products=tries + 1)
