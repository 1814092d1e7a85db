"""Solves a row of problems that differ in lam or epsilon, on one working set.

The columns and their Gram matrix pass from each problem to the next. So does a `Tableau`, where
the solution is piecewise linear. The host drives it, since the set changes its size on the way.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from l1jax._flow import tell
from l1jax._numerics import is_complex
from l1jax._programs import SOLVER, program
from l1jax.problems import Problem
from l1jax.problems.fidelity import Ball
from l1jax.solvers.auto.point import Job, zero_point
from l1jax.solvers.auto.sets import ladder
from l1jax.solvers.auto.sets.position import FAILURE, Position, onward, start
from l1jax.solvers.auto.sets.rounds import Carry, Given, grow, one_round
from l1jax.solvers.auto.sets.tableau import Tableau
from l1jax.solvers.status import RUNNING

Task = tuple[Problem, Any, Any]  # with its tol and max_steps
Start = tuple[Ball, Position]  # as `onward` gives it

_tableau = program(Tableau.of)


def solve_in_turn(tasks: Sequence[Task], sparse: bool) -> Iterator[Job]:
    """Each task's job, done as far as the rounds can. The first starts at x = 0."""
    first, *limits = tasks[0]
    sizes = ladder.sparse_sizes(first) if sparse else ladder.sizes(first)
    zero, running = np.int32(0), np.int32(RUNNING)
    job = Job(zero_point(first), zero, np.int32(1), running, *limits)
    job, setting, _, position = start(first, job, np.int32(sizes[-1]), sparse=sparse)
    kept = _KeptSet(sizes, linear=not (sparse or first.groups or is_complex(position.x)))
    (fidelity, position), sigma = onward(first, setting, position), job.tol
    for (problem, *_), (following, *limits) in zip(tasks, [*tasks[1:], tasks[-1]], strict=True):
        given, carry = Given(problem, setting, fidelity), Carry(job, position, sigma)
        (job, ended, sigma), (fidelity, position) = kept.finish(given, carry, following)
        tell(job.steps, ended.error)
        yield job
        job = Job(job.point, zero, zero, running, *limits)


@dataclasses.dataclass
class _KeptSet:
    """The working set, from one problem to the next."""

    sizes: tuple[int, ...]
    linear: bool  # whether a tableau can follow the solution
    members: Any = None

    def finish(self, given: Given, carry: Carry, following: Problem) -> tuple[Carry, Start]:
        """All the rounds on one problem, and where the `following` one starts."""
        ahead = None
        while self.linear and self._make_room(given, carry.position):
            tableau = self.members.tableau or _tableau(self.members.gram)
            members = self.members._replace(tableau=tableau)
            carry, self.members, ahead = _exchange_round(given, carry, members, following)
            if np.asarray(carry.position.idle) >= FAILURE:  # that is no reason for a larger set
                fresh: Any = {"need": np.sign(np.asarray(carry.position.need)), "idle": np.int32(0)}
                carry = carry._replace(position=carry.position._replace(**fresh))
                break
        while self._make_room(given, carry.position):  # by descent and by Newton's method
            members, ahead = self.members._replace(tableau=None), None
            carry, self.members = one_round(given, (carry, members))
        return carry, ahead or onward(following, given.setting, carry.position)

    def _make_room(self, given: Given, position: Position) -> bool:
        """Grow the set for the next round, and say whether there is one."""
        need = int(np.asarray(position.need))
        size = next((size for size in self.sizes if size >= need), self.sizes[-1])
        if need and (self.members is None or self.members.indices.size < size):
            self.members = grow(given.problem, given.setting, self.members, position.x, size=size)
        return need > 0


@program(size=SOLVER, donate=(2,))
def _exchange_round(
    given: Given, carry: Carry, members: Any, following: Problem
) -> tuple[Carry, Any, Start]:
    """A round and `onward` as one program, since each part is about as short as a dispatch."""
    carry, members = one_round(given, (carry, members))
    return carry, members, onward(following, given.setting, carry.position)
