"""Proximal points with semismooth Newton steps (Li, Sun and Toh, 2018), written on G.

The proximal step of size σ from x solves z = prox(x + σ(c − Gz)). With u for the z on the right,
which stands for the dual vector r − Bu, a Newton step on that equation is

    z = prox(x + σ(c − Gu)),  e = z − u
    u += t·(e − (G + H + I/σ)⁻¹Ge)       the inverse on z's support, H the penalty's curvature

with t from a search along the dual objective, which needs no product. Once e is small beside
z − x, x becomes z and σ grows. The number of steps hardly depends on G's conditioning.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, inner, norm, roundoff
from l1jax._pytree import select
from l1jax.solvers.working_set.quadratic import Offset, Quadratic, times
from l1jax.solvers.working_set.systems import solve_on_support

MOST_STEPS = 50
# A proximal step is accepted once eᴴGe is under this share of ‖z − x‖²/σ. Then σ grows this much.
ACCURACY, GROWTH = 0.3, 5
# The range of the first σ. The next round starts this far under where the last one ended.
FIRST_SIGMA, RETREAT = (10, 1e4), 25
# Once z moves by no more than this many roundings, that much excess is left to the next round.
STILL, NEAR_ENOUGH = 30, 10
# The search tries all these shares of its bracket at once, and then those. A dominant direction
# makes the slope so steep that a step may have to be very short.
SHARES = np.stack([np.append(0.25 ** np.arange(15), 0), np.linspace(1, 0, 16)])


class _Carry(NamedTuple):
    found: Offset  # z
    x: Array
    u: Array
    g: Array  # c − Gu
    sigma: Array
    still: Array


@program(size=3)
def second_order(
    gram: Array, quadratic: Quadratic, start: Offset, sigma: Array
) -> tuple[Offset, Array]:
    """Go on from `start`. Returns the last σ too."""
    c, origin, penalty, threshold, _, budget, _ = quadratic
    most, largest = jnp.minimum(budget, start.steps + MOST_STEPS), 1 / (c.size * roundoff(c))

    def proximal(x: Array, g: Array, sigma: Array) -> Array:
        return penalty.prox_offset(origin, x, g, sigma, threshold)

    def step(carry: _Carry) -> _Carry:
        found, x, u, g, sigma, _ = carry
        moved = found.d - x
        close = inner(found.d - u, g - found.g) <= ACCURACY * inner(moved, moved) / sigma
        x, sigma = select(close, (found.d, jnp.minimum(GROWTH * sigma, largest)), (x, sigma))
        z = proximal(x, g, sigma)
        e = z - u
        direction = e - solve_on_support(gram, quadratic, origin + z, 1 / sigma, times(gram, e))
        image = times(gram, direction)

        def slope(t: Array) -> Array:
            return inner(u + t * direction - proximal(x, g - t * image, sigma), image)

        t = _step_length(slope, sigma.dtype)
        u, g = u + t * direction, g - t * image
        z = proximal(x, g, sigma)
        correlation = c - times(gram, z)
        still = norm(z - found.d) <= STILL * roundoff(z) * norm(z)
        found = Offset(z, correlation, quadratic.excess(z, correlation), found.steps + 1)
        return _Carry(found, x, u, g, sigma, still)

    def going(carry: _Carry) -> Array:
        enough = jnp.where(carry.still, NEAR_ENOUGH, 1)
        return (carry.found.excess > enough) & (carry.found.steps < most)

    sigma = jnp.clip(sigma / RETREAT, *FIRST_SIGMA) / GROWTH
    first = _Carry(start, start.d, start.d, start.g, sigma, jnp.array(False))
    last = lax.while_loop(going, step, first)
    failed = jnp.isnan(last.found.excess)
    return select(failed, start._replace(steps=last.found.steps), last.found), last.sigma


def _step_length(slope: Callable[[Array], Array], dtype: Any) -> Array:
    """Where the slope, which rises with the length, crosses zero; or else 1."""

    def narrow(bracket: Array, shares: Array) -> tuple[Array, Array]:
        lengths = bracket[0] + shares * (bracket[1] - bracket[0])
        slopes = jax.vmap(slope)(lengths)
        below = jnp.minimum(jnp.sum(slopes > 0), shares.size - 1)
        ends = jnp.stack([below, jnp.maximum(below - 1, 0)])
        return lengths[ends], slopes[ends]

    (short, long), slopes = lax.scan(narrow, jnp.array([0, 1], dtype), jnp.asarray(SHARES, dtype))
    low, high = slopes[-1]
    return short + jnp.clip(divide(low, low - high), 0, 1) * (long - short)
