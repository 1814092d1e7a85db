"""Which entries of x, and under a sum of norms which residuals, are nonzero at a solution.

Many solvers end with small values where the solution has zeros. By complementarity, either an
entry or the slack in its dual bound vanishes: so the larger of the two, in units of ‖b‖ and ‖y‖,
tells which.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, noise_like, norm, real_product, roundoff, sqrt
from l1jax.drivers.solution import Solution
from l1jax.operators import Dense, Operator
from l1jax.problems import Problem
from l1jax.problems.stacked import Stacked
from l1jax.solvers.status import Status

# Basis pursuit and ℓ1/ℓ1 can have many dual solutions, and at some of them a zero entry has no
# slack either. There an entry must also exceed the solve's error by this factor, unless it is
# larger than `SURELY_ACTIVE`.
NOISE_FACTOR = 3
SURELY_ACTIVE = 1e-3
# An entry of Dx, or the slack in its dual bound, is rounding up to this many times the roundoff.
ROUNDINGS = 2
# z is smooth, so beside a knot its slack is this much smaller than the knots are, relatively.
SMOOTH = 1e-3


class ActiveSet(NamedTuple):
    """What a small change of the problem leaves as it is."""

    support: Array  # where x is nonzero, or free to be
    misfits: Array | None  # where the residual is off a kink of the fidelity, if that has any
    moving: Array  # false if the solve failed, or b is inside the ball: then nothing is active
    lengths: Array  # of A's columns, the unit of each entry of x


def has_answer(solution: Solution) -> Array:
    """Whether there is an x to differentiate."""
    return (solution.status != Status.INVALID) & (solution.status != Status.INFEASIBLE)


def find_active_set(problem: Problem, solution: Solution) -> ActiveSet:
    """The active set of one problem's solution."""
    x, y, penalty, fidelity = solution.x, solution.y, problem.penalty, problem.fidelity
    b_size, lengths = norm(problem.b), penalty.level_out(_column_lengths(problem.A))
    moving = has_answer(solution) & fidelity.binds(y)
    noise = fidelity.blur(solution.gap, solution.infeasibility)
    floor = jnp.clip(NOISE_FACTOR * noise, 4 * roundoff(y), SURELY_ACTIVE)

    def exceeds(size: Array, slack: Array) -> Array:
        return moving & (size > floor) & (size >= slack)

    def is_active(sizes: Array, slacks: Array) -> Array:
        return exceeds(divide(lengths * sizes, b_size), divide(slacks / lengths, norm(y), slacks))

    g, grouped = problem.adjoint(y), penalty.groups is not None
    pull = g if problem.nonneg and not grouped else penalty.size(penalty.project(g))
    support = is_active(penalty.size(x), penalty.w - pull)
    if problem.nonneg and grouped:
        support &= is_active(x, -g)
    if not problem.nonneg:
        support |= moving & (penalty.w == 0)
    kinks = fidelity.kinks(y, problem.b - problem.A @ x, b_size)
    misfits = None if kinks is None else exceeds(*kinks)
    if isinstance(problem, Stacked) and problem.structure and not problem.structure.rival_steps:
        misfits = misfits.at[problem.fidelity.m :].set(moving & _knots(problem, x, y))  # type: ignore[union-attr]
    return ActiveSet(support, misfits, moving, lengths)


def _knots(problem: Stacked, x: Array, y: Array) -> Array:
    """Where an interior point's Dx is not zero. Rounding x may hide that, but z still shows it."""
    (_, second, m), eps = problem.fidelity, roundoff(y)
    norms, noise = second.norms, ROUNDINGS * eps * problem.norms[0] * jnp.max(jnp.abs(x))
    sizes = jnp.maximum(norms.size(problem.A.parts()[1] @ x) - noise, 0)
    slacks = 1 - divide(norms.size(y[m:]), norms.w)
    largest = jnp.maximum(jnp.max(sizes), noise / eps**0.5)
    return (slacks <= ROUNDINGS * eps) | (SMOOTH * sizes > slacks * largest)


def _column_lengths(A: Operator) -> Array:
    """Each column's length for a matrix, otherwise an estimate of the typical one. Never 0."""
    if isinstance(A, Dense):
        lengths = sqrt(jnp.sum(real_product(A.matrix, A.matrix), axis=0))
    else:
        probe = noise_like(A.shape[1], A.dtype)
        lengths = norm(A @ probe) / norm(probe)
    return jnp.where(lengths > 0, lengths, 1)
