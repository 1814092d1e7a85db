"""Rounds of: choose columns, solve a lasso on them, and test the result against all of A.

Every model's solution is a lasso's for some λ, or for basis pursuit the limit as λ → 0. λ comes
down from above, no faster than the set can take in the columns that it calls for. Rounds are
solved loosely until few columns are missing.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._flow import repeat, seen, tell, when
from l1jax._numerics import divide, inner, is_complex, norm
from l1jax._programs import is_staged, program
from l1jax.operators.entries import is_explicit
from l1jax.problems import Problem
from l1jax.problems.fidelity import Ball
from l1jax.problems.penalty import Penalty
from l1jax.solvers.auto.model import Model, Units
from l1jax.solvers.auto.point import Job, Point
from l1jax.solvers.auto.sets import ladder
from l1jax.solvers.auto.sets.conjugate import first_order
from l1jax.solvers.auto.sets.exchange import exchange
from l1jax.solvers.auto.sets.layers import by_column, layered, penalty_on
from l1jax.solvers.auto.sets.members import Applied, Members, Whole
from l1jax.solvers.auto.sets.newton import second_order
from l1jax.solvers.auto.sets.position import Position, Result, Setting, assess, start
from l1jax.solvers.auto.sets.quadratic import Offset, Quadratic, spread_of
from l1jax.solvers.auto.sets.sparse import SparseMembers
from l1jax.solvers.auto.sets.tangent import Tangent, follow

# λ falls by at most this factor in a round.
STEEPEST = 0.02
# A round aims to cut the worst violation to this share, until that is under `NEAR` times λ.
LOOSE, NEAR = 0.1, 0.2


WorkingSet = Members | Whole | SparseMembers


class Given(NamedTuple):
    """What stays the same for one problem."""

    problem: Problem
    setting: Setting
    fidelity: Ball  # the model's


class Carry(NamedTuple):
    """What passes from round to round, besides the set."""

    job: Job
    position: Position
    sigma: Array  # where Newton's method left off


def solve_afresh(problem: Problem, job: Job) -> Job:
    """The stage from x = 0, for after a method whose failures are not sparse."""
    return solve(problem, _restart(problem, job))


@program
def _restart(problem: Problem, job: Job) -> Job:
    return job.after(Point.at_zero(problem), 0, 1, job.halt)


def solve(problem: Problem, job: Job) -> Job:
    """The stage, with dense copies of the set's columns."""
    return _solve(problem, job, ladder.sizes(problem), False)


def solve_sparsely(problem: Problem, job: Job) -> Job:
    """The stage, with sets that stay sparse."""
    return _solve(problem, job, ladder.sparse_sizes(problem), True)


def _solve(problem: Problem, job: Job, sizes: tuple[int, ...], sparse: bool) -> Job:
    job, setting, fidelity, position = start(problem, job, np.int32(sizes[-1]), sparse=sparse)
    climb = functools.partial(_climb, Given(problem, setting, fidelity), sizes, None)
    return when(seen(position.need) > 0, climb, Carry(job, position, job.tol)).job


def _climb(given: Given, sizes: tuple[int, ...], members: WorkingSet | None, carry: Carry) -> Carry:
    """Rounds at the first size while it is enough, and then at the others."""
    if not is_staged():  # the host can skip sizes, and so their programs
        need = seen(carry.position.need)
        sizes = tuple(size for size in sizes if size >= need) or sizes[-1:]
    size, larger = sizes[0], sizes[1:]

    def fits(pair: tuple[Carry, WorkingSet]) -> Array:
        need = seen(pair[0].position.need)
        return (need > 0) & (not larger or need <= size)

    grown = grow(given.problem, given.setting, members, carry.position.x, size=size)
    carry, grown = repeat(fits, functools.partial(one_round, given), (carry, grown))
    if not larger:
        return carry
    return when(
        seen(carry.position.need) > 0, functools.partial(_climb, given, larger, grown), carry
    )


