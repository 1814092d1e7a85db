"""The interior-point method for groups and analysis, whose Newton systems are in x."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._linalg.arithmetic import divide, inner, norm, roundoff
from l1jax._pytree import select
from l1jax.operators import Identity
from l1jax.operators.convert import in_precision
from l1jax.operators.stack import VStack
from l1jax.problems import Problem
from l1jax.problems.normal_equations import (
    SIGNS,
    LeastSquares,
    Rows,
    images,
    pull_back,
    rows_of,
    weight_range,
)
from l1jax.problems.row_weights import Weights
from l1jax.problems.stacked import Stacked, restate
from l1jax.problems.structure import Bands, Sparsity
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.interior_point.cones import Cones, Scaling, each
from l1jax.solvers.interior_point.mehrotra import Iterate, predict_and_correct
from l1jax.solvers.interior_point.terms import sides, terms_of
from l1jax.solvers.status import RUNNING, Status

# It claims convergence once its own gap is this share of `tol`, or that power of the roundoff. The
# few steps that this adds separate the zeros of Dx from the rest, which derivatives need.
MARGIN, FINEST = 1e-5, 0.7
# The first x fits A's rows with this many times the weight of D's.
FIRST_WEIGHT = 1e6
# An equation has no compliance, and is given this share of a typical row's: on A's rows, and where
# D's have infinite weight. More slows the fall of its residual, and less spoils y by rounding.
SOFTNESS = 1e-8, 1e-4
# Of refinement, in the corrector. One or two are usual.
MOST_PASSES = 5


class _Setting(NamedTuple):
    stacked: Stacked | None  # if the problem has no D of its own
    ridge: Array | None
    rows: Rows
    price: Array  # the typical weight in the penalty
    unit: Array  # the first Θ of a typical row of D, or of A if that is less


class AnalysisInteriorPoint(Solver):
    """Mehrotra's predictor–corrector method with Nesterov–Todd scaling, on the rows K = [A; −sD].

    Each step is a weighted least-squares problem in x, which is factored as a band, as a sparse
    matrix or as a dense one. Without `analysis`, D is I. It cannot use a warm start.
    """

    options = ("groups", "analysis")
    check_every = 5
    first_order = False
    self_checking = True

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        stacked, ridge = _with_analysis(problem), _ridge(problem)
        (rows, products), terms = rows_of(stacked), terms_of(stacked, ridge)
        start, dual = starting_point(problem, x, y)
        one, eps = jnp.ones_like(stacked.scale), roundoff(dual)
        weights = [Weights(FIRST_WEIGHT * one), Weights(one)]
        system = LeastSquares.of(stacked, rows, weights, eps * stacked.norms[0] ** 2)
        first = system.solve(0 * start, _residuals(stacked, 0 * start)[:2], 1)[0]
        first = first if stacked.bounds is None else jnp.clip(first, *stacked.bounds)
        r = _residuals(stacked, first)[: len(terms)]
        # A gap the size of the objective, in which a miss of b costs what one of Dx does.
        price = stacked.fidelity.second.norms.typical_weight()
        size = (norm(r[0]) + norm(r[1]) + eps**0.5 * norm(stacked.b)) / r[1].size ** 0.5
        size = jnp.where(size > 0, size, 1)
        mu = price * size
        u, s = map(list, zip(*each(lambda term, v: term.start(v, mu), terms, r), strict=True))
        duals = [jnp.zeros_like(v) for v in r]
        for k, end in enumerate(sides(stacked), 2):
            duals[k] = -s[k].head * jnp.isfinite(end)
        unit = 1 / (size / price + stacked.fidelity.first.ball.softness)
        setting = _Setting(None if stacked is problem else stacked, ridge, rows, price, unit)
        work = Iterate(u, s, (first, duals))
        return State.start(
            start, dual, work=work, fixed={"setting": setting}, products=products + 3
        )

    def step(self, problem: Any, state: State) -> State:
        setting = state.fixed["setting"]
        stacked = setting.stacked or problem
        iterate, length = _newton_step(stacked, setting, state.work)
        gap, eps = iterate.gap(), roundoff(length)
        sound = jnp.isfinite(gap) & (length > 1e-6)
        iterate = select(sound, iterate, state.work)
        x, (y, v, *_) = iterate.free
        value = stacked.fidelity.value(stacked.b - stacked.A @ x)
        value += eps * setting.price * norm(stacked.b)  # the optimum may be zero
        goal = jnp.clip(eps**FINEST, MARGIN * state.tol, state.tol / 10)
        halt = jnp.where(gap <= goal * value, Status.CONVERGED, RUNNING)
        halt = jnp.where(sound & (gap > eps**1.5 * value), halt, Status.STALLED)
        if stacked is problem:
            y = jnp.append(y, v)
        else:
            x = _without_zeros(stacked, x, v, iterate.s)
        return state.advance(problem.penalty.project(x), y, work=iterate, products=9, halt=halt)

    def workspace(self, problem: Problem) -> int:
        (m, n), structure = problem.A.shape, getattr(problem, "structure", None)
        entries = 40 * (m + n)
        if isinstance(structure, Bands):
            entries += 4 * n * (structure.A.width + structure.D.width)
        elif isinstance(structure, Sparsity):
            entries += 4 * (structure.elimination.rows.size + structure.D.products.size)
        else:
            n *= 2 if problem.x_dtype.kind == "c" else 1
            entries += 6 * n * (m + 2 * n)
        return entries * problem.b.dtype.itemsize


def _with_analysis(problem: Problem) -> Any:
    if isinstance(problem, Stacked):
        return problem
    identity = in_precision(Identity(problem.A.shape[1]), problem.b.dtype)
    if (share := getattr(problem.penalty, "share", None)) is None:
        return restate(problem._replace(analysis=identity, own_penalty=None))
    groups, n = problem.penalty.groups, identity.shape[1]  # sparse ones are two penalties on x
    assert groups is not None
    weights = jnp.append(jnp.full(groups.count, 1 - share), jnp.full(n, share))
    weights *= jnp.mean(jnp.asarray(problem.penalty.w, weights.dtype))
    options = {"groups": groups.with_singles(n), "weights": weights, "own_penalty": None}
    return restate(problem._replace(analysis=VStack((identity, identity)), **options))


def _ridge(problem: Problem) -> Array | None:
    """That of an elastic net. One of 0 would make its term's compliance infinite."""
    if (ridge := getattr(problem.penalty, "ridge", None)) is None:
        return None
    return jnp.maximum(ridge * problem.penalty.finite_w, np.finfo(ridge.dtype).tiny ** 0.5)


