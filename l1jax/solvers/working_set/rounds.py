"""One round: choose columns, solve a lasso on them, and expand the result to full length."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from l1jax._compile.executor import known, when
from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, inner, is_complex, norm
from l1jax.operators.entries import is_explicit
from l1jax.problems import Problem
from l1jax.problems.fidelity import Ball
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.solvers.base import State
from l1jax.solvers.standard_form import Model, Units
from l1jax.solvers.working_set import ladder
from l1jax.solvers.working_set.conjugate import first_order
from l1jax.solvers.working_set.exchanges import by_exchanges
from l1jax.solvers.working_set.layers import by_column, layered, penalty_on
from l1jax.solvers.working_set.members import Applied, Members, Whole
from l1jax.solvers.working_set.newton import second_order
from l1jax.solvers.working_set.position import Position, Result, Setting, assess
from l1jax.solvers.working_set.quadratic import Offset, Quadratic, spread_of
from l1jax.solvers.working_set.sparse import SparseMembers
from l1jax.solvers.working_set.tangent import Tangent, follow

# λ falls by at most this factor in a round.
STEEPEST = 0.02
# A round aims to cut the worst violation to this share, until that is under `NEAR` times λ.
LOOSE, NEAR = 0.1, 0.2

AnySet = Members | Whole | SparseMembers


def one_round(
    problem: Problem,
    setting: Setting,
    state: State,
    position: Position,
    members: AnySet,
    sigma: Array,
) -> tuple[State, Position, AnySet, Array]:
    """Eagerly each part is a program, and those on the Gram matrix serve every m and n."""
    members, quadratic, fidelity, squared_residual, products = _choose(
        problem, setting, state, position, members
    )
    if members.tableau is not None:
        found, tableau = by_exchanges(members.gram, members.tableau, quadratic)
        members = members._replace(tableau=tableau)
    else:
        found = first_order(members.gram, quadratic, sigma, brief=isinstance(members, Applied))
        newton = functools.partial(second_order, members.gram, quadratic)
        if not isinstance(members, SparseMembers):
            slow = known(found.excess) > 1
            found, sigma = when(slow, lambda pair: newton(*pair), (found, sigma))
    line = None
    if not _is_lasso(fidelity):
        line = follow(members.tableau or members.gram, quadratic, found, fidelity, squared_residual)
    result = _expand(problem, setting.units, position, members, quadratic, found, line, products)
    state, position = assess(problem, setting, state, position, result)
    return state, position, members, sigma


@program
def grow(problem: Problem, setting: Setting, old: AnySet | None, x: Array, *, size: int) -> AnySet:
    """The set in this many slots, for vectors like x."""
    kind: Any = Whole if ladder.is_whole(problem, size) else Members
    kind = kind if is_explicit(problem.A) else Applied
    kind = kind if setting.catalogue is None else SparseMembers
    model = Model(problem, setting.units)
    return kind.grown(model.single, old, size, x[: x.size // model.layers])


@program(size=2, donate=(4,))
def _choose(
    problem: Problem, setting: Setting, state: State, position: Position, members: AnySet
) -> tuple[AnySet, Quadratic, Ball, Array, Array]:
    """The next members and their lasso, with the model's fidelity, ‖r‖² and the products spent."""
    model, (x, r, g, *_) = Model(problem, setting.units), position
    penalty = model.penalty
    ratios = divide(penalty.pull(g), penalty.finite_w)
    scores = by_column(model, jnp.where(penalty.occupied(x) | (penalty.w == 0), jnp.inf, ratios))
    if isinstance(members, Whole):
        threshold = position.target if _is_lasso(model.fidelity) else _next_threshold(position, 0)
        products = jnp.int32(0)
    elif isinstance(members, SparseMembers):
        assert setting.catalogue is not None
        cutoff = members.cutoff(scores, setting.catalogue.costs)
        threshold, products = _next_threshold(position, cutoff), jnp.int32(0)
        members = members.refilled(model, setting.catalogue, scores, cutoff, threshold)
    else:
        new = members.nominate(scores, jnp.sum(by_column(model, x != 0)))
        threshold = _next_threshold(position, new.excluded.astype(ratios.dtype))
        members, products = members.admit(model.single, new, threshold)

    # A ridge or a bound holds a nonzero entry against any correlation.
    violation = (
        jnp.max(ratios if penalty.is_plain else ratios * ~penalty.occupied(x)) / threshold - 1
    )
    if members.tableau is None:
        whole = scores.size <= members.indices.size
        last = (threshold == position.target) & ((violation < NEAR) | whole | (position.idle > 1))
        spread = spread_of(members.gram, threshold)
    else:  # exchanges are exact, whatever the columns
        last, spread = jnp.array(True), jnp.ones_like(threshold)
    loose = LOOSE * spread * jnp.minimum(violation, 1 if model.fidelity.is_constraint else 3)
    goal = jnp.where(last, 0, loose)
    part, view = penalty_on(model, members.indices, members.scales), layered(model, members)
    c = view.adjoint(model, r) * view.scales
    quadratic = Quadratic(
        c=c if is_complex(x) else c.real,
        origin=view.gather(x) / view.scales,
        penalty=part,
        threshold=threshold,
        slack=jnp.maximum(goal, 0.3 * state.tol) * threshold * _scales(penalty, part, view.scales),
        budget=state.max_steps - state.steps,
        spread=spread,
    )
    return members, quadratic, model.fidelity, inner(r, r), products


