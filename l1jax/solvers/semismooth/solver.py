"""The iteration as a solver: the dependable one for terms that no interior point here can take."""

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import roundoff
from l1jax.problems import Problem
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.semismooth import iteration
from l1jax.solvers.semismooth.system import is_factored, may_be_factored
from l1jax.solvers.status import RUNNING, Status


class SemismoothNewton(Solver):
    """Newton steps on the augmented Lagrangian, for any penalty and fidelity.

    It halts when its backward error is rounding. `products` leaves out its linear solves.
    """

    options = ("groups", "analysis")
    check_every = 5
    first_order = False

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        x, y = starting_point(problem, x, y)
        y = jnp.where(jnp.any(y != 0), y, problem.fidelity.gradient(problem.b - problem.A @ x))
        search, units = iteration.begin(problem, x, y, jnp.zeros((), y.real.dtype))
        return State.start(x, y, work=search, fixed={"units": units}, products=3)

    def step(self, problem: Problem, state: State) -> State:
        search = iteration.advance(problem, state.fixed["units"], roundoff(state.tol), state.work)
        halt = jnp.where(search.error > 1, RUNNING, Status.STALLED)
        return state.advance(search.point.x, search.point.y, work=search, products=5, halt=halt)

    def workspace(self, problem: Problem) -> int:
        m, n = problem.A.shape
        dense = is_factored(problem) and getattr(problem, "structure", None) is None
        dense |= may_be_factored(problem)
        return (40 * (m + n) + 4 * n * (m + n) * dense) * problem.b.dtype.itemsize
