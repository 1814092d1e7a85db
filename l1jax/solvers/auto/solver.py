"""The default solver: runs its stages in turn."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._flow import enter, seen, when
from l1jax.problems import Problem
from l1jax.solvers.auto import descent, pivots, pursuit, stages
from l1jax.solvers.auto.point import Job, Point
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.status import PASSED_ON, RUNNING, Status

# The last stage starts afresh this often from a point that it wrongly took for the answer.
RETRIES = 3


class _Work(NamedTuple):
    stage: Array
    residual: Array
    g: Array


class Auto(Solver):
    """The default solver, for every model. It has nothing to tune, and ignores the data's units.

    For a matrix it takes Newton steps on a working set of columns. For an operator it tries a fast
    descent that finds the support, polishes on it and proves the result with a dual vector. If
    those stop making progress, it falls back on a method with a convergence proof.

    One call of `step` runs a whole stage, and adds that stage's iterations to `steps`.
    """

    options = ("groups", "analysis")
    check_every = 1
    first_order = False
    self_checking = True
    staged = True

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        start, dual = starting_point(problem, x, y)
        residual = problem.b if x is None else problem.b - problem.A @ start
        if y is None:  # the residual's own y certifies every problem whose answer is x = 0
            dual = problem.fidelity.gradient(residual)
        work = _Work(jnp.int32(0), residual, problem.adjoint(dual))
        return State.start(start, dual, work=work, products=1 if x is None else 2)

    def step(self, problem: Problem, state: State) -> State:
        point = Point(state.x, state.y, *self.images(state))
        job = Job(point, state.steps, state.products, np.int32(RUNNING), state.tol, state.max_steps)
        due = seen(state.work.stage)
        (x, y, *images), steps, products, halt, *_ = self._run(problem, job, due)
        work = _Work(due + np.int32(1), *images)
        return state._replace(x=x, y=y, work=work, steps=steps, products=products, halt=halt)

    def images(self, state: State) -> tuple[Array, Array]:
        return state.work.residual, state.work.g

    def opening(self) -> tuple[Solver, Solver] | None:
        return (_First(), _Sequel()) if type(self) is Auto else None

    def side_by_side(self, problem: Problem) -> Solver | None:
        return _Shared() if type(self) is Auto else None

    def workspace(self, problem: Problem) -> int:
        return max(stage.workspace(problem) for stage in stages.plan(problem))

    def shortcut(self, problem: Problem) -> Callable[..., tuple[Array, Array, Array]] | None:
        if type(self) is not Auto:
            return None
        if pivots.suits(problem):
            return pivots.follow_paths
        return pursuit.pursue if pursuit.suits(problem) else None

    def _run(self, problem: Problem, job: Job, due: Array) -> Job:
        """Run the stage that is due. The last one stays due."""
        *earlier, last = stages.plan(problem)
        for index, stage in enumerate(earlier):
            job = when(due == index, functools.partial(_enter, stage, problem), job)
        job = when(due >= len(earlier), functools.partial(_enter, last, problem), job)
        spent = (due >= len(earlier) + RETRIES) & (seen(job.steps) < seen(job.max_steps))
        return when(spent, lambda job: job._replace(halt=np.int32(Status.STALLED)), job)


class _Sequel(Auto):
    """All stages but the first."""

    def _run(self, problem: Problem, job: Job, due: Array) -> Job:
        return super()._run(problem, job, due + 1)


class _First(Auto):
    """The first stage alone."""

    def _run(self, problem: Problem, job: Job, due: Array) -> Job:
        job = self._stage(problem, job)
        failed = ((job.halt == RUNNING) | (due > 0)) & (job.budget > 0)
        return job._replace(halt=jnp.where(failed, PASSED_ON, job.halt))

    def _stage(self, problem: Problem, job: Job) -> Job:
        return stages.plan(problem)[0].run(problem, job)


class _Shared(_First):
    """The stage whose products a batch can share, alone."""

    def workspace(self, problem: Problem) -> int:
        return descent.workspace(problem)

    def _stage(self, problem: Problem, job: Job) -> Job:
        return stages.shared_stage(problem)(problem, job)


def _enter(stage: stages.Stage, problem: Problem, job: Job) -> Job:
    enter(stage.name)
    return stage.run(problem, job)
