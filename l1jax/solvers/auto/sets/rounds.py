"""Rounds of: choose columns, solve a lasso on them, and test the result against all of A.

Every model's solution is a lasso's for some λ, or for basis pursuit the limit as λ → 0. λ comes
down from above, no faster than the set can take in the columns that it calls for. Rounds are
solved loosely until few columns are missing.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._flow import repeat, seen, tell, when
from l1jax._numerics import divide, inner, is_complex, matmul, norm
from l1jax._programs import program
from l1jax.problems import Problem
from l1jax.problems.fidelity import Ball
from l1jax.problems.penalty import Penalty
from l1jax.solvers.auto.model import Model, Units
from l1jax.solvers.auto.point import Job
from l1jax.solvers.auto.sets import ladder
from l1jax.solvers.auto.sets.conjugate import first_order
from l1jax.solvers.auto.sets.members import Members, admit, enlarged, nominate
from l1jax.solvers.auto.sets.newton import second_order
from l1jax.solvers.auto.sets.position import Position, Result, assess, start
from l1jax.solvers.auto.sets.quadratic import Offset, Quadratic
from l1jax.solvers.auto.sets.tangent import Tangent, follow

# λ falls by at most this factor in a round.
STEEPEST = 0.02
# A round aims to cut the worst violation to this share, until that is under `NEAR` times λ.
LOOSE, NEAR = 0.1, 0.2


class _Carry(NamedTuple):
    job: Job
    position: Position
    sigma: Array  # where Newton's method left off


def solve(problem: Problem, job: Job) -> Job:
    """The stage."""
    job, units, fidelity, position = start(problem, job)
    sizes = ladder.sizes(problem)
    round_ = functools.partial(_round, problem, units, fidelity, np.int32(sizes[-1]))

    def climb(rung: int, members: Members | None, carry: _Carry) -> _Carry:
        size, top = sizes[rung], rung == len(sizes) - 1

        def fits(pair: tuple[_Carry, Members]) -> Array:
            need = seen(pair[0].position.need)
            return (need > 0) & (top | (need <= size))

        members = _enlarge(members, position.residual, position.x, size=size)
        carry, members = repeat(fits, round_, (carry, members))
        if top:
            return carry
        onward = functools.partial(climb, rung + 1, members)
        return when(seen(carry.position.need) > 0, onward, carry)

    return climb(0, None, _Carry(job, position, job.tol)).job


def _round(
    problem: Problem, units: Units, fidelity: Ball, largest: Array, pair: tuple[_Carry, Members]
) -> tuple[_Carry, Members]:
    (job, position, sigma), members = pair
    members, quadratic, squared_residual, products = _choose(problem, units, job, position, members)
    found = first_order(members.gram, quadratic)
    newton = functools.partial(second_order, members.gram, quadratic)
    found, sigma = when(seen(found.excess) > 1, lambda pair: newton(*pair), (found, sigma))
    line = None
    if fidelity.lam is None or fidelity.epsilon is not None:
        line = follow(members.gram, quadratic, found, fidelity, squared_residual)
    result = _expand(problem, units, position, members, quadratic, found, line, products)
    job, position = assess(problem, units, job, position, result, largest)
    tell(job.steps, position.error)
    return _Carry(job, position, sigma), members


@program
def _enlarge(members: Members | None, r: Array, x: Array, *, size: int) -> Members:
    return enlarged(members, size, r, x)


@program(size=2, donate=(4,))
def _choose(
    problem: Problem, units: Units, job: Job, position: Position, members: Members
) -> tuple[Members, Quadratic, Array, Array]:
    """The next round's members and its lasso, with ‖r‖² and the products spent."""
    model, (x, r, g, *_) = Model(problem, units), position
    penalty = model.penalty
    ratios = divide(penalty.pull(g), penalty.finite_w)
    new = nominate(members, jnp.where((x != 0) | (penalty.w == 0), jnp.inf, ratios))
    level = position.share * new.excluded.astype(ratios.dtype)
    level = jnp.maximum(jnp.clip(level, STEEPEST * position.level, position.level), position.target)
    level = jnp.where(level > 0, level, 1)
    members, products = admit(model, members, new, level)

    violation = jnp.max(ratios) / level - 1
    whole = x.size <= members.indices.size
    last = (level == position.target) & ((violation < NEAR) | whole | (position.idle > 1))
    goal = jnp.where(
        last, 0, LOOSE * jnp.minimum(violation, 1 if model.fidelity.is_constraint else 3)
    )
    part = penalty.at(members.indices, members.scales)
    c = matmul(members.columns.conj(), r) * members.scales
    quadratic = Quadratic(
        c=c if is_complex(x) else c.real,
        origin=members.gather(x) / members.scales,
        penalty=part,
        level=level,
        slack=jnp.maximum(goal, 0.3 * job.tol) * level * _yardsticks(penalty, part, members.scales),
        budget=job.budget,
    )
    return members, quadratic, inner(r, r), products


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
    members: Members,
    quadratic: Quadratic,
    found: Offset,
    line: Tangent | None,
    products: Array,
) -> Result:
    """The round's result at full length. A product with the set counts as its share of one."""
    model, size = Model(problem, units), members.indices.size

    def at(d: Array) -> tuple[Array, Array]:
        x = (quadratic.origin + d) * members.scales
        # In the problem's own unit, so that this is the residual of the very x that is returned.
        image = members.forward(units.unit * x)
        return members.scatter(x, position.x), (units.rows * problem.b - image) / units.unit

    d, level, target = (found.d, quadratic.level, model.fidelity.lam) if line is None else line[:3]
    return Result(
        *at(d),
        r=position.residual - members.forward(d * members.scales),
        fit=at(line.fit) if line is not None and model.fidelity.is_constraint else None,
        bulk=norm(quadratic.origin + d),
        level=level,
        target=target,
        failed=found.excess > 1,
        steps=found.steps,
        products=products + round(3 * min(size / position.x.size, 1)),
        size=jnp.int32(size),
    )
