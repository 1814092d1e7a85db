"""Which entries of x, and for ℓ1/ℓ1 which residuals, are nonzero at a solution.

Many solvers end with small values where the solution has zeros. By complementarity, either an
entry or the slack in its dual bound vanishes: so the larger of the two, in units of ‖b‖ and ‖y‖,
tells which.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._numerics import modulus, noise_like, norm, real_product, roundoff, sqrt
from l1jax.drivers.solution import Solution
from l1jax.operators import Dense, Operator
from l1jax.problems import Problem
from l1jax.problems.fidelity import Absolute
from l1jax.solvers.status import Status

# Basis pursuit and ℓ1/ℓ1 can have many dual solutions, and at some of them a zero entry has no
# slack either. There an entry must also exceed the solve's error by this factor, unless it is
# larger than `SURELY_ACTIVE`.
NOISE_FACTOR = 3
SURELY_ACTIVE = 1e-3


class ActiveSet(NamedTuple):
    """What a small change of the problem leaves as it is."""

    support: Array  # where x is nonzero, or free to be
    misfits: Array | None  # for ℓ1/ℓ1, where the residual is nonzero
    moving: Array  # false if the solve failed, or b is inside the ball: then nothing is active
    lengths: Array  # of A's columns, the unit of each entry of x


def find_active_set(problem: Problem, solution: Solution) -> ActiveSet:
    """The active set of one problem's solution."""
    x, y, penalty, fidelity = solution.x, solution.y, problem.penalty, problem.fidelity
    b_size, y_size, lengths = norm(problem.b), norm(y), _column_lengths(problem.A)
    moving = (solution.status != Status.INVALID) & (solution.status != Status.INFEASIBLE)
    if isinstance(fidelity, Absolute):
        noise = solution.gap
    else:
        moving &= (y_size > 0) | (fidelity.radius == 0)
        noise = jnp.where(fidelity.radius + fidelity.softness == 0, solution.infeasibility, 0)
    floor = b_size * jnp.clip(NOISE_FACTOR * noise, 4 * roundoff(y), SURELY_ACTIVE)

    def exceeds(size: Array, slack: Array) -> Array:
        return moving & (size > floor) & (size * y_size >= slack * b_size)

    g = problem.adjoint(y)
    slack = penalty.w - (g if problem.nonneg else modulus(g))
    support = exceeds(lengths * modulus(x), slack / lengths)
    if not problem.nonneg:
        support |= moving & (penalty.w == 0)
    misfits = None
    if isinstance(fidelity, Absolute):
        misfits = exceeds(modulus(problem.b - problem.A @ x), 1 / fidelity.nu - modulus(y))
    return ActiveSet(support, misfits, moving, lengths)


def _column_lengths(A: Operator) -> Array:
    """Each column's length for a matrix, otherwise an estimate of the typical one. Never 0."""
    if isinstance(A, Dense):
        lengths = sqrt(jnp.sum(real_product(A.matrix, A.matrix), axis=0))
    else:
        probe = noise_like(A.shape[1], A.dtype)
        lengths = norm(A @ probe) / norm(probe)
    return jnp.where(lengths > 0, lengths, 1)
