"""Auto's fast heuristic: find the support, polish on it, and prove the result.

Each step is a proximal-gradient step on a lasso (two products), with λ from `steering` and an
extrapolation from `subspace`. Once the support settles, that is conjugate gradients on it.

Basis pursuit takes two passes. The first lowers λ to a floor at the rounding level without
shrinking the large entries, which finds x. The second is a lasso with a far smaller λ still, from
that x and a zero residual: x no longer moves, and r/λ converges to the dual vector that proves it.
r is updated by increments throughout, so r/λ keeps its accuracy however small λ is.

None of this has a guarantee, so it gives up as soon as it stops making progress.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import divide, inner, is_complex, modulus, norm, phase, sqrt
from l1jax._pytree import select
from l1jax.problems.certificate import judge
from l1jax.solvers.auto.model import Model
from l1jax.solvers.auto.steering import next_threshold
from l1jax.solvers.auto.subspace import Point, extrapolate

# Steps without progress before it gives up.
PATIENCE = 25
# In the first pass, shrinkage fades out between these multiples of the threshold. Lower values
# find easy supports no sooner, and trap wrong entries in hard ones.
FADE = (5, 10)
# Entries within this many thresholds of zero at the floor are noise.
NOISE = 12
# The second pass's λ over the floor.
PROOF_THRESHOLD = 1e-3


class Outcome(NamedTuple):
    """Where a descent ended, in the model's units."""

    x: Array
    y: Array
    threshold: Array
    solved: Array
    interrupted: Array  # by `level`, while still making progress
    steps: Array
    products: Array


class _Carry(NamedTuple):
    point: Point
    move: Point
    x: Array  # the last proximal step's result, which is sparse, and its residual
    r: Array
    threshold: Array
    following: Array  # the next threshold
    length: Array  # the step size
    proving: Array
    error: Array
    mark: Array  # the least error·λ-like measure so far, and when it was reached
    idle: Array
    steps: Array


class Limits(NamedTuple):
    """When a descent stops."""

    tol: Array
    steps: Any
    noise: Any  # the error in b, over ‖b‖, that basis pursuit leaves unexplained


