"""Fixed-point continuation with Barzilai–Borwein steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import inner, norm
from l1jax.problems import Lasso, Problem, RelaxedBPDN
from l1jax.solvers import line_search
from l1jax.solvers.base import Solver, State

SUFFICIENT_DECREASE = 1e-3
FORGETTING = 0.85  # of the running mean of objectives: 0 would make the search monotone
# A stage ends when x moves by less than CHANGE_TOL·√(λ/lam) of itself, and ‖Aᴴ(b − Ax)‖∞ is within
# GRADIENT_TOL of λ. Tighter values spend more steps on stages whose answers are thrown away.
CHANGE_TOL = 1e-4
GRADIENT_TOL = 0.2


class _Work(NamedTuple):
    point: line_search.Point
    size: Array  # τ·lam
    threshold: Array  # λ/lam
    mean: Array  # of past objectives
    mass: Array  # the sum of that mean's weights


class FPC(Solver):
    """FPC-BB of Hale, Yin and Zhang (2008, 2010). For the lasso,

        d = (prox of τλ·‖·‖₁ at x + τ·Aᴴ(b − Ax)) − x
        x⁺ = x + s·d

    τ is the Barzilai–Borwein step of the last move. s is the first of 1, ½, ¼, … that brings the
    objective enough below a running mean of its past values (Zhang and Hager's search), which
    costs no product and makes it converge with no bound on ‖A‖. λ starts at ‖Aᴴb‖∞/`growth`, and
    is divided by `growth` whenever x has settled, until it is lam.

    Attributes:
        growth: η, the ratio between the λ of successive stages.
    """

    growth: float | Array = 4.0

    models = (Lasso, RelaxedBPDN)
    pluggable = False
    requirement = "growth > 1"

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        point, size = line_search.first_point(problem, x)
        state = State.start(point.x, point.y, products=3)
        threshold = jnp.maximum(problem.penalty.gauge(point.g) / self.setting("growth", state), 1)
        if not problem._is_plain:  # a ridge or a bound would keep g above every threshold
            threshold = jnp.ones_like(threshold)
        value = line_search.merit(problem, threshold, point.x, point.r)
        return state._replace(work=_Work(point, size, threshold, value, jnp.ones_like(value)))

    def step(self, problem: Problem, state: State) -> State:
        old, size, threshold, mean, mass = state.work
        d = problem.penalty.prox(old.x + size * old.g, size * threshold) - old.x
        image = problem.A @ d

        def trial(s: Array) -> tuple[Array, None]:
            value = line_search.merit(problem, threshold, old.x + s * d, old.r - s * image)
            lower = value <= mean - SUFFICIENT_DECREASE * s * inner(d, d) / size
            return lower | line_search.is_short(problem, d, image, s * size), None

        s, _, _ = line_search.backtrack(trial, size)
        x = old.x + s * d
        new = line_search.point_at(problem, x, old.r - s * image)
        size = line_search.spectral_size(
            s * d, line_search.curvature(problem, old, s * image), size
        )

        settled = s * norm(d) <= CHANGE_TOL * jnp.sqrt(threshold) * norm(x)
        ends = (
            (threshold > 1)
            & settled
            & (problem.penalty.gauge(new.g) <= (1 + GRADIENT_TOL) * threshold)
        )
        threshold = jnp.where(
            ends, jnp.maximum(threshold / self.setting("growth", state), 1), threshold
        )
        past = jnp.where(ends, 0, FORGETTING * mass)
        mean = (past * mean + line_search.merit(problem, threshold, x, new.r)) / (past + 1)
        return state.advance(x, new.y, work=_Work(new, size, threshold, mean, past + 1), products=2)

    def admissible(self, problem: Problem, state: State) -> Array:
        return self.setting("growth", state) > 1
