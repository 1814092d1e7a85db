"""Block coordinate gradient descent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import inner, norm
from l1jax._pytree import static
from l1jax.problems import Lasso, Problem, RelaxedBPDN
from l1jax.solvers import line_search
from l1jax.solvers.base import Solver, State

SUFFICIENT_DECREASE = 0.1
# υ falls by a factor after a full step and rises by it after a shortened one, within these bounds.
# A small υ moves many entries for the same two products; a large one allows longer steps.
SHARE_BOUNDS = (0.01, 0.9)
SHARE_FACTOR = 0.8
FIRST_THRESHOLD = 0.01  # of ‖Aᴴb‖∞, the start that Yang and Zhang chose for their comparison
THRESHOLD_FACTOR = 0.25
STAGE_TOL = 1e-4  # the ‖d‖/‖x‖ that ends a stage of continuation


class _Work(NamedTuple):
    point: line_search.Point
    size: Array  # lam/h
    threshold: Array  # λ/lam
    share: Array  # υ


class CGD(Solver):
    """The coordinate gradient descent of Tseng and Yun (2009), which Yun and Toh (2011) apply to
    the lasso:

        d = (prox of (λ/h)·‖·‖₁ at x + Aᴴ(b − Ax)/h) − x
        J = the entries with |dⱼ| ≥ υ‖d‖∞          (the Gauss–Southwell-r rule)
        x⁺ = x + s·d on J, and x elsewhere

    s is the first of 1, ½, ¼, … that meets Armijo's condition, which costs no product. It
    converges for any Hessian model hI with h bounded and positive, and any υ in (0, 1]. Here h is
    the curvature along the last move, and υ falls from 0.9 while full steps succeed.

    Attributes:
        continuation: start at λ = 0.01·‖Aᴴb‖∞, and quarter it whenever x has settled, until it is
            lam. Otherwise λ = lam.
    """

    continuation: bool = static(default=True)

    models = (Lasso, RelaxedBPDN)
    pluggable = False
    _needs = "size, to choose entries"

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        point, size = line_search.first_point(problem, x)
        threshold = jnp.maximum(
            self.continuation * FIRST_THRESHOLD * problem.penalty.gauge(point.g), 1
        )
        work = _Work(point, size, threshold, jnp.full_like(size, SHARE_BOUNDS[1]))
        return State.start(point.x, point.y, work=work, products=3)

    def step(self, problem: Problem, state: State) -> State:
        (old, size, threshold, share), penalty = state.work, problem.penalty
        full = penalty.prox(old.x + size * old.g, size * threshold) - old.x
        d = jnp.where(penalty.size(full) >= share * jnp.max(penalty.size(full)), full, 0)
        image = problem.A @ d
        value = line_search.merit(problem, threshold, old.x, old.r)
        slope = threshold * (penalty.value(old.x + d) - penalty.value(old.x)) - inner(old.g, d)

        def trial(s: Array) -> tuple[Array, None]:
            change = line_search.merit(problem, threshold, old.x + s * d, old.r - s * image) - value
            lower = change < SUFFICIENT_DECREASE * s * slope
            return lower | line_search.is_short(problem, d, image, s * size), None

        s, _, _ = line_search.backtrack(trial, size)
        x = old.x + s * d
        new = line_search.point_at(problem, x, old.r - s * image)
        size = line_search.spectral_size(
            s * d, line_search.curvature(problem, old, s * image), size
        )
        share = jnp.clip(
            jnp.where(s == 1, share * SHARE_FACTOR, share / SHARE_FACTOR), *SHARE_BOUNDS
        )
        ends = norm(full) <= STAGE_TOL * norm(x)
        threshold = jnp.where(ends, jnp.maximum(THRESHOLD_FACTOR * threshold, 1), threshold)
        return state.advance(x, new.y, work=_Work(new, size, threshold, share), products=2)
