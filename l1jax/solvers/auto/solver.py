"""The default solver: the order in which its parts run."""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import norm, roundoff, run_if
from l1jax._pytree import select
from l1jax.operators import Dense, Operator, Sparse
from l1jax.problems import Problem
from l1jax.problems.certificate import judge
from l1jax.problems.fidelity import Ball
from l1jax.solvers.auto import halpern
from l1jax.solvers.auto.descent import Limits, Outcome, descend
from l1jax.solvers.auto.equilibration import Equilibration, equilibrate
from l1jax.solvers.auto.model import standard_model
from l1jax.solvers.auto.working_set import descend_on_sets, set_size
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.interior_point import InteriorPoint
from l1jax.solvers.interior_point.form import workspace_bytes
from l1jax.solvers.status import RUNNING, Status

# The memory that the interior-point finish may take: for a dense matrix, and for a sparse one,
# which is not to be densified when it is large.
DENSE_BYTES, SPARSE_BYTES = 2**30, 2**26
# From this many rows, first-order steps are tried before the interior-point method, for as many
# steps as there are rows: about a third of what that method costs.
MANY_ROWS = 512
MOST_DESCENT_STEPS = 1000
# The descent takes b to be exact to this many machine epsilons: a wide margin over real rounding.
ROUNDING = 64
# Halpern steps between certificates.
BLOCK = 20

_DESCENT, _DESCENT_AGAIN, _HALPERN_START, _HALPERN, _INTERIOR = range(5)


class _Work(NamedTuple):
    stage: Array
    halpern: tuple[halpern.Halpern, Equilibration] | None


class Auto(Solver):
    """The default solver, for every model. It has nothing to tune, and ignores the data's units.

    It first tries a fast descent that finds the support, polishes on it and proves the result
    with a dual vector, on a working set of columns if A is a large dense matrix. If that stops
    making progress, it falls back on a method with a convergence proof: `InteriorPoint` for an
    explicit matrix that fits in memory, and otherwise a restarted Halpern primal-dual method.

    One call of `step` runs a whole stage, and adds that stage's iterations to `steps`.
    """

    check_every = 1
    first_order = False
    self_checking = True
    _descent_only: ClassVar[bool] = False

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        x, y = starting_point(problem, x, y)
        idle = None
        if _uses_halpern(problem):
            shapes = jax.eval_shape(lambda: _start_equilibrated(problem, x, y)[0])
            idle = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        return State.start(x, y, work=_Work(jnp.int32(_DESCENT), idle))

    def step(self, problem: Problem, state: State) -> State:
        due = state.work.stage
        stages = [(due <= _DESCENT_AGAIN, _descent)]
        if _uses_halpern(problem) and not self._descent_only:
            starts = due == _HALPERN_START
            stages += [(starts, _halpern_start), (starts | (due == _HALPERN), _halpern)]
        if _is_factorable(problem) and not self._descent_only:
            stages.append((due == _INTERIOR, _interior))
        state = state._replace(halt=jnp.int32(RUNNING))
        for now, stage in stages:
            state = run_if(now, functools.partial(stage, problem), state)
        return state

    def _together(self) -> Solver:
        return _Descent()

    def _goes_alone(self, state: State) -> Array:
        return state.work.stage > _DESCENT_AGAIN


class _Descent(Auto):
    """Auto's first stage alone: the one whose products a batch can share."""

    _descent_only = True


def _explicit_bytes(A: Operator) -> int:
    if isinstance(A, Dense | Sparse):
        return DENSE_BYTES if isinstance(A, Dense) else SPARSE_BYTES
    return max(map(_explicit_bytes, A.parts()), default=0)


def _is_factorable(problem: Problem) -> bool:
    return workspace_bytes(problem) <= _explicit_bytes(problem.A)


def _uses_halpern(problem: Problem) -> bool:
    m, n = problem.A.shape
    rows = min(m, n) if isinstance(problem.fidelity, Ball) else m
    return not _is_factorable(problem) or rows >= MANY_ROWS


def _after(state: State, x: Array, y: Array, steps: Array, products: Array, halt: Array) -> State:
    return state._replace(
        x=x.astype(state.x.dtype),
        y=y,
        steps=state.steps + steps,
        products=state.products + products,
        halt=halt.astype(jnp.int32),
    )


def _claim(solved: Array) -> Array:
    return jnp.where(solved, Status.CONVERGED, RUNNING)


