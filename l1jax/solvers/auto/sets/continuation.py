"""Solves a row of problems that differ in lam or epsilon, on one working set.

The columns and their Gram matrix pass from each problem to the next. So does a `Tableau`, where
the solution is piecewise linear. The host drives it, since the set changes its size on the way.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from l1jax._flow import tell
from l1jax._numerics import is_complex
from l1jax._programs import SOLVER, program
from l1jax.problems import Problem
from l1jax.problems.fidelity import Ball
from l1jax.solvers.auto.point import Job, Point
from l1jax.solvers.auto.sets import ladder, rounds
from l1jax.solvers.auto.sets.position import FAILURE, Position, onward, start
from l1jax.solvers.auto.sets.tableau import Tableau
from l1jax.solvers.status import RUNNING

Task = tuple[Problem, Any, Any]  # with its tol and max_steps

_at_zero, _tableau = program(Point.at_zero), program(Tableau.of)


def solve_in_turn(tasks: Sequence[Task], sparse: bool) -> Iterator[Job]:
    """Each task's job, done as far as the rounds can. The first starts at x = 0."""
    first, *limits = tasks[0]
    sizes = ladder.sparse_sizes(first) if sparse else ladder.sizes(first)
    zero, running = np.int32(0), np.int32(RUNNING)
    job = Job(_at_zero(first), zero, np.int32(1), running, *limits)
    job, setting, _, position = start(first, job, np.int32(sizes[-1]), sparse=sparse)
    linear = not (sparse or first.groups or is_complex(position.x))
    ahead, sigma, members = onward(first, setting, position), job.tol, None
    for (problem, *_), (following, *limits) in zip(tasks, [*tasks[1:], tasks[-1]], strict=True):
        given, carry = rounds.Given(problem, setting, ahead[0]), rounds.Carry(job, ahead[1], sigma)
        exchanging, ahead = linear, None
        while need := int(np.asarray(carry.position.need)):
            size = next((size for size in sizes if size >= need), sizes[-1])
            if members is None or members.indices.size < size:
                members = rounds.grow(problem, setting, members, position.x, size=size)
            if not exchanging:
                pair = carry, members._replace(tableau=None)
                (carry, members), ahead = rounds.one_round(given, pair), None
                continue
            members = members._replace(tableau=members.tableau or _tableau(members.gram))
            carry, members, ahead = _exchange_round(given, carry, members, following)
            if np.asarray(carry.position.idle) >= FAILURE:  # Newton's method takes over, afresh
                need = np.minimum(np.asarray(carry.position.need), np.int32(size))
                position = carry.position._replace(idle=zero, need=need)
                exchanging, carry = False, carry._replace(position=position)
        tell(carry.job.steps, carry.position.error)
        yield carry.job
        ahead = ahead or onward(following, setting, carry.position)
        job, sigma = Job(carry.job.point, zero, zero, running, *limits), carry.sigma


@program(size=SOLVER, donate=(2,))
def _exchange_round(
    given: rounds.Given, carry: rounds.Carry, members: Any, following: Problem
) -> tuple[rounds.Carry, Any, tuple[Ball, Position]]:
    """A round and `onward` as one program, since each part is about as short as a dispatch."""
    carry, members = rounds.one_round(given, (carry, members))
    return carry, members, onward(following, given.setting, carry.position)