def _residuals(problem: Stacked, x: Array) -> list[Array]:
    """For each block of rows that there may be."""
    data, *others = images(problem, x)
    found = [problem.original.b - data, *(-v for v in others)]
    for k, end in enumerate(sides(problem)):
        found[2 + k] = jnp.where(jnp.isfinite(end), SIGNS[k] * (end - x), 0)
    return found


def _newton_step(problem: Stacked, setting: _Setting, iterate: Iterate) -> tuple[Iterate, Array]:
    """The next iterate, and the step's length."""
    (u, s, (x, y)), terms, eps = iterate, terms_of(problem, setting.ridge), roundoff(setting.unit)
    scalings = each(Scaling.between, u, s)
    typical = iterate.gap() / (sum(v.head.size for v in u) * setting.price**2)
    least = 1 / (weight_range(setting.rows, eps) * setting.unit)
    weights = [term.compliance(W) for term, W in zip(terms, scalings, strict=True)]
    for k, softness in enumerate(SOFTNESS):
        weights[k] = weights[k].floored(softness * typical, least)
    weights = [block.mapped(jnp.reciprocal) for block in weights]
    shift = eps * setting.unit * problem.norms[0] ** 2  # for directions of x that no row holds
    system = LeastSquares.of(problem, setting.rows, weights, shift)
    primal = each(
        lambda term, r, *own: r - term.residual(*own), terms, _residuals(problem, x)[: len(u)], u, y
    )
    dual = pull_back(problem, y)
    # The dual equation need only be met to rounding, or well within the gap.
    closeness = jnp.minimum(iterate.gap() / inner(u[1].head, s[1].head), 1)
    goal = problem.norms[0] * (
        100 * eps * (norm(y[0]) + norm(y[1])) + 1e-3 * closeness * norm(y[0])
    )

    def direction(targets: list[Cones], share: Array, correcting: Array) -> Any:
        g = each(
            lambda term, r, *own: share * r - term.offset(*own), terms, primal, scalings, targets
        )
        dx, dy = system.solve(-share * dual, g, jnp.where(correcting, MOST_PASSES, 1), goal)
        ds = each(lambda term, *own: term.dual_step(*own), terms, scalings, targets, dy)
        return each(Cones.__sub__, targets, ds), ds, (dx, dy)

    return predict_and_correct(iterate, scalings, direction)[:2]


def _without_zeros(problem: Stacked, x: Array, v: Array, s: list[Cones]) -> Array:
    """Of an entry and the slack in its dual bound, the relatively smaller one is zero.

    Likewise of the room to a bound on x, and its multiplier.
    """
    norms = problem.fidelity.second.norms
    sizes = norms.finite_w * norms.size(problem.A.parts()[1] @ x)
    shares = divide(sizes, jnp.max(sizes))
    kept = (shares >= 1 - divide(norms.size(v), norms.w)) | (norms.w == 0)
    found, unit = (
        jnp.where(kept.reshape(-1, x.size).all(0), x, 0),
        problem.scale * jnp.max(norms.finite_w),
    )
    for end, multiplier in zip(sides(problem), s[2:], strict=False):
        reached = jnp.abs(x - end) * unit < multiplier.head * jnp.max(jnp.abs(x))
        found = jnp.where(reached, end, found)
    return found
