"""The interior-point method as a stage."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from l1jax._flow import in_pieces, pulse
from l1jax._programs import COMPOSITE, SOLVER, program
from l1jax.problems import Problem
from l1jax.solvers.auto.point import Job, Point
from l1jax.solvers.base import State
from l1jax.solvers.interior_point import InteriorPoint
from l1jax.solvers.status import RUNNING, Status


def iterate_interior(problem: Problem, job: Job) -> Job:
    """`InteriorPoint`, after which there is nothing left to try."""
    state, fixed = _start_interior(problem, job)
    state = in_pieces(_advance_interior, (problem, fixed), state)
    return _conclude_interior(problem, job, state)


@program(size=SOLVER)
def _start_interior(problem: Problem, job: Job) -> tuple[State, Any]:
    state = InteriorPoint().init(problem, job.point.x, job.point.y)
    return state._replace(fixed=None, tol=job.tol, max_steps=job.budget), state.fixed


@program(size=COMPOSITE // 2)
def _advance_interior(
    given: tuple[Problem, Any], state: State, allowance: Array
) -> tuple[State, Array]:
    (problem, fixed), start = given, state.steps

    def going(state: State) -> Array:
        return (state.halt == RUNNING) & (state.steps < state.max_steps)

    def step(state: State) -> State:
        return InteriorPoint().step(problem, state._replace(fixed=fixed))._replace(fixed=None)

    state = lax.while_loop(lambda s: going(s) & (s.steps - start < allowance), step, state)
    return state, pulse(going(state), state.steps, state.work.error)


@program
def _conclude_interior(problem: Problem, job: Job, state: State) -> Job:
    halt = jnp.where(state.halt == Status.CONVERGED, Status.STALLED, state.halt)
    return job.after(Point.of(problem, state.x, state.y), state.steps, state.products + 2, halt)
