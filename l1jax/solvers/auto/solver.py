"""The default solver: runs its stages in turn."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._flow import enter, seen, when
from l1jax.problems import Problem
from l1jax.solvers.auto import stages
from l1jax.solvers.auto.point import Job, Point
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.status import RUNNING, Status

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
        def run(stage: stages.Stage, job: Job) -> Job:
            enter(stage.name)
            return stage.run(problem, job)

        point = Point(state.x, state.y, *self.images(state))
        job = Job(point, state.steps, state.products, np.int32(RUNNING), state.tol, state.max_steps)
        due, (*earlier, last) = seen(state.work.stage), self._plan(problem)
        for index, stage in enumerate(earlier):
            job = when(due == index, functools.partial(run, stage), job)
        job = when(due >= len(earlier), functools.partial(run, last), job)
        spent = (due >= len(earlier) + self._retries) & (seen(job.steps) < seen(job.max_steps))
        job = when(spent, lambda job: job._replace(halt=np.int32(Status.STALLED)), job)
        (x, y, *images), steps, products, halt, *_ = job
        work = _Work(due + np.int32(1), *images)
        return state._replace(x=x, y=y, work=work, steps=steps, products=products, halt=halt)

    def images(self, state: State) -> tuple[Array, Array]:
        return state.work.residual, state.work.g

    def side_by_side(self, problem: Problem) -> Solver:
        return _Descent()

    _retries = RETRIES

    def _plan(self, problem: Problem) -> list[stages.Stage]:
        return stages.plan(problem)


class _Descent(Auto):
    """Auto's descent alone: the stage whose products a batch can share."""

    _retries = 0

    def _plan(self, problem: Problem) -> list[stages.Stage]:
        return [stages.DESCENT]