def descend(model: Model, x: Array, limits: Limits, level: Any = 0) -> Outcome:
    """Run from x until the problem is solved, progress stops, or the steps run out.

    A working set passes `level`: the descent is interrupted when λ falls to level·‖r‖, where
    columns outside the set would enter.
    """
    penalty, fidelity, m = model.penalty, model.fidelity, model.b.size
    (tol, budget, noise), w = limits, penalty.finite_w
    squares, products = model.squared_columns()
    metric, size = 1 / squares, norm(model.b)
    floor = noise * size / m**0.5 * jnp.mean(jnp.sqrt(squares)) / penalty.typical_weight()
    exact = fidelity.is_constraint and fidelity.radius <= noise * size
    lowest = floor if fidelity.lam is None else fidelity.lam

    def without_noise(x: Array) -> Array:
        return jnp.where(modulus(x) > NOISE * floor * metric * w, x, 0)

    def step(carry: _Carry) -> _Carry:
        point, lam, length = carry.point, carry.following, carry.length * metric
        v = point.x + length * point.g
        pull, bound = penalty.pull(v), lam * w
        if fidelity.is_constraint:
            fade = jnp.clip((FADE[1] - divide(pull, length * bound)) / (FADE[1] - FADE[0]), 0, 1)
            bound = jnp.where(exact & ~carry.proving, fade, 1) * bound
        active, subgradient = pull > length * bound, bound * phase(v)
        dx = jnp.where(active, length * (point.g - subgradient), -point.x)
        dr = -model.forward(dx).astype(point.r.dtype)
        new = Point(point.x + dx, point.r + dr, model.adjoint(point.r + dr))
        change = Point(dx, dr, new.g - point.g)

        slope = jnp.where(active, new.g - subgradient, 0)
        bend = (
            phase(v) * sqrt(jnp.where(active, divide(bound, modulus(new.x)), 0))
            if is_complex(v)
            else None
        )
        move = extrapolate(change, carry.move, slope, bend)
        # The Barzilai–Borwein step size, averaged with the last one to damp its swings.
        step_size = divide(inner(dx, dx * squares), inner(dr, dr), carry.length)
        step_size = jnp.sqrt(carry.length * step_size)

        count = jnp.sum(active, dtype=lam.dtype)
        dual = jnp.sqrt(step_size * jnp.sum(jnp.where(active, w * w * metric, 0)))
        following = next_threshold(
            fidelity, lam, penalty.gauge(new.g), norm(new.r), dual, count / m
        )
        following = jnp.where(carry.proving, lam, jnp.maximum(following, lowest))
        error = judge(model, new.x, new.r / lam, new.r, new.g / lam).error
        # Progress is a fall in λ, or in the error once λ has settled.
        searching = exact & ~carry.proving
        measure = lam * jnp.where(searching, 1, jnp.minimum(error, 1))
        better = (measure < carry.mark / 2) & (count <= m)
        return _Carry(
            point=point.plus(move),
            move=move,
            x=new.x,
            r=new.r,
            threshold=lam,
            following=following,
            length=step_size,
            proving=carry.proving,
            error=jnp.where(searching, jnp.maximum(error, 1), error),
            mark=jnp.where(better, measure, carry.mark),
            idle=jnp.where(better, 0, carry.idle + 1),
            steps=carry.steps + 1,
        )

    def reached_level(carry: _Carry) -> Array:
        return (
            (carry.steps > 2)
            & (carry.following < level * norm(carry.r))
            & (carry.following < 0.9 * carry.threshold)
        )

    def found(carry: _Carry) -> Array:
        return exact & ~carry.proving & (carry.threshold <= floor)

    def alive(carry: _Carry) -> Array:
        going = (carry.error > 0.9 * tol) & (carry.steps < budget) & (carry.idle < PATIENCE)
        return going & ~reached_level(carry)

    def one_pass(carry: _Carry) -> _Carry:
        return lax.while_loop(lambda c: alive(c) & ~found(c), step, carry)

    def pass_and_switch(carry: _Carry) -> _Carry:
        carry = one_pass(carry)
        x, still = without_noise(carry.x), jax.tree.map(jnp.zeros_like, carry.move)
        fits = norm(carry.r) <= 8 * noise * size
        proof = carry._replace(
            point=still._replace(x=x),
            move=still,
            following=PROOF_THRESHOLD * floor,
            proving=jnp.array(True),
            mark=jnp.full_like(floor, jnp.inf),
        )
        return select(found(carry) & fits, proof, carry._replace(idle=jnp.int32(PATIENCE)))

    r = model.b - model.forward(x)
    start = Point(x, r, model.adjoint(r))
    one, infinity = jnp.ones_like(floor), jnp.full_like(floor, jnp.inf)
    first = jnp.maximum(0.5 * penalty.gauge(start.g), lowest)
    if fidelity.epsilon is not None:  # a warm start is already near its λ
        first = jnp.where(jnp.any(x != 0), 2 * first, first)
    still = jax.tree.map(jnp.zeros_like, start)
    zero = jnp.int32(0)
    carry = _Carry(
        start,
        still,
        x,
        r,
        infinity,
        first,
        0.8 * one,
        jnp.array(False),
        infinity,
        infinity,
        zero,
        zero,
    )
    if fidelity.is_constraint:
        carry = lax.while_loop(alive, pass_and_switch, carry)
        carry = carry._replace(x=jnp.where(carry.proving, without_noise(carry.x), carry.x))
    else:
        carry = one_pass(carry)
    return Outcome(
        x=carry.x,
        y=carry.r / carry.threshold,
        threshold=carry.threshold,
        solved=carry.error <= 0.9 * tol,
        interrupted=reached_level(carry),
        steps=carry.steps,
        products=products + 2 + 2 * carry.steps,
    )