def _is_lasso(fidelity: Ball) -> bool:
    """Whether the model's λ is given."""
    return fidelity.lam is not None and fidelity.epsilon is None


def _next_threshold(position: Position, excluded: Array | int) -> Array:
    """λ, given the best correlation that stays outside the set."""
    threshold = jnp.clip(
        position.share * excluded, STEEPEST * position.threshold, position.threshold
    )
    threshold = jnp.maximum(threshold, position.target)
    return jnp.where(threshold > 0, threshold, 1)


def _scales(whole: WeightedNorms, part: WeightedNorms, scales: Array) -> Array:
    """What the certificate measures each member's misfit against: its weight, or the least one."""
    if whole.weights is None:
        return part.w
    least = jnp.min(jnp.where(whole.w > 0, whole.w, jnp.inf)) * scales
    least = jnp.minimum(least, jnp.min(jnp.where(part.w > 0, part.w, jnp.inf)))
    return jnp.where(part.w > 0, part.w, jnp.where(jnp.isinf(least), 1, least))


@program
def _expand(
    problem: Problem,
    units: Units,
    position: Position,
    members: AnySet,
    quadratic: Quadratic,
    found: Offset,
    line: Tangent | None,
    products: Array,
) -> Result:
    """The round's result at full length. A product with the set counts as its share of one."""
    model, size = Model(problem, units), members.indices.size
    view = layered(model, members)
    d, threshold, target = (
        (found.d, quadratic.threshold, position.target) if line is None else line[:3]
    )
    offsets = [d, line.fit] if line is not None and model.fidelity.is_constraint else [d]
    xs = [(quadratic.origin + offset) * view.scales for offset in offsets]
    # In the problem's own unit, so that these are the residuals of the very x that is returned.
    moved, *images = view.forward(model, [d * view.scales, *(units.unit * x for x in xs)])
    (x, residual), *fit = (
        (
            view.scatter(x, jnp.zeros_like(position.x)),
            (units.rows * problem.b - image) / units.unit,
        )
        for x, image in zip(xs, images, strict=True)
    )
    share = min(view.scales.size / position.x.size, 1)
    return Result(
        x=x,
        residual=residual,
        r=position.residual - moved,
        fit=fit[0] if fit else None,
        bulk=norm(quadratic.origin + d),
        threshold=threshold,
        target=target,
        failed=found.excess > 1,
        steps=found.steps,
        products=products + (2 + len(xs) if isinstance(members, Applied) else round(3 * share)),
        size=jnp.int32(size),
    )
