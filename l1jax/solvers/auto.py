"""The default solver: a list of solvers, each of which takes over what the last one left."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import roundoff
from l1jax.operators.entries import is_explicit
from l1jax.problems import Problem
from l1jax.problems.certifier import Certifier
from l1jax.problems.repair import is_small
from l1jax.problems.stacked import Stacked
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.exchange.solver import Exchange
from l1jax.solvers.fista import FISTA
from l1jax.solvers.interior_point import AnalysisInteriorPoint, InteriorPoint
from l1jax.solvers.primal_dual import PrimalDual
from l1jax.solvers.proximal_cg import ProximalCG, WhitenedCG
from l1jax.solvers.refit import Refit
from l1jax.solvers.semismooth.solver import SemismoothNewton
from l1jax.solvers.splitting import RoughSplitting, Splitting
from l1jax.solvers.stage import Call, Limit, Stage
from l1jax.solvers.status import RUNNING
from l1jax.solvers.traits import AnalysisTraits, Traits, is_ours, takes_columns, wider
from l1jax.solvers.working_set import WorkingSet, WorkingSetPath, ladder

Table = list[tuple[bool, Stage]]  # when each solver applies, and how long it may try


class Auto(Solver):
    """The default solver, for every model. It has nothing to tune, and ignores the data's units.

    It tries fast methods first: proximal conjugate gradients, or for a large matrix Newton steps on
    a working set of columns. If those stop making progress, methods with a convergence proof take
    over from the best point so far. The last of them works in double precision.

    For a loop of your own, one call of `step` runs that last method to its end, and adds its
    iterations to `steps`.
    """

    options = ("groups", "analysis")
    check_every = 1
    first_order = False
    self_checking = True

    def list_stages(self, problem: Problem, call: Call) -> list[Stage]:
        if (type(self).init, type(self).step) != (Auto.init, Auto.step):  # a subclass has its own
            return super().list_stages(problem, call)
        return _listed(problem, call)

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        start, dual = starting_point(problem, x, y)
        if y is None:
            dual = problem.fidelity.gradient(problem.b - problem.A @ start)
        return State.start(start, dual, products=int(y is None))

    def step(self, problem: Problem, state: State) -> State:
        solver = _listed(problem, Call(double=False))[-1].solver
        certifier = Certifier.of(problem)[0]

        def going(inner: State) -> Array:
            r_and_g = problem.b - problem.A @ inner.x, problem.adjoint(inner.y)
            error = certifier.estimate(problem, inner.x, inner.y, *r_and_g, state.tol).error
            unsolved = solver.self_checking | ~(error <= state.tol / 2)
            return unsolved & (inner.halt == RUNNING) & (inner.steps < inner.max_steps)

        inner = solver.init(problem, state.x, state.y)
        inner = inner._replace(tol=state.tol, max_steps=state.max_steps - state.steps)
        inner = lax.while_loop(going, lambda inner: solver.step(problem, inner), inner)
        halt = jnp.where(inner.steps < inner.max_steps, jnp.maximum(inner.halt, 0), state.halt)
        new = state.advance(inner.x, inner.y, products=inner.products, halt=halt)
        return new._replace(steps=state.steps + inner.steps)

    def workspace(self, problem: Problem) -> int:
        return max(stage.solver.workspace(problem) for stage in _listed(problem, Call()))


def _listed(problem: Problem, call: Call) -> list[Stage]:
    table: Any = _table if problem._is_plain else _penalty_table
    table = _analysis_table if isinstance(problem, Stacked) else table
    return [stage for applies, stage in table(problem, call) if applies]


def _analysis_table(problem: Stacked, call: Call) -> Table:
    it, double = AnalysisTraits(problem, call), wider(problem, call)
    return [
        (it.rough, Stage(RoughSplitting(it.direct), Limit(250), precision=it.rough_precision)),
        (it.steps_first > 0, Stage(Splitting(), Limit(it.steps_first, share=0.8))),
        (it.factorable and it.conic, _interior(double)),
        (it.factorable and not it.conic, _newton(double)),
        (not it.factorable and not it.straight_to_double, Stage(Splitting())),
        (not it.factorable and double is not None, Stage(Splitting(), precision=double)),
        (it.may_be_infeasible, Stage(Splitting(), Limit(1000), warm=False)),
    ]


def _table(problem: Problem, call: Call) -> Table:
    """That without `analysis`."""
    m, eps, double = problem.A.shape[0], roundoff(problem.b), wider(problem, call)
    it, rounding = Traits(problem, call), eps if double else 0.0
    # As many steps as rows cost about a third of what the interior point does.
    briefly = Limit(m if it.factorable else None, support=it.largest_support)
    # Neighbouring columns of a fine grid are too nearly parallel for single precision.
    refit = Stage(Refit(), precision=double if it.explicit else None)
    interior = Stage(InteriorPoint(rounding=rounding), Limit(100), warm=False, precision=double)
    others = not it.factorable and not it.small_with_groups
    first = [
        *_path(call.path and is_explicit(problem.A) and problem.fidelity.slack is None, it),
        (it.refit is True, refit),
        (it.piecewise_linear, Stage(Exchange(eps), Limit(6 * m), precision=it.path_precision)),
    ]
    if it.piecewise_linear and it.factorable and not call.on_demand:
        return [*first, (True, interior)]  # exchanges leave too few trials to compile more for
    return [
        *first,
        (it.products_first, Stage(ProximalCG(), Limit(1000))),
        (it.refit is None, refit),
        *_working_sets(it.large_sparse, it, sparse=True),
        (it.expensive_to_factor and it.smooth, Stage(FISTA(restart=True), briefly)),
        (it.expensive_to_factor and not it.smooth, Stage(PrimalDual(), briefly)),
        *_working_sets(it.has_columns, it, sparse=False),
        (it.can_be_whitened, Stage(WhitenedCG(), Limit(1000), warm=False)),
        (it.factorable, interior),
        (it.small_with_groups, _interior(double)),
        (others, Stage(PrimalDual())),
        (others and double is not None, Stage(PrimalDual(), precision=double)),
    ]


def _penalty_table(problem: Problem, call: Call) -> Table:
    """That with bounds or another penalty, of which most solvers know too little."""
    it, smooth = Traits(problem, call), problem.fidelity.is_smooth
    small = is_small(problem)
    columns, interior = takes_columns(problem), is_ours(problem) and small
    briefly, double = Limit(200 if columns else None, patience=200), wider(problem, call)
    return [
        *_path(call.path and columns, it),
        (smooth and (it.products_first or not columns), Stage(FISTA(restart=True), briefly)),
        *_working_sets(columns and it.large_sparse, it, sparse=True),
        *_working_sets(columns, it, sparse=False),
        (True, Stage(PrimalDual(), Limit(2000, share=0.8) if small else Limit())),
        (interior, _interior(double)),
        (small and not interior, _newton(double)),
        (not small and double is not None, Stage(PrimalDual(), precision=double)),
    ]


def _interior(precision: Any) -> Stage:
    return Stage(AnalysisInteriorPoint(), Limit(80), warm=False, precision=precision)


def _newton(precision: Any) -> Stage:
    return Stage(SemismoothNewton(), Limit(1000), precision=precision)


def _sizes(it: Traits, sparse: bool) -> tuple[int, ...]:
    sizes = ladder.sparse_sizes(it.problem) if sparse else ladder.sizes(it.problem, it.lazy)
    if it.lazy:
        return sizes
    finer = it.grows and not sparse
    return ladder.thinned(sizes, ladder.GROWING_RATIO if finer else ladder.FIXED_RATIO)


def _path(applies: bool, it: Traits) -> Iterator[tuple[bool, Stage]]:
    """The row for a set that is carried from point to point."""
    if applies:
        sizes = _sizes(it, it.large_sparse)
        yield True, Stage(WorkingSetPath(sizes, sizes[-1], it.large_sparse))


def _working_sets(applies: bool, it: Traits, sparse: bool) -> Iterator[tuple[bool, Stage]]:
    """The rows for one set that grows, or else for a few of fixed sizes."""
    if not applies:
        return
    sizes = _sizes(it, sparse)
    # An unfinished x of a linear program solves no lasso, so it shows no λ to go on from.
    warm = not (it.linear and it.products_first)
    for index, own in enumerate([sizes] if it.grows else [(n,) for n in sizes]):
        yield True, Stage(WorkingSet(own, sizes[-1], sparse), warm=warm or index > 0)
