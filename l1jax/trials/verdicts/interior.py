"""The search for a proof when A is an explicit matrix: an interior-point method on

    min t  subject to  g = Aᴴy,  g = s on S,  |g| ≤ t off S.

Its primal iterates are candidates for the proof of success and its dual ones for the proof of
failure, so it stops as soon as the two bounds on t lie on one side of 1. Each constraint is a
second-order cone, which covers real and complex data alike. The scaling is Nesterov and Todd's,
and the step is Mehrotra's.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import (
    is_complex,
    matmul,
    modulus,
    norm,
    real_product,
    roundoff,
    sqrt,
)
from l1jax.trials.verdicts.factor import gram, inverse_factor
from l1jax.trials.verdicts.proofs import Verdict, descent, proves_success
from l1jax.trials.verdicts.whiten import MOST_SKEW, whiten

MAX_STEPS = 40
# How far inside its cones the start lies, and how much of the way to their boundary a step goes.
# Bolder values save steps on easy trials and lose them on borderline ones.
START_MARGIN = 0.2
STEP_FRACTION = 0.95


class _Cones(NamedTuple):
    """A vector in the space of the n cones |tail| ≤ head."""

    head: Array
    tail: Array

    def determinant(self) -> Array:
        size = modulus(self.tail)
        return (self.head - size) * (self.head + size)

    def dot(self, other: "_Cones") -> Array:
        return self.head * other.head + real_product(self.tail, other.tail)

    def times(self, other: "_Cones") -> "_Cones":
        """The Jordan product."""
        return _Cones(self.dot(other), self.head * other.tail + other.head * self.tail)

    def over(self, other: "_Cones") -> "_Cones":
        """The u for which `other.times(u)` is this vector."""
        head = _Cones(other.head, -other.tail).dot(self) / other.determinant()
        return _Cones(head, (self.tail - head * other.tail) / other.head)

    def boost(self, u: "_Cones") -> "_Cones":
        """The square root of 2vvᵀ − diag(1, −I) applied to u, for this v of determinant 1."""
        along = u.head + real_product(self.tail, u.tail) / (1 + self.head)
        return _Cones(self.dot(u), u.tail + along * self.tail)

    def plus(self, length: Array, other: "_Cones") -> "_Cones":
        return _Cones(self.head + length * other.head, self.tail + length * other.tail)

    def reach(self, direction: "_Cones", off: Array) -> Array:
        """The longest step up to 1 along `direction` that stays well inside the cones `off` S."""
        a, c = direction.determinant(), self.determinant()
        b = self.head * direction.head - real_product(self.tail, direction.tail)
        inverse = jnp.max(jnp.where(off, (sqrt(b * b - a * c) - b) / c, 0))
        return STEP_FRACTION / jnp.maximum(inverse, STEP_FRACTION)


class _Search(NamedTuple):
    y: Array
    primal: _Cones  # (t, g off S)
    dual: _Cones  # (w, −h off S), with Σw = 1
    recovered: Array
    failed: Array
    steps: Array


def search(A: Array, signs: Array, max_steps: Array) -> Verdict:
    """The verdict on one trial. A and `signs` have one dtype."""
    Q, error = whiten(A)
    (m, n), eps, off = Q.shape, roundoff(Q), signs == 0

    # The support's columns, as rows, in a fixed number of slots: m + 1 are dependent already.
    slots = min(m + 1, n)
    (index,) = jnp.nonzero(~off, size=slots, fill_value=n)
    columns = Q.conj().T.at[index].get(mode="fill", fill_value=0)
    shift = 16 * eps * m**0.5  # keeps the factor finite for dependent columns
    R = inverse_factor(gram(columns) + jnp.diag(jnp.where(index < n, shift, 1)))
    R = R * (index < n)
    independent = shift * norm(R) ** 2 < 1 / 4
    inverse_gain = jnp.where(independent, 2 * norm(R), jnp.inf)
    basis = matmul(R, columns)  # orthonormal rows that span the support's columns

    def through(v: Array) -> Array:
        return matmul(R, v.at[index].get(mode="fill", fill_value=0))

    def on_support(v: Array) -> Array:
        return jnp.zeros_like(signs).at[index].set(_back(R, v), mode="drop")

    def refutes(h: Array) -> Array:
        h = h - _back(Q, matmul(Q, h))
        return descent(signs, h, (1 + 4 * MOST_SKEW) * (norm(matmul(Q, h)) + error * norm(h))) > 1

    def judged(y: Array, primal: _Cones, dual: _Cones, steps: Array) -> _Search:
        y = y + _back(basis, through(signs - _back(Q, y)))
        recovered = proves_success(signs, _back(Q, y), error * norm(y), inverse_gain)
        h = -dual.tail - on_support(matmul(basis, matmul(Q, -dual.tail)))
        # Among dependent columns, the shifted least-squares fit of s is nearly a null vector.
        h = jnp.where(independent, h, -on_support(through(signs)))
        return _Search(y, primal, dual, recovered, refutes(h), steps)

    # Moves of y that keep g = s on S lie in the range of `free`, and change g by Bᴴ.
    fixed = gram(basis.conj().T)
    free = jnp.eye(m, dtype=Q.dtype) - fixed
    B = matmul(free, Q) * off

    def step(state: _Search) -> _Search:
        move, primal, dual = _step(B, fixed, off, state.primal, state.dual)
        return judged(state.y + matmul(free, move), primal, dual, state.steps + 1)

    def unfinished(state: _Search) -> Array:
        gap = jnp.sum(off * state.primal.dot(state.dual))
        able = independent & (gap > error) & (state.steps < max_steps)
        return able & ~state.recovered & ~state.failed

    # The least-norm y is feasible, and so is the dual point along its own g.
    y = _back(basis, through(signs))
    g = _back(Q, y) * off
    size = modulus(g)
    weights = size + START_MARGIN * jnp.max(size)
    total = jnp.sum(off * weights)
    primal = _Cones(jnp.full_like(size, (1 + START_MARGIN) * jnp.max(size)), g)
    start = judged(y, primal, _Cones(weights / total, -g / total), jnp.int32(0))
    end = lax.while_loop(unfinished, step, start)
    return Verdict(end.recovered, end.recovered | end.failed, end.steps)


def _step(
    B: Array, fixed: Array, off: Array, primal: _Cones, dual: _Cones
) -> tuple[Array, _Cones, _Cones]:
    """One predictor-corrector step: the move z, for which g gains Bᴴz, and the new points."""
    # The scaling H = η(2vvᵀ − diag(1, −I)) maps the primal point to the dual one.
    p, d = jnp.sqrt(primal.determinant()), jnp.sqrt(dual.determinant())
    eta = jnp.where(off, d / p, 0)
    length = jnp.sqrt(2 + 2 * primal.dot(dual) / (p * d))
    v = _Cones(
        jnp.where(off, (dual.head / d + primal.head / p) / length, 0),
        jnp.where(off, (dual.tail / d - primal.tail / p) / length, 0),
    )

    def scale(u: _Cones) -> _Cones:
        along = 2 * v.dot(u)
        return _Cones(eta * (along * v.head - u.head), eta * (along * v.tail + u.tail))

    solve = _normal_equations(B, fixed, eta, v.tail)
    ones = jnp.ones_like(eta)
    z_per_t = -solve(matmul(B, 2 * eta * v.head * v.tail))
    per_t = _Cones(ones, _back(B, z_per_t))
    curvature = jnp.sum(scale(per_t).head)

    def direction(target: _Cones, z: Array, g: Array) -> tuple[Array, _Cones, _Cones]:
        """Newton's step for dual⁺ = target − H·Δprimal, from its part (z, g) at a fixed t."""
        at_fixed_t = _Cones(0 * ones, g)
        t = (jnp.sum(target.head - scale(at_fixed_t).head) - 1) / curvature
        change = at_fixed_t.plus(t, per_t)
        return z + t * z_per_t, change, target.plus(-ones, scale(change)).plus(-1.0 * off, dual)

    def advance(change: _Cones, dual_change: _Cones) -> tuple[Array, _Cones, _Cones]:
        reach = primal.reach(change, off)
        return (
            reach,
            primal.plus(reach, change),
            dual.plus(dual.reach(dual_change, off), dual_change),
        )

    zero = jnp.zeros_like(primal.tail)
    _, change, dual_change = direction(_Cones(0 * ones, zero), 0 * z_per_t, zero)
    _, predicted, predicted_dual = advance(change, dual_change)
    gap = jnp.sum(off * primal.dot(dual))
    centre = (jnp.sum(off * predicted.dot(predicted_dual)) / gap) ** 2 * gap / jnp.sum(off)
    second = v.boost(change).times(_Cones(v.head, -v.tail).boost(dual_change))
    target = v.boost(_Cones(centre - second.head, -second.tail).over(v.boost(primal)))
    target = _Cones(jnp.where(off, target.head, 0), jnp.where(off, target.tail, 0))
    z = solve(matmul(B, target.tail))
    z, change, dual_change = direction(target, z, _back(B, z))
    reach, primal, dual = advance(change, dual_change)
    return reach * z, primal, dual