def _descent(problem: Problem, state: State) -> State:
    model, products = standard_model(problem)
    most = 100 + min(problem.A.shape) if _is_factorable(problem) else MOST_DESCENT_STEPS
    first_try, rounding = state.work.stage == _DESCENT, ROUNDING * roundoff(state.tol)
    noise = jnp.where(first_try, rounding, state.tol / 2)
    limits = Limits(state.tol, jnp.minimum(state.max_steps - state.steps, most), noise)
    x = model.lift(state.x)
    if model.nu is None and set_size(problem.A):
        first = descend_on_sets(model, x, limits)

        def on_all_columns(first: Outcome) -> Outcome:
            rest = descend(model, first.x, limits._replace(steps=limits.steps - first.steps))
            return rest._replace(
                steps=first.steps + rest.steps, products=first.products + rest.products
            )

        outcome = run_if(~first.solved & (first.steps < limits.steps), on_all_columns, first)
    else:
        outcome = descend(model, x, limits)
    found = model.restore(problem, outcome.x, outcome.y)
    sane = jnp.isfinite(norm(outcome.x) + norm(outcome.y))
    x, y = select(sane, found, (state.x, state.y))
    state = _after(state, x, y, outcome.steps, outcome.products + products, _claim(outcome.solved))
    following = jnp.int32(_HALPERN_START if _uses_halpern(problem) else _INTERIOR)
    if problem.fidelity.is_constraint and problem.A.row_frame:
        # b may carry noise above rounding but under tol, which a second try need not fit. Only
        # a well-conditioned A allows that.
        close = outcome.threshold * norm(outcome.y) < state.tol * norm(model.b)
        again = first_try & close & (state.tol / 2 > rounding)
        following = jnp.where(again, _DESCENT_AGAIN, following)
    return state._replace(work=state.work._replace(stage=following))


def _start_equilibrated(
    problem: Problem, x: Array, y: Array
) -> tuple[tuple[halpern.Halpern, Equilibration], int]:
    scales, spent = equilibrate(problem)
    work, products = halpern.start(scales.apply(problem), x / scales.columns, y / scales.rows)
    return (work, scales), spent + products


def _halpern_start(problem: Problem, state: State) -> State:
    """Keep the descent's x if it beats zero, and its y only as far as it is feasible."""
    residual = problem.b - problem.A @ state.x
    certificate = judge(problem, state.x, state.y, residual, problem.adjoint(state.y))
    x = jnp.where(norm(residual) <= norm(problem.b), state.x, 0)
    work, products = _start_equilibrated(problem, x, certificate.y)
    return state._replace(
        work=_Work(jnp.int32(_HALPERN), work), products=state.products + products + 2
    )


def _halpern(problem: Problem, state: State) -> State:
    steps = jnp.minimum(state.max_steps - state.steps, BLOCK)
    work, scales = state.work.halpern
    problem = scales.apply(problem)
    work = halpern.run(problem, work, steps)
    x, y, residual, g = halpern.answer(problem, work)
    certificate = judge(problem, x, y, residual, g)
    solved = certificate.error <= state.tol
    if problem.fidelity.is_constraint and not problem.A.row_frame:
        # With an ill-conditioned A, a small residual can be worth much of the objective.
        worth = norm(y) * problem.fidelity.violation(residual)
        solved &= worth <= state.tol * certificate.primal + (certificate.primal == 0) * worth
    stage = jnp.int32(_HALPERN)
    if _is_factorable(problem):
        stage = jnp.where(work.steps >= problem.A.shape[0], _INTERIOR, stage)
    state = _after(state, scales.columns * x, scales.rows * y, steps, 2 * steps, _claim(solved))
    return state._replace(work=_Work(stage, (work, scales)))


def _interior(problem: Problem, state: State) -> State:
    solver = InteriorPoint()
    first = solver.init(problem, state.x, state.y)._replace(tol=state.tol)
    last = lax.while_loop(
        lambda s: (s.halt == RUNNING) & (s.steps < state.max_steps - state.steps),
        lambda s: solver.step(problem, s._replace(fixed=first.fixed))._replace(fixed=None),
        first._replace(fixed=None),
    )
    halt = jnp.where(last.halt == Status.CONVERGED, Status.STALLED, last.halt)  # nothing follows
    return _after(state, last.x, last.y, last.steps, last.products, halt)
