"""Where the rounds have got to, and the verdict after each."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, inner, is_complex, norm
from l1jax._pytree import select
from l1jax.problems import Problem
from l1jax.problems.certificate import estimate, is_violated
from l1jax.solvers.base import State
from l1jax.solvers.standard_form import Model, Units
from l1jax.solvers.status import RUNNING, Status
from l1jax.solvers.working_set.ladder import HEADROOM, is_limited_by_rank
from l1jax.solvers.working_set.layers import by_column
from l1jax.solvers.working_set.members import NEARLY
from l1jax.solvers.working_set.sparse import Catalogue

# λ stays above this share of the best correlation outside the set: the second if few columns
# were missing in the last round.
CAUTIOUS, BOLD = 0.3, 0.05
# The set has room for a share of the violators, kept between two multiples of the support. A set
# that stays sparse is cheap to enlarge, and expensive to leave empty.
ROOM, SPARSE_ROOM = (0.5, 0.1, 0.6), (0.2, 0.01, 10)
# A support that fills this much of the largest set leaves too little room to go on.
FULL = 0.93
# After this many rounds without progress the set grows, and after that many it gives up. A round
# that could not solve its lasso counts as `FAILURE` of them.
RESTLESS, PATIENCE, FAILURE = 3, 9, 3
# Basis pursuit with this share of a full support is a linear program with nothing sparse about
# it. Unless it has few rows, that suits the interior-point method better.
CROWDED, FEW_ROWS = 0.8, 48
# A lower bound this many times the objective means that the constraint is out of reach.
UNREACHABLE = 1e4


class Setting(NamedTuple):
    """What stays the same from round to round."""

    units: Units
    catalogue: Catalogue | None  # for sets that stay sparse
    last: Array  # this solver's last size of set, and that of any after it
    largest: Array


class Position(NamedTuple):
    """The state between rounds, in the model's units."""

    x: Array
    residual: Array  # b − Ax, from a product with x
    g: Array  # Aᴴr, where r = λy is that residual to within rounding
    threshold: Array  # λ
    target: Array  # the lowest λ for the next round
    share: Array  # see `CAUTIOUS`
    mark: Array  # the last marked progress, and the rounds since
    idle: Array
    need: Array  # the slots that the next round wants
    cached: tuple[Array, Array]  # the problem's b − Ax and Aᴴy, for the state's x and y


class Result(NamedTuple):
    """What a round found, at full length."""

    x: Array
    residual: Array
    r: Array  # the residual from the offset alone, which keeps its accuracy at a tiny λ
    fit: tuple[Array, Array] | None  # least squares on the support, and its residual
    bulk: Array  # the norm of x, weighted by the columns' lengths
    threshold: Array
    target: Array
    failed: Array
    steps: Array
    products: Array
    size: Array


def first_position(
    model: Model, setting: Setting, x: Array, r: Array, g: Array, cached: tuple[Array, Array]
) -> Position:
    """The position before the first round, at x with the residual r and g = Aᴴr."""
    threshold, count = model.penalty.gauge(g), _slots(model, setting, _kept(model, x))
    # A warm start of a model with epsilon is already near its λ.
    near = jnp.any(x != 0) & (model.fidelity.epsilon is not None)
    target = jnp.maximum(model.fidelity.softness, jnp.where(near, threshold / 2, 0))
    need = jnp.where(count <= setting.last, 1 + (1 + ROOM[1]) * count, 0).astype(jnp.int32)
    return _fresh(x, r, g, threshold, target, need, cached)


def onward(problem: Problem, setting: Setting, position: Position) -> Position:
    """The position for the next problem of a path. Its λ is guessed as if ‖y‖ stayed the same."""
    model, (x, r, g, *_) = Model(problem, setting.units), position
    fidelity, threshold = model.fidelity, model.penalty.gauge(g)
    target = fidelity.softness + fidelity.radius * divide(threshold, norm(r))
    need, *_ = _demand(model, setting, x, g, threshold, NEARLY * target)
    return _fresh(x, r, g, threshold, target, need, position.cached)


def _fresh(
    x: Array, r: Array, g: Array, threshold: Array, target: Array, need: Array, cached: tuple
) -> Position:
    share, unknown = jnp.full_like(threshold, CAUTIOUS), jnp.full_like(threshold, jnp.inf)
    return Position(x, r, g, threshold, target, share, unknown, jnp.int32(0), need, cached)


