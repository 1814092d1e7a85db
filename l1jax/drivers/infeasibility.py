"""Notices, for any solver, that no x can meet the constraint.

By Farkas' lemma a direction d proves it if Re⟨b, d⟩ > epsilon·‖d‖ while Aᴴd pulls on no entry.
The dual iterates of an infeasible problem drift along such a direction.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import divide, inner, norm, roundoff
from l1jax.problems import Problem

# An infeasibility that keeps this share of its size while the steps double has stagnated.
STAGNANT = 0.8


class Watch(NamedTuple):
    """What the previous check saw."""

    y: Array
    g: Array  # Aᴴy
    gain: Array  # the largest ‖Aᴴy‖/‖y‖ so far, a lower bound on ‖A‖
    infeasibility: Array  # at the last milestone


def observe(
    problem: Problem,
    watch: Watch,
    x: Array,
    y: Array,
    g: Array,
    infeasibility: Array,
    allowance: Array | None,
) -> tuple[Watch, Array, Array]:
    """The new watch, whether infeasibility is proven, and the products spent.

    A drift sharpens only as fast as the solver converges. So at milestones, which have a positive
    `allowance`, stagnation starts that many least-squares steps, whose residual tends to such a d.
    """
    gain = jnp.maximum(watch.gain, divide(norm(g), norm(y)))
    proven = _refutes(problem, y, g, gain) | _refutes(problem, y - watch.y, g - watch.g, gain)
    watch = watch._replace(y=y, g=g, gain=gain)
    if allowance is None:
        return watch, proven, jnp.int32(0)
    stagnant = (infeasibility > STAGNANT * watch.infeasibility) & ~proven
    enough = infeasibility / 2 * norm(problem.b)
    found, steps = _least_squares(problem, x, gain, stagnant * allowance, enough)
    latest = jnp.where(allowance > 0, infeasibility, watch.infeasibility)
    return watch._replace(infeasibility=latest), proven | found, 2 * steps


def _refutes(problem: Problem, d: Array, g: Array, gain: Array) -> Array:
    """Whether d, with g = Aᴴd, shows that a feasible x would be over eps^(−¾) times ‖b‖/‖A‖."""
    eps = roundoff(problem.b)
    margin = divide(inner(problem.b, d) - problem.fidelity.conjugate(d), norm(problem.b))
    allowed = jnp.maximum(margin * eps**0.75, 4 * eps * norm(d))
    return (norm(problem.penalty.pull(g)) <= gain * allowed) & (margin > 1000 * eps * norm(d))


def _least_squares(
    problem: Problem, start: Array, gain: Array, most: Array, enough: Array
) -> tuple[Array, Array]:
    """Projected Barzilai–Borwein steps on ‖b − Ax‖, until a proof, or a violation of `enough`."""

    def going(carry: tuple[Array, ...]) -> Array:
        _, r, _, _, steps, found = carry
        return (steps < most) & ~found & (problem.fidelity.violation(r) > enough)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, g, length, steps, _ = carry
        # Applying A to the move alone keeps the rounding of Ax out of the residual.
        dx = jnp.where(problem.penalty.project(x + length * g) != 0, length * g, -x)
        dx = jnp.where(steps == 0, start, dx)
        image = problem.A @ dx
        r = r - image
        g = problem.adjoint(r)
        length = divide(norm(dx), norm(image), 1 / gain) ** 2
        return x + dx, r, g, length, steps + 1, _refutes(problem, r, g, gain)

    zero = jnp.zeros_like(start)
    first: tuple[Array, ...] = (zero, problem.b, zero, gain, jnp.int32(0), jnp.array(False))
    *_, steps, found = lax.while_loop(going, step, first)
    return found, steps
