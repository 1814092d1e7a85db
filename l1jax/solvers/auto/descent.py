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

import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import divide, inner, is_complex, modulus, norm, phase, run_if, sqrt
from l1jax._pytree import select
from l1jax.problems.certificate import judge
from l1jax.solvers.auto.model import Model
from l1jax.solvers.auto.steering import next_threshold
from l1jax.solvers.auto.subspace import Move, extrapolate, weighted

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
    point: Array  # the extrapolated x, with its residual and Aᴴ of that
    r: Array
    g: Array
    move: Move
    x: Array  # the last proximal step's result, which is sparse
    threshold: Array
    following: Array  # the next threshold
    length: Array  # the step size
    proving: Array
    error: Array
    mark: Array  # the last marked progress, and the steps since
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
    # The correlation with a typical column, of a random residual of norm 1.
    chance = jnp.mean(jnp.sqrt(squares)) / (m**0.5 * penalty.typical_weight())
    floor = noise * size * chance
    exact = fidelity.is_constraint and fidelity.radius <= noise * size
    lowest = floor if fidelity.lam is None else fidelity.lam
    still = Move(jnp.zeros_like(x), jnp.zeros_like(model.b))

    def without_noise(x: Array) -> Array:
        return jnp.where(modulus(x) > NOISE * floor * metric * w, x, 0)

    def step(carry: _Carry) -> _Carry:
        lam, length = carry.following, carry.length * metric
        v = carry.point + length * carry.g
        pull, bound = penalty.pull(v), lam * w
        if fidelity.is_constraint:
            fade = jnp.clip((FADE[1] - divide(pull, length * bound)) / (FADE[1] - FADE[0]), 0, 1)
            bound = jnp.where(exact & ~carry.proving, fade, 1) * bound
        dx = jnp.where(pull > length * bound, length * (carry.g - bound * phase(v)), -carry.point)
        change = Move(dx, -model.forward(dx).astype(carry.r.dtype))
        x = carry.point + dx

        bend = phase(x) * sqrt(divide(bound, modulus(x))) if is_complex(x) else None
        move = extrapolate(change, carry.move, squares, carry.length, bend)
        r = carry.r + move.r
        g = model.adjoint(r)
        # The Barzilai–Borwein step size, averaged with the last one to damp its swings.
        step_size = divide(weighted(dx, dx, squares), inner(change.r, change.r), carry.length)
        step_size = jnp.sqrt(carry.length * step_size)

        active = jnp.sign(modulus(x))
        count, spread = jnp.sum(active), w * w * metric
        dual = jnp.sqrt(step_size * (inner(active, spread) if spread.ndim else count * spread))
        correlation = lam * penalty.gauge(g / lam)
        following = next_threshold(
            fidelity, lam, correlation, chance * norm(r), norm(r), dual, count / m
        )
        following = jnp.where(carry.proving, lam, jnp.maximum(following, lowest))
        error = judge(model, x, r / lam, carry.r + change.r, g / lam).error
        # Progress is a fall in λ, or in the error once λ has settled.
        searching = exact & ~carry.proving
        measure = lam * jnp.where(searching, 1, jnp.minimum(error, 1))
        better = (measure < carry.mark / 2) & (count <= m)
        return _Carry(
            point=carry.point + move.x,
            r=r,
            g=g,
            move=move,
            x=x,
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
        fits = norm(carry.r) <= 8 * noise * size
        proof = carry._replace(
            point=without_noise(carry.x),
            r=still.r,
            g=still.x,
            move=still,
            following=PROOF_THRESHOLD * floor,
            proving=jnp.array(True),
            mark=jnp.full_like(floor, jnp.inf),
        )
        return select(found(carry) & fits, proof, carry._replace(idle=jnp.int32(PATIENCE)))

    warm = jnp.any(x != 0)
    r = run_if(warm, lambda b: b - model.forward(x), model.b)
    g = model.adjoint(r)
    # A warm start of a model with epsilon is already near its λ.
    share = jnp.where(warm & (fidelity.epsilon is not None), 1, 0.5)
    unknown = jnp.full_like(floor, jnp.inf)
    carry = _Carry(
        point=x,
        r=r,
        g=g,
        move=still,
        x=x,
        threshold=unknown,
        following=jnp.maximum(share * penalty.gauge(g), lowest),
        length=jnp.full_like(floor, 0.8),
        proving=jnp.array(False),
        error=unknown,
        mark=unknown,
        idle=jnp.int32(0),
        steps=jnp.int32(0),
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
        products=products + 1 + warm + 2 * carry.steps,
    )
