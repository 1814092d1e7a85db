"""The working set method, for one problem and along a path."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._compile.programs import SOLVER, program
from l1jax._linalg.arithmetic import divide, is_complex, norm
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
        return self._round(one_round, problem, state, self._with_room(problem, state))

    def images(self, state: State) -> tuple[Array, Array]:
        return state.work.position.images

    def workspace(self, problem: Problem) -> int:
        if self.sparse:
            return super().workspace(problem) + 32 * self.sizes[-1] * problem.b.dtype.itemsize
        return super().workspace(problem) + ladder.workspace(problem, self.sizes[-1])

    def _with_room(self, problem: Problem, state: State) -> AnySet:
        position, members, _ = state.work
        if len(self.sizes) == 1:
            return members
        need = np.asarray(position.need)
        size = next((size for size in self.sizes if size >= need), self.sizes[-1])
        if size <= members.indices.size:
            return members
        return grow(problem, state.fixed["setting"], members, position.x, size=size)

    def _round(self, method: Any, problem: Problem, state: State, members: AnySet) -> State:
        (position, _, sigma), bare = state.work, state._replace(work=None, fixed=None)
        new, *work = method(problem, state.fixed["setting"], bare, position, members, sigma)
        return new._replace(work=_Work(*work), fixed=state.fixed)


class WorkingSetPath(WorkingSet):
    """For a row of problems that differ in lam or epsilon, which share one set.

    Where the solution is piecewise linear, a `Tableau` passes from each to the next too, and
    exchanges take the place of the other steps. Its steps are eager.
    """

    def onward(self, problem: Problem, state: State) -> State:
        """The state for the next problem."""
        position = onward(problem, state.fixed["setting"], state.work.position)
        work = state.work._replace(position=position)
        return State.start(state.x, state.y, work=work, fixed=state.fixed)

    def without_members(self, state: State) -> tuple[State, AnySet]:
        """The state apart from its large arrays, which a compiled function would copy."""
        return state._replace(work=state.work._replace(members=None)), state.work.members

    def with_members(self, problem: Problem, state: State, members: AnySet) -> State:
        """The inverse of `without_members`, for the start of a problem."""
        linear = not (self.sparse or problem.groups or is_complex(state.work.position.x))
        if linear and problem._is_plain and members.tableau is None:
            members = members._replace(tableau=_tableau(members.gram))
        return state._replace(work=state.work._replace(members=members))

    def step(self, problem: Problem, state: State) -> State:
        members = self._with_room(problem, state)
        if members.tableau is None:
            return self._round(one_round, problem, state, members)
        state = self._round(_exchange_round, problem, state, members)
        position, members, sigma = state.work
        if np.asarray(position.idle) < FAILURE:
            return state
        # Rounding has spoilt the tableau, which is no reason for a larger set.
        position = position._replace(need=np.int32(1), idle=np.int32(0))
        return state._replace(work=_Work(position, members._replace(tableau=None), sigma))


_tableau = program(Tableau.of)
# As one program, since each part is about as short as a dispatch.
_exchange_round = program(one_round, size=SOLVER, donate=(4,))
