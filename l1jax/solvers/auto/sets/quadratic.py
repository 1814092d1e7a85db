"""The lasso on a working set, written on its Gram matrix, so that neither m nor n appears.

    min ½dᴴGd − Re⟨c, d⟩ + λ·penalty(origin + d),   with c = Bᴴr at the origin

Solving for the offset d keeps rounding relative to what is left to do. So each round refines the
last one against A itself, although G has the square of A's condition number.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from l1jax._krylov import conjugate_residuals
from l1jax._numerics import is_complex, matmul, modulus, roundoff
from l1jax.problems.penalty import Penalty
from l1jax.solvers.auto.sets.sparse import SparseGram

# From this size, only as much of G is factored as the support needs, in quarters.
COMPACT_FROM = 240
# Without G, a solve stops at this relative residual, or after this many steps.
KRYLOV_LIMITS = 1e-3, 30


class Quadratic(NamedTuple):
    """All but G, in units in which the columns have length 1."""

    c: Array
    origin: Array
    penalty: Penalty
    level: Array  # λ
    slack: Array  # how far each entry may be from its optimality condition
    budget: Array

    def excess(self, d: Array, g: Array) -> Array:
        """The worst misfit over its slack, given g = c − Gd. At most 1 is good enough."""
        misfit = self.penalty.misfit(self.origin + d, g, self.level)
        rounding = 4 * (modulus(d) + modulus(self.c)) + jnp.max(modulus(d))
        return jnp.max(misfit / (self.slack + roundoff(g) * rounding))


class Offset(NamedTuple):
    """Where a method has got to."""

    d: Array
    g: Array  # c − Gd
    excess: Array
    steps: Array


def times(gram: Array | SparseGram, d: Array) -> Array:
    """Gd."""
    return gram(d) if isinstance(gram, SparseGram) else matmul(gram, d)


def solve_on_support(
    gram: Array | SparseGram, quadratic: Quadratic, x: Array, ridge: Array, rhs: Array
) -> Array:
    """(G + the penalty's curvature at x + ridge·I)⁻¹·rhs on the support of x, and zero off it."""
    penalty, support = quadratic.penalty, x != 0
    if isinstance(gram, SparseGram):
        bend = penalty.bend(x, quadratic.level) if is_complex(x) else None

        def matrix(v: Array) -> Array:
            curvature = 0 if bend is None else 1j * bend * (bend.conj() * v).imag
            return jnp.where(support, times(gram, v) + curvature, 0)

        return conjugate_residuals(matrix, jnp.where(support, rhs, 0), *KRYLOV_LIMITS)
    if not is_complex(gram):
        return _solve_real(gram, support, ridge, rhs)
    bend = penalty.bend(x, quadratic.level)
    across = jnp.stack([-bend.imag, bend.real])
    curvature = across[:, :, None, None] * across * jnp.eye(x.size, dtype=across.dtype)[:, None]
    real = jnp.block([[gram.real, -gram.imag], [gram.imag, gram.real]])
    free = jnp.append(support, support & (penalty.tangent(jnp.full_like(x, 1j)) != 0))
    parts = _solve_real(
        real + curvature.reshape(real.shape), free, ridge, jnp.append(rhs.real, rhs.imag)
    )
    return lax.complex(*jnp.split(parts, 2))


def _solve_real(matrix: Array, free: Array, ridge: Array, rhs: Array) -> Array:
    size = free.size
    if size < COMPACT_FROM:
        return _solve_masked(matrix, free, ridge, rhs)
    _, order = lax.optimization_barrier(lax.top_k(free.astype(jnp.float32), size))

    def compact(width: int) -> Array:
        kept = order[:width]
        part = matrix.at[kept[:, None], kept].get(mode="promise_in_bounds")
        return jnp.zeros_like(rhs).at[kept].set(_solve_masked(part, free[kept], ridge, rhs[kept]))

    parts = [functools.partial(compact, size * quarters // 4) for quarters in (2, 3)]
    whole = functools.partial(_solve_masked, matrix, free, ridge, rhs)
    return lax.switch((4 * jnp.sum(free) - 1) // size - 1, [*parts, whole])


def _solve_masked(matrix: Array, free: Array, ridge: Array, rhs: Array) -> Array:
    matrix = jnp.where(free[:, None] & free, matrix, 0) + jnp.diag(jnp.where(free, ridge, 1))
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    half = solve_triangular(factor, jnp.where(free, rhs, 0), lower=True)
    return solve_triangular(factor, half, lower=True, trans=1)
