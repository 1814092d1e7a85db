"""The default solver: a list of solvers, each of which takes over what the last one left."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import roundoff
from l1jax.operators.entries import is_explicit
from l1jax.problems import Problem
from l1jax.problems.repair import is_small
from l1jax.problems.stacked import Stacked
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.exchange.solver import Exchange
from l1jax.solvers.fista import FISTA
from l1jax.solvers.interior_point import AnalysisInteriorPoint, InteriorPoint
from l1jax.solvers.primal_dual import PrimalDual
from l1jax.solvers.proximal_cg import ProximalCG, WhitenedCG
from l1jax.solvers.refit import Refit
from l1jax.solvers.splitting import RoughSplitting, Splitting
from l1jax.solvers.stage import Limit, Stage
from l1jax.solvers.status import Status
from l1jax.solvers.traits import AnalysisTraits, Call, Traits, is_ours, takes_columns
from l1jax.solvers.working_set import WorkingSet, WorkingSetPath, ladder

_INTERIOR = Stage(AnalysisInteriorPoint(), Limit(80, claim=False), warm=False)


def stages(problem: Problem, call: Call) -> list[Stage]:
    """The solvers for this problem, in order."""
    table: Any = _table if problem._is_plain else _penalty_table
    table = _analysis_table if isinstance(problem, Stacked) else table
    return [stage for applies, stage in table(problem, call) if applies]


def path_solver(problem: Problem) -> WorkingSetPath | None:
    """The solver that can carry its work along a path of problems like this one, if any."""
    if not is_explicit(problem.A) or problem.fidelity.slack is not None:
        return None
    if not (problem._is_plain or takes_columns(problem)):
        return None
    sparse = Traits(problem, Call()).large_sparse
    sizes = ladder.sparse_sizes(problem) if sparse else ladder.sizes(problem, True)
    return WorkingSetPath(sizes, sizes[-1], sparse)


def needs_double(problem: Problem) -> bool:
    """Whether the list rests on a factorisation that single precision cannot hold."""
    return isinstance(problem, Stacked) and problem.structure is not None


def _analysis_table(problem: Stacked, call: Call) -> list[tuple[bool, Stage]]:
    """When each solver applies, and how long it may try."""
    it = AnalysisTraits(problem, call)
    return [
        (it.rough, Stage(RoughSplitting(it.direct), Limit(250), precision=it.rough_precision)),
        (it.steps_first > 0, Stage(Splitting(), Limit(it.steps_first, share=0.8))),
        (it.factorable, _INTERIOR),
        (not it.factorable, Stage(Splitting())),
        (it.may_be_infeasible, Stage(Splitting(), Limit(1000), warm=False)),
    ]


def _table(problem: Problem, call: Call) -> list[tuple[bool, Stage]]:
    """The same without `analysis`."""
    m, eps = problem.A.shape[0], roundoff(problem.b)
    it = Traits(problem, call)
    # As many steps as rows cost about a third of what the interior point does.
    briefly = Limit(m if it.factorable else None, support=it.largest_support)
    return [
        (it.refit is True, Stage(Refit(), precision=it.refit_precision)),
        (it.piecewise_linear, Stage(Exchange(eps), Limit(6 * m), precision=it.path_precision)),
        (it.products_first, Stage(ProximalCG(), Limit(1000))),
        (it.refit is None, Stage(Refit(), precision=it.refit_precision)),
        *_working_sets(it.large_sparse, it, sparse=True),
        (it.dear_to_factor and it.smooth, Stage(FISTA(restart=True), briefly)),
        (it.dear_to_factor and not it.smooth, Stage(PrimalDual(), briefly)),
        *_working_sets(it.has_columns, it, sparse=False),
        (it.can_be_whitened, Stage(WhitenedCG(), Limit(1000), warm=False)),
        (it.factorable, Stage(InteriorPoint(), Limit(100), warm=False)),
        (it.small_with_groups, _INTERIOR),
        (not it.factorable and not it.small_with_groups, Stage(PrimalDual())),
    ]


def _penalty_table(problem: Problem, call: Call) -> list[tuple[bool, Stage]]:
    """The same with bounds or another penalty, of which most solvers know too little."""
    it, smooth = Traits(problem, call), problem.fidelity.ball.lam is not None
    columns, interior = takes_columns(problem), is_ours(problem) and is_small(problem)
    briefly = Limit(200 if columns else None, patience=200)
    return [
        (smooth and (it.products_first or not columns), Stage(FISTA(restart=True), briefly)),
        *_working_sets(columns and it.large_sparse, it, sparse=True),
        *_working_sets(columns, it, sparse=False),
        (True, Stage(PrimalDual(), Limit(2000, share=0.8) if interior else Limit())),
        (interior, _INTERIOR),
    ]


def _working_sets(applies: bool, it: Traits, sparse: bool) -> Iterator[tuple[bool, Stage]]:
    """The rows for one set that grows, or else for a few of fixed sizes."""
    if not applies:
        return
    sizes = ladder.sparse_sizes(it.problem) if sparse else ladder.sizes(it.problem, it.grows)
    # An unfinished x of a linear program solves no lasso, so it shows no λ to go on from.
    warm = not (it.linear and it.products_first)
    for index, own in enumerate([sizes] if it.grows else [(n,) for n in ladder.thinned(sizes)]):
        yield True, Stage(WorkingSet(own, sizes[-1], sparse), warm=warm or index > 0)


class Auto(Solver):
    """The default solver, for every model. It has nothing to tune, and ignores the data's units.

    It tries fast methods first: proximal conjugate gradients, or for a large matrix Newton steps on
    a working set of columns. If those stop making progress, methods with a convergence proof take
    over from the best point so far.

    One call of `step` runs them all, and adds their iterations to `steps`.
    """

    options = ("groups", "analysis")
    check_every = 1
    first_order = False
    self_checking = True
    staged = True

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        start, dual = starting_point(problem, x, y)
        if y is None:
            dual = problem.fidelity.gradient(problem.b - problem.A @ start)
        return State.start(start, dual, products=int(y is None))

    def step(self, problem: Problem, state: State) -> State:
        # For subclasses and users' own loops. The drivers take the list itself.
        from l1jax.drivers.cascade import solve_one
        from l1jax.drivers.request import Request

        left = state.max_steps - state.steps
        found = solve_one(Request(problem, Auto(), state.x, state.y, state.tol, left, "gap"))
        halt = jnp.where(found.status == Status.MAX_STEPS, state.halt, found.status)
        new = state.advance(found.x, found.y, products=found.products, halt=halt)
        return new._replace(steps=state.steps + found.steps)

    def workspace(self, problem: Problem) -> int:
        return max(stage.solver.workspace(problem) for stage in stages(problem, Call()))
