"""The search for a proof by products with A and Aᴴ alone: accelerated gradient steps on

    ½‖h‖²,  where h = (the nearest point to Aᴴy that is s on S and within τ off S) − Aᴴy.

If the minimum is zero for some τ < 1, y proves success. Otherwise Ah = 0 at the minimum, and h
proves that τ was too small: τ then moves halfway to 1, until h proves failure.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, inner, noise_like, norm, real_dtype, roundoff
from l1jax.operators import Operator
from l1jax.operators.norm import spectral_norm
from l1jax.trials.verdicts.pattern import Pattern
from l1jax.trials.verdicts.proofs import ROUNDING, Verdict, descent, proves_success

MAX_STEPS = 20_000
CHECK_EVERY = 10  # a check costs as much as two steps
FIRST_LEVEL = 0.8  # a lower τ proves easy successes sooner, and must be raised more often
# With x ≥ 0, h must be positive off S even after its rounding. It is kept over this share of its
# mean, times 1 − τ, which lowers its bound by about that share.
FLOOR = 0.25


class _Search(NamedTuple):
    y: Array
    ahead: Array  # y with its momentum
    age: Array  # steps since the momentum was last dropped
    level: Array  # τ
    recovered: Array
    failed: Array
    steps: Array


def search(A: Operator, pattern: Pattern, max_steps: Array) -> Verdict:
    """The verdict on one trial. The signs are complex if A is."""
    signs, support = pattern.signs, pattern.fixed
    m, real = A.shape[0], real_dtype(signs.dtype)
    unit = divide(1, spectral_norm(A).upper)
    error = ROUNDING * roundoff(signs) * A.shape[1].bit_length() ** 0.5

    def forward(h: Array) -> Array:
        return unit * (A @ h)

    def adjoint(y: Array) -> Array:
        return unit * (A.H @ y)

    def shortfall(g: Array, level: Array) -> Array:
        miss = pattern.clip(g, level) - g
        if not pattern.norms.nonneg:
            return miss
        return miss - FLOOR * (1 - level) * jnp.mean(abs(miss)) * ~support

    probe = support * noise_like(signs.size, signs.dtype)
    support_gain = _inverse_gain(lambda v: support * adjoint(forward(v)), probe, max_steps)
    row_gain: Array | float = 1.0
    if not A.row_frame:
        probe = noise_like(m, signs.dtype)
        row_gain = _inverse_gain(lambda v: forward(adjoint(v)), probe, max_steps)

    def step(_: Array, state: _Search) -> _Search:
        slope = forward(shortfall(adjoint(state.ahead), state.level))
        y = state.ahead + slope
        age = jnp.where(inner(slope, y - state.y) < 0, 0, state.age + 1)
        return state._replace(y=y, ahead=y + age / (age + 3) * (y - state.y), age=age)

    def block(state: _Search) -> _Search:
        steps = jnp.minimum(CHECK_EVERY, max_steps - state.steps)
        state = lax.fori_loop(0, steps, step, state)
        g = adjoint(state.y)
        h = -shortfall(g, state.level)
        h = h - adjoint(forward(h))
        bound = descent(pattern, h, row_gain * (norm(forward(h)) + error * norm(h)))
        return state._replace(
            level=jnp.where(bound > state.level, (1 + bound) / 2, state.level),
            recovered=proves_success(pattern, g, error * norm(state.y), support_gain),
            failed=bound > 1,
            steps=state.steps + steps,
        )

    def unfinished(state: _Search) -> Array:
        able = (state.steps < max_steps) & jnp.isfinite(norm(state.y))
        return able & ~state.recovered & ~state.failed

    y, no = jnp.zeros(m, signs.dtype), jnp.array(False)
    start = _Search(y, y, jnp.zeros((), real), jnp.asarray(FIRST_LEVEL, real), no, no, jnp.int32(0))
    end = lax.while_loop(unfinished, block, start)
    return Verdict(end.recovered, end.recovered | end.failed, end.steps)


class _Probe(NamedTuple):
    residual: Array
    direction: Array
    weight: Array  # the direction's polynomial at λ = 0
    slope: Array  # −p′(0)
    steps: Array


def _inverse_gain(gram: Callable[[Array], Array], probe: Array, max_steps: Array) -> Array:
    """A bound on 1/√λ_min for a Gram map of norm at most 1; infinite if it may be singular.

    Conjugate gradients multiply each eigenvector's part of the probe by a polynomial p(λ), which
    is at least 1 + λ·p′(0) up to its first root. So once every part has been halved,
    1/λ ≤ −2p′(0). That fails only if the probe is orthogonal to the lowest eigenvector, to within
    rounding.
    """
    eps = roundoff(probe)

    def solved(state: _Probe) -> Array:
        return norm(state.residual) <= 8 * eps

    def regular(state: _Probe) -> Array:
        return state.slope < 1 / (64 * eps)

    def step(state: _Probe) -> _Probe:
        image, energy = gram(state.direction), inner(state.residual, state.residual)
        length = energy / jnp.abs(inner(state.direction, image))
        residual = state.residual - length * image
        ratio = inner(residual, residual) / energy
        direction, weight = residual + ratio * state.direction, 1 + ratio * state.weight
        slope = state.slope + length * state.weight
        return _Probe(residual, direction, weight, slope, state.steps + 1)

    one = jnp.ones((), real_dtype(probe.dtype))
    end = lax.while_loop(
        lambda state: ~solved(state) & regular(state) & (state.steps < max_steps),
        step,
        _Probe(probe, probe, one, 0 * one, jnp.int32(0)),
    )
    return jnp.where(solved(end) & regular(end), jnp.sqrt(2 * end.slope), jnp.inf)