def _normal_equations(B: Array, fixed: Array, eta: Array, v: Array) -> Callable[[Array], Array]:
    """Solves B·η(I + 2vvᵀ)·Bᴴz = r. For complex data that map is only linear over the reals."""
    m = len(B)
    fixed = fixed * jnp.mean(eta)  # fills the directions that the support has taken
    if is_complex(B):
        even, turned = gram(B * jnp.sqrt(eta)) + fixed, B * (jnp.sqrt(2 * eta) * v)
        matrix = jnp.block([[even.real, -even.imag], [even.imag, even.real]])
        matrix += gram(jnp.concatenate([turned.real, turned.imag]))
    else:
        matrix = gram(B * jnp.sqrt(eta * (1 + 2 * v * v))) + fixed
    diagonal = jnp.diag(matrix)  # zero where A had a dependent row
    shift = jnp.where(diagonal > 0, 4 * roundoff(B) * diagonal, 1)
    inverse = inverse_factor(matrix + jnp.diag(shift))

    def solve(r: Array) -> Array:
        if not is_complex(B):
            return _back(inverse, matmul(inverse, r))
        z = _back(inverse, matmul(inverse, jnp.concatenate([r.real, r.imag])))
        return lax.complex(z[:m], z[m:])

    return solve


def _back(matrix: Array, v: Array) -> Array:
    """matrixᴴ·v, without the copy that a transpose costs."""
    return matmul(v.conj(), matrix).conj()
