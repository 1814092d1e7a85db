"""Auto's matrix-free fallback, which converges for every model and operator.

T is one step of Chen's primal-dual method. The iteration z⁺ = (1 − a)·(2T(z) − z) + a·z₀, with
a = 1/(k + 2), is Halpern's, and drives ‖z − T(z)‖ to zero at the rate 1/k. Restarting it whenever
that has fallen makes the rate linear on sharp problems (Lu and Yang, 2024). For orthonormal rows
2T − I is the Peaceman–Rachford step.

x is held as an offset from the starting point, so that rounding is relative to what is left to do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import divide, inner, norm, sqrt
from l1jax._pytree import select
from l1jax.operators.norm import spectral_norm
from l1jax.problems import Problem

# Restart when the fixed-point residual has fallen to the first fraction; or to the second and
# rises again; or when the cycle is this fraction of all steps so far.
SUFFICIENT, NECESSARY, OVERDUE = 0.2, 0.8, 0.2
# What `run` spends on top of two products a step.
PRODUCTS_PER_RUN = 0


class Pair(NamedTuple):
    """The offset of x, and y, with their images."""

    x: Array
    y: Array
    Ax: Array
    g: Array


class Halpern(NamedTuple):
    """The iteration's state. `output` is T(z)."""

    origin: Array
    residual: Array  # at the origin
    z: Pair
    anchor: Pair
    output: Pair
    norm: Array
    balance: Array  # the primal step is balance/‖A‖ and the dual step 1/(balance·‖A‖)
    first_residual: Array
    last_residual: Array
    cycle: Array
    steps: Array


def start(problem: Problem, x: Array, y: Array) -> tuple[Halpern, int]:
    """The state at (x, y), and the products spent."""
    estimate = spectral_norm(problem.A)
    length = jnp.where(estimate.upper > 0, estimate.upper, 1)
    residual = problem.b - problem.A @ x
    z = Pair(jnp.zeros_like(x), y, jnp.zeros_like(y), problem.adjoint(y))
    # The ratio of how far x and y have to go: x by about its residual, y by about its size.
    size, m = norm(problem.b), problem.b.size
    distance = jnp.clip(norm(residual), 1e-2 * size, size)
    balance = distance / (m**0.5 * problem.penalty.typical_weight())
    zero = jnp.zeros_like(size)
    state = Halpern(x, residual, z, z, z, length, balance, zero, zero, jnp.int32(0), jnp.int32(0))
    return state, estimate.products + 2


def step(problem: Problem, state: Halpern) -> Halpern:
    """One step, of two products."""
    z, anchor = state.z, state.anchor
    tau, sigma = state.balance / state.norm, 1 / (state.balance * state.norm)
    shrunk = problem.penalty.prox(state.origin + z.x + tau * z.g, tau)
    descent = z.g - problem.penalty.finite_w * problem.penalty.direction(shrunk)
    x = jnp.where(shrunk != 0, z.x + tau * descent, -state.origin)
    Ax = problem.A @ x
    y = problem.fidelity.prox_conjugate(z.y + sigma * (state.residual - 2 * Ax + z.Ax), sigma)
    output = Pair(x, y, Ax, problem.adjoint(y))

    dx, dy = (x - z.x) / tau, (y - z.y) * state.norm
    residual = sqrt(inner(dx, dx) + inner(dy, dy) + 2 * inner(dx, output.g - z.g))
    first = jnp.where(state.cycle == 0, residual, state.first_residual)
    restart = is_restart_due(residual, first, state.last_residual, state.cycle, state.steps)

    pull = 1 / (state.cycle + 2).astype(tau.dtype)
    blended = jax.tree.map(lambda t, v, a: (1 - pull) * (2 * t - v) + pull * a, output, z, anchor)
    moved = divide(norm((x - anchor.x) / tau), norm((y - anchor.y) * state.norm), 1)
    factor = jnp.sqrt(jnp.clip(jnp.where(moved > 0, moved, 0.01), 0.01, 100))
    return state._replace(
        z=select(restart, output, blended),
        anchor=select(restart, output, anchor),
        output=output,
        balance=jnp.where(restart, state.balance * factor, state.balance),
        first_residual=first,
        last_residual=residual,
        cycle=jnp.where(restart, 0, state.cycle + 1),
        steps=state.steps + 1,
    )


def is_restart_due(residual: Array, first: Array, last: Array, cycle: Array, steps: Array) -> Array:
    """From the fixed-point residual now, at the cycle's start and last time."""
    rising = (residual <= NECESSARY * first) & (residual > last)
    overdue = cycle >= OVERDUE * steps + 10
    return (cycle > 0) & ((residual <= SUFFICIENT * first) | rising | overdue)


def answer(problem: Problem, state: Halpern) -> tuple[Array, Array, Array, Array]:
    """The sparse x and the y of the last step, with b − Ax and Aᴴy."""
    x, y, Ax, g = state.output
    return problem.penalty.project(state.origin + x), y, state.residual - Ax, g


def run(problem: Problem, state: Halpern, steps: Array) -> Halpern:
    """Several steps."""
    return lax.fori_loop(0, steps, lambda _, state: step(problem, state), state)