@program(size=2)
def assess(
    problem: Problem, setting: Setting, state: State, position: Position, result: Result
) -> tuple[State, Position]:
    """Test a round's result against all of A, and decide what comes next."""
    model, (x, residual, r, _, _, threshold, *_) = Model(problem, setting.units), result
    last, largest, g = setting.last, setting.largest, model.adjoint(r)
    offered, target, settled = _offer(model, result, g, state.tol)
    found = estimate(model, offered[0], r / threshold, offered[1], g / threshold, state.tol)
    solved = settled & (found.error <= 0.9 * state.tol)

    need, share, count = _demand(model, setting, x, g, threshold, target)
    measure = threshold * jnp.minimum(found.error, 1)
    better = (measure < position.mark / 2) | (result.size < jnp.minimum(need, last))
    better &= ~result.failed
    idle = jnp.where(better, 0, position.idle + jnp.where(result.failed, FAILURE, 1))
    need = jnp.where(idle == RESTLESS, jnp.maximum(need, result.size + 1), need)
    # Basis pursuit that has found x stays, since a larger set could not tell its λ from x.
    outgrown = (
        (need > last)
        & (last < largest)
        & ~(settled & (model.fidelity.radius + model.fidelity.softness == 0))
    )
    going = (idle < PATIENCE) & jnp.isfinite(found.error) & ~outgrown
    full = (count >= FULL * largest) & (x.size > model.layers * largest)
    full &= HEADROOM * _rank(r) > largest if is_limited_by_rank(problem) else True
    going &= ~(full & (setting.catalogue is None))
    if model.fidelity.is_constraint:
        rank = _rank(r)
        crowded = (model.fidelity.radius + target == 0) & (count >= CROWDED * rank)
        crowded &= (rank > FEW_ROWS) & (problem.groups is None and setting.catalogue is None)
        going &= (found.gap < UNREACHABLE) & ~crowded
    halt = jnp.where(solved, Status.CONVERGED, jnp.where(going, RUNNING, Status.STALLED))
    # A round that runs out of steps could show a lucky gap, which more steps would then lose.
    cut_short = (state.steps + result.steps >= state.max_steps) & (result.failed | ~solved)
    cut_short &= jnp.any(state.x != 0)
    point = (
        *model.restore(offered[0], r / threshold),
        _cached_products(model, *offered, g / threshold),
    )
    *shown, cached = select(cut_short, (state.x, state.y, position.cached), point)
    new = state.advance(*shown, products=result.products + 1, halt=halt)
    mark = jnp.where(better, measure, position.mark)
    position = Position(x, residual, g, threshold, target, share, mark, idle, need, cached)
    return new._replace(steps=state.steps + result.steps), position


def _rank(r: Array) -> Array:
    """About the most nonzeros that a solution has. Rows of zeros, such as padding, do not count."""
    return jnp.sum(r != 0, dtype=r.real.dtype) * (1.6 if is_complex(r) else 1)


def _offer(
    model: Model, result: Result, g: Array, tol: Array
) -> tuple[tuple[Array, Array], Array, Array]:
    """The x and residual to certify, the lowest next λ, and whether x may be the answer.

    Basis pursuit offers least squares, once that fits b to rounding. If its signs agree with the
    lasso's too, λ is low enough, and only y is left to find.
    """
    own = result.x, result.residual
    if result.fit is None:
        return own, result.target, jnp.array(True)

    def slackness(x: Array) -> Array:
        return model.penalty.value(x) - inner(g, x) / result.threshold

    exact = model.fidelity.radius <= model.rounding * norm(model.b)
    rounding = model.rounding * jnp.maximum(norm(model.b), result.bulk)
    fits = (norm(result.fit[1]) <= rounding) & ~is_violated(model, result.fit[1], tol)
    margin = 2 * jnp.abs(slackness(result.x)) + tol / 4 * model.penalty.value(result.x)
    stay = fits & (slackness(result.fit[0]) <= margin)
    target = jnp.where(exact, jnp.where(stay, result.threshold, 0), result.target)
    return (
        select(exact & fits, result.fit, own),
        target,
        fits | ~exact | (norm(result.residual) <= rounding),
    )


def _cached_products(model: Model, x: Array, residual: Array, g: Array) -> tuple[Array, Array]:
    """The model's b − Ax and Aᴴy as the problem's, for no further product."""
    problem, (rows, unit, *_) = model.problem, model.units
    n = problem.A.shape[1]
    residual = residual if model.nu is None else residual + model.nu * x[n:]
    return unit * residual / rows, g[:n].real if problem.real else g[:n]


def _kept(model: Model, x: Array) -> Array:
    return model.penalty.occupied(x) | (model.penalty.w == 0)


def _slots(model: Model, setting: Setting, flags: Array) -> Array:
    """How many slots the flagged entries' columns take."""
    flags = by_column(model, flags)
    return jnp.sum(
        flags if setting.catalogue is None else jnp.where(flags, setting.catalogue.costs, 0),
        -1,
        dtype=jnp.float32,
    )


def _demand(
    model: Model, setting: Setting, x: Array, g: Array, threshold: Array, target: Array
) -> tuple[Array, ...]:
    """The slots that the next round needs, how far λ may fall in it, and the support's size."""
    kept = _kept(model, x)
    ratios = jnp.where(kept, 0, divide(model.penalty.pull(g), model.penalty.finite_w))
    flags = jnp.stack([kept, ratios > threshold, ratios > jnp.maximum(target, threshold / 2)])
    count, missing, coming = _slots(model, setting, flags)
    share, least, most = ROOM if setting.catalogue is None else SPARSE_ROOM
    need = count + 1 + jnp.clip(share * coming, least * count, most * count)
    fall = jnp.where(missing <= count / 10, BOLD, CAUTIOUS).astype(threshold.dtype)
    return need.astype(jnp.int32), fall, count
