"""Finds the few singular values that stand far above the rest, such as the mean of 0/1 patterns.

For any real-orthonormal vectors uⱼ, with wⱼ = Aᴴuⱼ and P the projection that removes them,

    ‖Ax‖² ≤ ‖PA‖²·‖x‖² + Σ Re⟨wⱼ, x⟩²

So inexact vectors only loosen the bound. A step size can then follow ‖PA‖ instead of ‖A‖.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from l1jax._linalg.arithmetic import (
    divide,
    is_complex,
    matmul,
    noise_like,
    norm,
    real_dtype,
    roundoff,
)
from l1jax.operators.base import Operator

# Room for this many real directions. Each takes the memory of two vectors like x.
MOST_OUTLIERS = 16
# Power steps for each. They leave (σ₂/σ₁)⁸ of the other directions in it.
POWER_STEPS = 5
# Power steps for ‖PA‖, and the factor on their result. The chance that it is still too low is at
# most √m·MARGIN^(2 − 2·steps) (Kuczyński and Woźniakowski, 1992), which is 2e-6·√m.
LAST_STEPS, MARGIN = 60, 1.12
# The search ends at a singular value that has about this many others close to it.
CROWD = 3 * MOST_OUTLIERS
# An outlier is this many times the value at which the search ends. A lower one gains too little.
OUTSIZE = 1.5
# A singular value under this many roundings of ‖A‖ is zero.
NULL_ROUNDINGS = 100
# The rest counts as at least this many times √roundoff·‖A‖, since solves with the bound cancel.
LEAST_REST = 4


class Outliers(NamedTuple):
    """The first `number` rows of `left` are the uⱼ, and those of `right` the wⱼ. Others are 0."""

    left: Array
    right: Array
    number: Array
    rest: Array  # at least ‖PA‖, and not 0
    inverse_gram: Array  # of the wⱼ

    def cancelling(self, g: Array) -> Array:
        """The combination y of the uⱼ for which g + Aᴴy has no part along any wⱼ."""
        return -matmul(matmul(self.inverse_gram, matmul(self.right, g.conj()).real), self.left)

    def fitting(self, r: Array) -> Array:
        """The combination x of the wⱼ for which r − Ax has no part along any uⱼ."""
        return matmul(matmul(self.inverse_gram, matmul(self.left, r.conj()).real), self.right)


class _Search(NamedTuple):
    left: Array
    right: Array
    values: Array  # ‖wⱼ‖ over ‖A‖
    number: Array  # of those that are outliers, as far as is known
    runs: Array
    ended: Array  # the next run measures the rest
    rest: Array  # over ‖A‖; negative until it is known


def without(rows: Array, y: Array) -> Array:
    """y less its part along each of these real-orthonormal rows."""
    return y - matmul(matmul(rows, y.conj()).real.astype(rows.dtype), rows)


def find_outliers(A: Operator, upper: Array, dtype: Any, real: bool) -> tuple[Outliers, Array]:
    """The outliers of an A with ‖A‖ ≤ `upper` whose images have this dtype; and the products spent.

    Each run of power steps finds one. If there are none, that usually shows after the first run.
    Otherwise a last, longer run measures the rest. One loop does both, so they compile once.
    """
    (m, n), eps = A.shape, roundoff(upper)
    room = min(MOST_OUTLIERS, m, n)
    ranks = np.arange(1, room + 1, dtype=np.int32)

    def run(old: _Search) -> _Search:
        steps = jnp.where(old.ended, LAST_STEPS, POWER_STEPS)
        u, w, crowd = _power_steps(A, old.left, upper, real, steps, old.runs + 1)
        value = norm(w / upper)
        null, new = value <= NULL_ROUNDINGS * eps, (ranks == old.runs + 1) & ~old.ended
        values = jnp.where(new & ~null, value, old.values)
        outsize = values > OUTSIZE * jnp.min(jnp.where(values > 0, values, 1))
        number = jnp.max(jnp.where(outsize, ranks, 0))
        ended = old.ended | null | ~(crowd < CROWD) | (old.runs + 1 == room)
        kept = (~ended | (ranks <= number))[:, None]
        left, right = (
            jnp.where(kept, jnp.where(new[:, None], v, rows), 0)
            for v, rows in ((u, old.left), (w, old.right))
        )
        measured = jnp.fmax(MARGIN * value, LEAST_REST * eps**0.5)
        rest = jnp.where(old.ended, measured, jnp.where(ended & (number == 0), 1, old.rest))
        return _Search(left, right, values, number, old.runs + 1, ended, rest)

    rows = jnp.zeros((room, m), dtype), jnp.zeros((room, n), real_dtype(dtype) if real else dtype)
    zero, unknown = jnp.int32(0), jnp.full((), -1, upper.dtype)
    first = _Search(*rows, jnp.zeros(room, upper.dtype), zero, zero, jnp.array(False), unknown)
    found = lax.while_loop(lambda search: search.rest < 0, run, first)
    gram, unit = matmul(found.right.conj(), found.right.T).real, jnp.eye(room, dtype=upper.dtype)
    factor = lax.linalg.cholesky(gram + unit * (ranks > found.number), symmetrize_input=False)
    inverse = cho_solve((factor, True), unit)
    steps = POWER_STEPS * found.runs + (LAST_STEPS - POWER_STEPS) * (found.number > 0)
    return Outliers(found.left, found.right, found.number, found.rest * upper, inverse), 2 * steps


def _power_steps(
    A: Operator, left: Array, unit: Array, real: bool, steps: Array, seed: Array
) -> tuple[Array, Array, Array]:
    """A unit u near PA's top left singular vector; Aᴴu; and how many values are near the top.

    That number is Σ (σᵢ/σ₁)^(4·steps − 4), which the length of a random vector's iterate shows.
    """
    (m, n), parts = A.shape, 2 if is_complex(left) else 1
    noise = noise_like(parts * m, unit.dtype, seed)
    start = lax.complex(*noise.reshape(2, m)) if is_complex(left) else noise

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        image, _, _, _, growth = carry
        image = without(left, without(left, image))  # the first pass leaves its own rounding
        length = norm(image)
        u = image * divide(1, length)
        w = (A.H @ u).real if real else A.H @ u
        return (A @ (w / unit) / unit).astype(left.dtype), u, w, length, growth + jnp.log(length)

    w, size = jnp.zeros(n, unit.dtype if real else left.dtype), (parts * m / 12) ** 0.5
    first: tuple[Array, ...] = start / size, start, w, jnp.ones_like(unit), jnp.zeros_like(unit)
    _, u, w, length, growth = lax.fori_loop(0, steps, step, first)
    return u, w, parts * m * jnp.exp(2 * (growth - (steps - 1) * jnp.log(length)))
