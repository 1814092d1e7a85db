"""The default solver: a list of solvers, each of which takes over what the last one left."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax

from l1jax._compile.programs import memo
from l1jax._linalg.arithmetic import roundoff
from l1jax.problems import Problem
from l1jax.problems.certifier import Certifier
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
from l1jax.solvers.traits import Traits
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
        # Only the weights have values that count.
        known = memo(problem, call) if call.on_demand and problem.weights is None else {}
        if not known:
            known["stages"] = _listed(problem, call)
        return list(known["stages"])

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
    """Each solver whose needs the problem meets, with how long it may try."""
    it, m, eps = Traits(problem, call), problem.A.shape[0], roundoff(problem.b)
    double, last = it.double, it.dependable
    # Neighbouring columns of a fine grid are too nearly parallel for single precision.
    refit = Stage(Refit(), precision=double if it.explicit else None)
    interior = InteriorPoint(rounding=eps if double else 0.0)
    cones = Limit(80, passable=it.may_be_infeasible)  # what follows only looks for a proof of that
    first_order = Splitting() if it.stacked else PrimalDual()
    table: Table = [
        *_path(it.has_path, it),
        (it.refit is True, refit),
        (it.piecewise_linear, Stage(Exchange(eps), Limit(6 * m), precision=it.path_precision)),
        (it.norms and it.products_first, Stage(ProximalCG(), Limit(1000))),
        (it.refit is None, refit),
        (it.gradient_steps, Stage(FISTA(restart=True), it.briefly)),
        (it.expensive_to_factor and not it.smooth, Stage(PrimalDual(), it.briefly)),
        *_working_sets(it.has_columns and it.large_sparse, it, sparse=True),
        *_working_sets(it.has_columns, it, sparse=False),
        *_working_set_in_double(it.may_need_double_gram, it),
        (it.can_be_whitened, Stage(WhitenedCG(), Limit(1000), warm=False)),
        (it.rough, Stage(RoughSplitting(it.direct), Limit(250), precision=it.rough_precision)),
        (it.steps_first > 0, Stage(first_order, Limit(it.steps_first, share=0.8))),
        (last == "rows", Stage(interior, Limit(100), warm=False, precision=double)),
        (last == "cones", Stage(AnalysisInteriorPoint(), cones, warm=False, precision=double)),
        (last == "newton", Stage(SemismoothNewton(), Limit(1000), precision=double)),
        (not last, Stage(first_order)),
        (not last and double is not None, Stage(first_order, precision=double)),
        (it.may_be_infeasible, Stage(Splitting(), Limit(1000), warm=False)),
    ]
    return [stage for applies, stage in table if applies]


def _sizes(it: Traits, sparse: bool) -> tuple[int, ...]:
    sizes = ladder.sparse_sizes(it.problem) if sparse else ladder.sizes(it.problem, it.lazy)
    ratio = ladder.GROWING_RATIO if it.grows else ladder.FIXED_RATIO
    return sizes if it.lazy else ladder.thinned(sizes, ratio)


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
    warm = not (it.problem.fidelity.is_linear and it.products_first)
    for index, own in enumerate([sizes] if it.grows else [(n,) for n in sizes]):
        yield True, Stage(WorkingSet(own, sizes[-1], sparse), warm=warm or index > 0)


def _working_set_in_double(applies: bool, it: Traits) -> Iterator[tuple[bool, Stage]]:
    """The row for columns that are too nearly parallel for a Gram matrix in single precision."""
    if applies:
        sizes = ladder.sizes(it.problem, it.lazy)
        size = max(sizes[0], min(sizes[-1], ladder.IN_DOUBLE))
        yield True, Stage(WorkingSet((size,), size), precision=it.double)
