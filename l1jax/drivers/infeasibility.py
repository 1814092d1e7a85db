"""Notices, for any solver, that no x can meet the constraint.

By Farkas' lemma a direction d proves it if Re⟨b, d⟩ > epsilon·‖d‖ while Aᴴd is zero. It need not
be zero on an entry with a bound, but then it takes its product with that bound off the margin.
The dual iterates of an infeasible problem drift along such a direction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, inner, norm, roundoff
from l1jax.problems import Problem
from l1jax.problems.stacked import Stacked, as_given

# An infeasibility that keeps this share of its size while the steps double has stagnated.
STAGNANT = 0.8


class Detector(NamedTuple):
    """What the previous check saw."""

    y: Array
    g: Array  # Aᴴy
    gain: Array  # the largest ‖Aᴴy‖/‖y‖ so far, a lower bound on ‖A‖

    @classmethod
    def start(cls, x: Array, y: Array) -> "Detector":
        """The detector before any check, for vectors like x and y."""
        return cls(jnp.zeros_like(y), jnp.zeros_like(x), jnp.zeros((), y.real.dtype))


def observe(problem: Problem, detector: Detector, y: Array, g: Array) -> tuple[Detector, Array]:
    """The new detector, and whether y or its drift proves the problem infeasible."""
    if not problem.fidelity.is_constraint or isinstance(problem, Stacked):  # whose g is not Aᴴy
        return detector._replace(y=y), jnp.array(False)
    gain = jnp.maximum(detector.gain, divide(norm(g), norm(y)))
    directions = jnp.stack([y, y - detector.y]), jnp.stack([g, g - detector.g])
    proofs = jax.vmap(lambda d, g: _refutes(problem, d, g, gain))(*directions)
    return Detector(y, g, gain), proofs[0] | proofs[1]


def _refutes(problem: Problem, d: Array, g: Array, gain: Array) -> Array:
    """Whether d, with g = Aᴴd, shows that a feasible x would be over eps^(−¾) times ‖b‖/‖A‖."""
    eps, size, penalty = roundoff(problem.b), norm(problem.b), problem.penalty
    margin = inner(problem.b, d) - problem.fidelity.conjugate(d)
    if problem.bounds is not None:
        end = jnp.where(g > 0, *problem.bounds[::-1])
        end = jnp.where(jnp.isinf(end) | jnp.isinf(penalty.w), 0, end)
        margin, size = margin - inner(g, end), size + gain * norm(penalty.project(0 * g))
        penalty = penalty._replace(ridge=None).recession()
    margin = divide(margin, size)
    allowed = jnp.maximum(margin * eps**0.75, 4 * eps * norm(d))
    return (norm(penalty.pull(g)) <= gain * allowed) & (margin > 1000 * eps * norm(d))


def is_always_feasible(problem: Problem) -> bool:
    """Whether there is no constraint, or x is free to meet it through orthogonal rows."""
    given = as_given(problem)
    free = not given._ends and given.x_dtype == given.b.dtype
    free &= given.weights is None or given.analysis is not None
    return not problem.fidelity.is_constraint or (free and bool(given.A.row_frame))


def is_milestone(checks: Array) -> Array:
    """Checks 8, 16, 32, …, so that searches cost at most as much as the steps so far."""
    return (checks >= 8) & (checks & (checks - 1) == 0)


def search_budget(due: Array, infeasibility: Array, earlier: Array, steps: Array) -> Array:
    """The steps for `search_for_proof`, from the infeasibility now and at the last milestone."""
    return jnp.where(due & (infeasibility > STAGNANT * earlier), steps // 2, 0)


def search_for_proof(
    problem: Problem, start: Array, gain: Array, most: Array, enough: Array
) -> tuple[Array, Array]:
    """Whether at most `most` steps on ‖b − Ax‖ prove infeasibility, and the steps taken.

    A drift sharpens only as fast as the solver converges. The residual of these projected
    Barzilai–Borwein steps tends to such a d too. They stop at a violation of `enough`.
    """
    if isinstance(problem, Stacked):
        gain, given = problem.norms[0], problem.original
        problem = given._replace(analysis=None, weights=None, groups=None, own_penalty=None)

    def going(carry: tuple[Array, ...]) -> Array:
        _, r, _, _, steps, found = carry
        return (steps < most) & ~found & ((problem.fidelity.violation(r) > enough) | (steps == 0))

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, g, length, steps, _ = carry
        # Applying A to the move alone keeps the rounding of Ax out of the residual.
        dx = jnp.where(problem.penalty.project(x + length * g) != 0, length * g, -x)
        if problem.bounds is not None:
            dx = jnp.clip(length * g, *(end - x for end in problem.bounds)) * (
                problem.penalty.w < jnp.inf
            )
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
