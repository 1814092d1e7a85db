"""The matrix-free fallback, which converges for every model and operator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, norm
from l1jax._pytree import select
from l1jax.operators.norm import spectral_norm
from l1jax.problems import Problem
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.equilibration import SPARSE_PASSES, equilibrate
from l1jax.solvers.halpern import BLOCK, Cycle

# A restart takes this power of the balance's correction. A larger one adapts sooner, but rings.
ADAPTATION = 0.5


class _Work(NamedTuple):
    cycle: Cycle  # of x's offset from the origin, and y
    balance: Array  # τ is balance/‖A‖, and σ is 1/(balance·‖A‖)


class PrimalDual(Solver):
    """Restarted Halpern iteration of Chambolle and Pock's step, on the equilibrated problem:

        x⁺ = prox of τ·penalty at x + τ·Aᴴy
        y⁺ = prox of σ·F* at y + σ·(b − A(2x⁺ − x))

    with τσ‖A‖² = 1. At each restart τ/σ moves towards the ratio of how far x and y have gone.
    x is held as an offset from the starting point, so that rounding is relative to what is left to
    do. One `step` is a block of ten.
    """

    check_every = 1
    doubts_residual = True

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        x, y = starting_point(problem, x, y)
        residual = problem.b - problem.A @ x
        scales, scaling = equilibrate(problem.A, problem.fidelity, SPARSE_PASSES, problem.penalty)
        scaled, useful = scales.apply(problem), norm(residual) <= norm(problem.b)
        origin, residual = select(useful, (x, residual), (jnp.zeros_like(x), problem.b))
        origin, residual = origin / scales.columns, scales.rows * residual
        estimate = spectral_norm(scaled.A)
        length = jnp.where(estimate.upper > 0, estimate.upper, 1)
        # The ratio of how far x and y have to go: x by about its residual, y by about its size.
        size = norm(scaled.b)
        distance = jnp.clip(norm(residual), 1e-2 * size, size)
        balance = distance / (y.size**0.5 * scaled.penalty.typical_weight())
        cycle = Cycle.at((jnp.zeros_like(x), y / scales.rows), size.dtype, relaxes=False)
        fixed = {"scales": scales, "origin": origin, "residual": residual, "norm": length}
        products = scaling + estimate.products + 1
        return State.start(x, y, work=_Work(cycle, balance), fixed=fixed, products=products)

    def step(self, problem: Problem, state: State) -> State:
        (cycle, balance), fixed = state.work, state.fixed
        scales, origin, length = fixed["scales"], fixed["origin"], fixed["norm"]
        scaled, tau, sigma = scales.apply(problem), balance / length, 1 / (balance * length)

        def T(point: tuple[Array, Array]) -> tuple[Array, Array]:
            offset, y = point
            new = scaled.penalty.prox_offset(origin, offset, scaled.adjoint(y), tau, 1)
            residual = fixed["residual"] - scaled.A @ (2 * new - offset)
            return new, scaled.fidelity.prox_conjugate(y + sigma * residual, sigma)

        def distances(other: tuple[Array, Array]) -> tuple[Array, Array]:
            dx, dy = jax.tree.map(jnp.subtract, cycle.output, other)
            return norm(dx / tau), norm(dy * length)

        count = jnp.minimum(BLOCK, state.max_steps - state.steps)
        cycle, steps = cycle.after(T, count), state.steps + count
        travelled = distances(cycle.anchor)
        cycle, due = cycle.restarted(
            jnp.hypot(*distances(cycle.point)), jnp.hypot(*travelled), steps
        )
        ratio = divide(*travelled, 1)
        factor = jnp.clip(jnp.where(ratio > 0, ratio, 0.01), 0.01, 100) ** ADAPTATION
        offset, y = cycle.output
        x = problem.penalty.project(scales.columns * (origin + offset)).astype(problem.x_dtype)
        work = _Work(cycle, jnp.where(due, balance * factor, balance))
        return state.advance(x, scales.rows * y, work=work, products=2 * count)._replace(
            steps=steps
        )
