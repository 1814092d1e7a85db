"""The working set method, for one problem and along a path."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._compile.executor import known
from l1jax._linalg.arithmetic import divide, norm, run_if
from l1jax._pytree import static
from l1jax.operators import Sparse
from l1jax.problems import Problem
from l1jax.solvers.base import Growing, State, starting_point
from l1jax.solvers.exchange.tableau import Tableau
from l1jax.solvers.standard_form import Model
from l1jax.solvers.status import RUNNING, Status
from l1jax.solvers.working_set import ladder
from l1jax.solvers.working_set.position import FAILURE, Position, Setting, first_position, onward
from l1jax.solvers.working_set.rounds import grow, one_round
from l1jax.solvers.working_set.sparse import Catalogue


class _Work(NamedTuple):
    position: Position
    members: Any
    sigma: Array  # where Newton's method left off


class WorkingSet(Growing):
    """Rounds of: choose columns, solve a lasso on them, and test the result against all of A.

    Every model's solution is a lasso's for some λ, or for basis pursuit the limit as λ → 0. λ comes
    down from above, no faster than the set can take in the columns that it calls for. Rounds are
    solved loosely until few columns are missing. One `step` is a round, and adds its inner
    iterations to `steps`.

    Attributes:
        sizes: the slots that the set may have. It stalls when it outgrows the last.
        largest: the slots that it or a solver after it may have.
        sparse: whether the columns of a sparse matrix stay sparse.
    """

    sizes: tuple[int, ...] = static()
    largest: int = static()
    sparse: bool = static(default=False)

    first_order = False
    self_checking = True
    check_every = 1
    _stops_at_tol = True

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        (model, scaling), (start, dual) = Model.of(problem), starting_point(problem, x, y)
        residual = problem.b if x is None else problem.b - problem.A @ start
        dual = problem.fidelity.gradient(residual) if y is None else dual
        cached, (lifted, r) = (residual, problem.adjoint(dual)), model.lift(start, residual)
        along = y is None and model.nu is None and not model.units.rows.ndim  # y is along r
        g = cached[1] * divide(norm(r), norm(dual)) if along else model.adjoint(r)
        A = problem.A
        catalogue = Catalogue.of(A) if self.sparse and isinstance(A, Sparse) else None
        setting = Setting(
            model.units, catalogue, jnp.int32(self.sizes[-1]), jnp.int32(self.largest)
        )
        position = first_position(model, setting, lifted, r, g, cached)
        members = grow(problem, setting, None, lifted, size=self.sizes[0])
        state = State.start(
            start,
            dual,
            work=_Work(position, members, jnp.zeros_like(position.threshold)),
            fixed={"setting": setting},
            products=scaling + 2 + (x is not None) - along,
        )
        halt = jnp.where(position.need > 0, RUNNING, Status.STALLED)
        return state._replace(halt=halt.astype(jnp.int32))

    def step(self, problem: Problem, state: State) -> State:
        bare = state._replace(work=None, fixed=None)
        setting = state.fixed["setting"]
        new, position, members, sigma = one_round(problem, setting, bare, *state.work)
        return new._replace(work=_Work(position, members, sigma), fixed=state.fixed)

    def images(self, state: State) -> tuple[Array, Array]:
        return state.work.position.cached

    def workspace(self, problem: Problem) -> int:
        if self.sparse:
            return super().workspace(problem) + 32 * self.sizes[-1] * problem.b.dtype.itemsize
        return super().workspace(problem) + ladder.workspace(problem, self.sizes[-1])

    def fits(self, state: State) -> Array:
        position, members, _ = state.work
        return (known(position.need) <= members.indices.size) | self.is_largest(state)

    def is_largest(self, state: State) -> bool:
        return state.work.members.indices.size == self.sizes[-1]

    def grown(self, problem: Problem, state: State) -> State:
        position, members, _ = state.work
        size = self.sizes[self.sizes.index(members.indices.size) + 1]
        members = grow(problem, state.fixed["setting"], members, position.x, size=size)
        return state._replace(work=state.work._replace(members=members))


class WorkingSetPath(WorkingSet):
    """For a row of problems that differ in lam or epsilon, which share one set.

    Where the solution is piecewise linear, a `Tableau` passes from each to the next too, and
    exchanges take the place of the other steps. If rounding spoils it, that problem is left to the
    next solver, and the tableau is built anew.
    """

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        state = super().init(problem, x, y)
        members, is_real = state.work.members, problem.x_dtype.kind != "c"
        if is_real and problem._is_plain and not (self.sparse or problem.groups):
            members = members._replace(tableau=Tableau.of(members.gram))
        return self.retarget(problem, state._replace(work=state.work._replace(members=members)))

    def step(self, problem: Problem, state: State) -> State:
        state = super().step(problem, state)
        position, members, _ = state.work
        if members.tableau is None:
            return state
        spoilt = (position.idle >= FAILURE) & (state.halt != Status.CONVERGED)
        tableau = run_if(spoilt, lambda _: Tableau.of(members.gram), members.tableau)
        work = state.work._replace(members=members._replace(tableau=tableau))
        halt = jnp.where(spoilt, Status.STALLED, state.halt).astype(jnp.int32)
        return state._replace(work=work, halt=halt)

    def retarget(self, problem: Problem, state: State) -> State:
        """The first state for the next problem."""
        position = onward(problem, state.fixed["setting"], state.work.position)
        work = state.work._replace(position=position)
        return State.start(state.x, state.y, work=work, fixed=state.fixed)
