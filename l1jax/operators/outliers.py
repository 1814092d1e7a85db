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
    noise_like,
    norm,
    real_dtype,
    roundoff,
    run_if,
)
from l1jax._linalg.products import matmul
from l1jax._linalg.scatter import set_at
from l1jax._pytree import leaf, static
from l1jax.operators.base import Operator
from l1jax.operators.norm import spectral_norm

# Room for this many real directions. Each takes the memory of two vectors like x.
MOST_OUTLIERS = 16
# Power steps for each. They leave (σ₂/σ₁)⁸ of the other directions in it.
POWER_STEPS = 4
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


class _Deflated(Operator):
    """PA, for an x that may be held to be real."""

    operator: Operator
    left: Array = leaf(2)
    real: bool = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def dtype(self) -> np.dtype:
        return self.left.dtype

    @property
    def complex_linear(self) -> bool:
        return not is_complex(self.left)

    def forward(self, x: Array) -> Array:
        return without(self.left, self.operator @ (x.real if self.real else x))

    def adjoint(self, y: Array) -> Array:
        g = self.operator.H @ without(self.left, y)
        return (g.real if self.real else g).astype(self.dtype)

    def _data(self) -> list[Any]:
        return [self.left]


def without(rows: Array, y: Array) -> Array:
    """y less its part along each of these real-orthonormal rows."""
    return y - matmul(matmul(rows, y.conj()).real.astype(rows.dtype), rows)


def find_outliers(A: Operator, upper: Array, dtype: Any, real: bool) -> tuple[Outliers, Array]:
    """The outliers of an A with ‖A‖ ≤ `upper` whose images have this dtype; and the products spent.

    If there are none, that usually shows after one run of power steps.
    """
    m, n = A.shape
    room = min(MOST_OUTLIERS, m, n)

    def unfinished(carry: tuple[Array, ...]) -> Array:
        *_, tried, crowded = carry
        return (tried < room) & ~crowded

    def add_one(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        left, right, values, tried, _ = carry
        u, w, crowd = _power_steps(_Deflated(A, left, real), upper, tried)
        value = norm(w / upper)
        null = value <= NULL_ROUNDINGS * roundoff(value)
        values = set_at(values, tried, jnp.where(null, 0, value))
        return (
            set_at(left, tried, u),
            set_at(right, tried, w),
            values,
            tried + 1,
            null | ~(crowd < CROWD),
        )

    empty = jnp.zeros((room, m), dtype), jnp.zeros((room, n), dtype), jnp.zeros(room, upper.dtype)
    first: tuple[Array, ...] = (*empty, jnp.int32(0), jnp.array(False))
    left, right, values, tried, _ = lax.while_loop(unfinished, add_one, first)
    outsize = values > OUTSIZE * jnp.min(jnp.where(values > 0, values, 1))
    ranks = jnp.arange(1, room + 1, dtype=jnp.int32)
    count = jnp.max(jnp.where(outsize, ranks, 0))
    left, right = (jnp.where((ranks <= count)[:, None], rows, 0) for rows in (left, right))

    # By Lanczos, since a bound that is a tenth too high can make a solve several times as long.
    def measure(_: tuple[Array, Array]) -> tuple[Array, Array]:
        found = spectral_norm(_Deflated(A, left, real))
        least = LEAST_REST * roundoff(upper) ** 0.5 * upper
        return jnp.maximum(found.upper, least), jnp.int32(found.products)

    rest, products = run_if(count > 0, measure, (upper, jnp.int32(0)))
    right = right.real if real else right
    gram, unit = matmul(right.conj(), right.T).real, jnp.eye(room, dtype=upper.dtype)
    factor = lax.linalg.cholesky(gram + unit * (ranks > count), symmetrize_input=False)
    outliers = Outliers(left, right, count, rest, cho_solve((factor, True), unit))
    return outliers, products + 2 * (POWER_STEPS + 1) * tried


def _power_steps(A: _Deflated, unit: Array, seed: Array) -> tuple[Array, Array, Array]:
    """A unit vector u near the top left singular vector; Aᴴu; and how many values are near the top.

    That number is Σ (σᵢ/σ₁)^(4·steps), which the length of a random vector's iterate estimates.
    """
    m, parts = A.shape[0], 2 if is_complex(A) else 1
    noise = noise_like(parts * m, real_dtype(A.dtype), seed + 1)
    start = lax.complex(*noise.reshape(2, m)) if is_complex(A) else noise

    def step(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        image, _, _, lengths = carry
        image = without(A.left, image)  # again, since the first pass leaves its own rounding
        u = image * divide(1, norm(image))
        w = A.adjoint(u)
        image = A.forward(w / unit) / unit
        return image, u, w, set_at(lengths, index, norm(image))

    lengths = jnp.zeros(POWER_STEPS + 1, unit.dtype)
    first: tuple[Array, ...] = start, start, jnp.zeros(A.shape[1], A.dtype), lengths
    _, u, w, lengths = lax.fori_loop(0, POWER_STEPS + 1, step, first)
    return u, w, parts * m * jnp.prod(divide(lengths, lengths[-1])) ** 2