def one_round(given: Given, pair: tuple[Carry, WorkingSet]) -> tuple[Carry, WorkingSet]:
    """Choose the members, solve on them, and test the result."""
    problem, setting, fidelity = given
    (job, position, sigma), members = pair
    members, quadratic, squared_residual, products = _choose(
        problem, setting, job, position, members
    )
    if members.tableau is not None:
        found, tableau = exchange(members.gram, members.tableau, quadratic)
        members = members._replace(tableau=tableau)
    else:
        found = first_order(members.gram, quadratic, brief=isinstance(members, Applied))
        newton = functools.partial(second_order, members.gram, quadratic)
        if not isinstance(members, SparseMembers):
            found, sigma = when(seen(found.excess) > 1, lambda pair: newton(*pair), (found, sigma))
    line = None
    if not _is_lasso(fidelity):
        line = follow(members.tableau or members.gram, quadratic, found, fidelity, squared_residual)
    result = _expand(problem, setting.units, position, members, quadratic, found, line, products)
    job, position = assess(problem, setting, job, position, result)
    tell(job.steps, position.error)
    return Carry(job, position, sigma), members


@program
def grow(
    problem: Problem, setting: Setting, old: WorkingSet | None, x: Array, *, size: int
) -> WorkingSet:
    """The set in this many places, for vectors like x."""
    kind: Any = Whole if ladder.is_whole(problem, size) else Members
    kind = kind if is_explicit(problem.A) else Applied
    kind = kind if setting.catalogue is None else SparseMembers
    model = Model(problem, setting.units)
    return kind.grown(model.single, old, size, x[: x.size // model.layers])


@program(size=2, donate=(4,))
def _choose(
    problem: Problem, setting: Setting, job: Job, position: Position, members: WorkingSet
) -> tuple[WorkingSet, Quadratic, Array, Array]:
    """The next round's members and its lasso, with ‖r‖² and the products spent."""
    model, (x, r, g, *_) = Model(problem, setting.units), position
    penalty = model.penalty
    ratios = divide(penalty.pull(g), penalty.finite_w)
    scores = by_column(model, jnp.where(penalty.occupied(x) | (penalty.w == 0), jnp.inf, ratios))
    if isinstance(members, Whole):
        level = position.target if _is_lasso(model.fidelity) else _next_level(position, 0)
        products = jnp.int32(0)
    elif isinstance(members, SparseMembers):
        assert setting.catalogue is not None
        cutoff = members.cutoff(scores, setting.catalogue.costs)
        level, products = _next_level(position, cutoff), jnp.int32(0)
        members = members.refilled(model, setting.catalogue, scores, cutoff, level)
    else:
        new = members.nominate(scores, jnp.sum(by_column(model, x != 0)))
        level = _next_level(position, new.excluded.astype(ratios.dtype))
        members, products = members.admit(model.single, new, level)

    violation = jnp.max(ratios) / level - 1
    if members.tableau is None:
        whole = scores.size <= members.indices.size
        last = (level == position.target) & ((violation < NEAR) | whole | (position.idle > 1))
        spread = spread_of(members.gram, level)
    else:  # exchanges are exact, whatever the columns
        last, spread = jnp.array(True), jnp.ones_like(level)
    loose = LOOSE * spread * jnp.minimum(violation, 1 if model.fidelity.is_constraint else 3)
    goal = jnp.where(last, 0, loose)
    part, view = penalty_on(model, members.indices, members.scales), layered(model, members)
    c = view.adjoint(model, r) * view.scales
    quadratic = Quadratic(
        c=c if is_complex(x) else c.real,
        origin=view.gather(x) / view.scales,
        penalty=part,
        level=level,
        slack=jnp.maximum(goal, 0.3 * job.tol) * level * _yardsticks(penalty, part, view.scales),
        budget=job.budget,
        spread=spread,
    )
    return members, quadratic, inner(r, r), products


def _is_lasso(fidelity: Ball) -> bool:
    """Whether the model's λ is given."""
    return fidelity.lam is not None and fidelity.epsilon is None


def _next_level(position: Position, excluded: Array | int) -> Array:
    """λ, given the best correlation that stays outside the set."""
    level = jnp.clip(position.share * excluded, STEEPEST * position.level, position.level)
    level = jnp.maximum(level, position.target)
    return jnp.where(level > 0, level, 1)


def _yardsticks(whole: Penalty, part: Penalty, scales: Array) -> Array:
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
    members: WorkingSet,
    quadratic: Quadratic,
    found: Offset,
    line: Tangent | None,
    products: Array,
) -> Result:
    """The round's result at full length. A product with the set counts as its share of one."""
    model, size = Model(problem, units), members.indices.size
    view = layered(model, members)
    d, level, target = (found.d, quadratic.level, position.target) if line is None else line[:3]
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
        level=level,
        target=target,
        failed=found.excess > 1,
        steps=found.steps,
        products=products + (2 + len(xs) if isinstance(members, Applied) else round(3 * share)),
        size=jnp.int32(size),
    )
