"""The working set method, for one problem and along a path."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._compile.flow import to_host
from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, norm
from l1jax._pytree import static
from l1jax.operators import Sparse
from l1jax.problems import Problem
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.exchange.tableau import Tableau
from l1jax.solvers.standard_form import Model
from l1jax.solvers.status import RUNNING, Status
from l1jax.solvers.working_set import ladder
from l1jax.solvers.working_set.position import FAILURE, Position, Setting, first_position, onward
from l1jax.solvers.working_set.rounds import AnySet, grow, one_round
from l1jax.solvers.working_set.sparse import Catalogue


class _Work(NamedTuple):
    position: Position
    members: Any
    sigma: Array  # where Newton's method left off


class WorkingSet(Solver):
    """Rounds of: choose columns, solve a lasso on them, and test the result against all of A.

    Every model's solution is a lasso's for some λ, or for basis pursuit the limit as λ → 0. λ comes
    down from above, no faster than the set can take in the columns that it calls for. Rounds are
    solved loosely until few columns are missing. One `step` is a round, and adds its inner
    iterations to `steps`.

    Attributes:
        sizes: the places that the set may have. With several it grows, which only an eager step
            can do. It stalls when it outgrows the last.
        largest: the places that it or a solver after it may have.
        sparse: whether the columns of a sparse matrix stay sparse.
    """

    sizes: tuple[int, ...] = static()
    largest: int = static()
    sparse: bool = static(default=False)

    first_order = False
    self_checking = True
    staged = True

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        (model, scaling), (start, dual) = Model.of(problem), starting_point(problem, x, y)
        residual = problem.b if x is None else problem.b - problem.A @ start
        dual = problem.fidelity.gradient(residual) if y is None else dual
        images, (lifted, r) = (residual, problem.adjoint(dual)), model.lift(start, residual)
        along = y is None and model.nu is None and not model.units.rows.ndim  # y is along r
        g = images[1] * divide(norm(r), norm(dual)) if along else model.adjoint(r)
        A = problem.A
        catalogue = Catalogue.of(A) if self.sparse and isinstance(A, Sparse) else None
        setting = Setting(
            model.units, catalogue, jnp.int32(self.sizes[-1]), jnp.int32(self.largest)
        )
        position = first_position(model, setting, lifted, r, g, images)
        members = grow(problem, setting, None, lifted, size=self.sizes[0])
        state = State.start(
            start,
            dual,
            work=_Work(position, members, jnp.zeros_like(position.level)),
            fixed={"setting": setting},
            products=scaling + 2 + (x is not None) - along,
        )
        halt = jnp.where(position.need > 0, RUNNING, Status.STALLED)
        return state._replace(halt=halt.astype(jnp.int32))

    def step(self, problem: Problem, state: State) -> State:
        return self.round(problem, self.with_room(problem, state))

    def images(self, state: State) -> tuple[Array, Array]:
        return state.work.position.images

    def workspace(self, problem: Problem) -> int:
        if self.sparse:
            return super().workspace(problem) + 32 * self.sizes[-1] * problem.b.dtype.itemsize
        return super().workspace(problem) + ladder.workspace(problem, self.sizes[-1])

    def with_room(self, problem: Problem, state: State) -> State:
        """The state with as many places as the next round wants."""
        position, members, _ = state.work
        if len(self.sizes) == 1:
            return state
        need = np.asarray(position.need)
        size = next((size for size in self.sizes if size >= need), self.sizes[-1])
        if size <= members.indices.size:
            return state
        members = grow(problem, state.fixed["setting"], members, position.x, size=size)
        return with_members(state, members)

    def round(self, problem: Problem, state: State) -> State:
        """A step on the set as it is."""
        bare = state._replace(work=None, fixed=None)
        setting = state.fixed["setting"]
        new, position, members, sigma = one_round(problem, setting, bare, *state.work)
        return new._replace(work=_Work(position, members, sigma), fixed=state.fixed)


class WorkingSetPath(WorkingSet):
    """For a row of problems that differ in lam or epsilon, which share one set.

    Where the solution is piecewise linear, a `Tableau` passes from each to the next too, and
    exchanges take the place of the other steps.
    """

    def onward(self, problem: Problem, state: State) -> State:
        """The state for the next problem."""
        position = onward(problem, state.fixed["setting"], state.work.position)
        work = state.work._replace(position=position)
        return State.start(state.x, state.y, work=work, fixed=state.fixed)

    def with_tableau(self, problem: Problem, state: State) -> State:
        """The state for the start of a problem, with a tableau if it can have one."""
        members, is_real = state.work.members, problem.x_dtype.kind != "c"
        linear = is_real and problem._is_plain and not (self.sparse or problem.groups)
        if linear and members.tableau is None:
            return with_members(state, members._replace(tableau=_tableau(members.gram)))
        return state

    def has_ended(self, state: State) -> Array:
        """Whether this problem gets no further round."""
        return (to_host(state.halt) != RUNNING) | (to_host(state.steps) >= to_host(state.max_steps))

    def is_spoilt(self, state: State) -> Array:
        """Whether rounding has spoilt the tableau."""
        return to_host(state.work.position.idle) >= FAILURE

    def can_go_on(self, state: State) -> Array:
        """Whether the next round can take this set and its tableau."""
        size = state.work.members.indices.size
        fits = (state.work.position.need <= size) | (size >= self.sizes[-1])
        return fits & ~self.is_spoilt(state)

    def unless_spoilt(self, state: State) -> State:
        """The state without a tableau that is spoilt, which is no reason for a larger set."""
        if not self.is_spoilt(state):
            return state
        position, members, sigma = state.work
        position = position._replace(need=np.int32(1), idle=np.int32(0))
        return state._replace(work=_Work(position, members._replace(tableau=None), sigma))


def with_members(state: State, members: AnySet | None) -> State:
    """The state with another set. A compiled function that only passed one on would copy it."""
    return state._replace(work=state.work._replace(members=members))


_tableau = program(Tableau.of)
