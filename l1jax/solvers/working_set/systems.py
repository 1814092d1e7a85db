"""The linear system of a Newton step on a working set."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from l1jax._compile import device
from l1jax._linalg.arithmetic import is_complex, real_product, roundoff
from l1jax._linalg.cholesky import cholesky, whiten
from l1jax._linalg.krylov import conjugate_residuals
from l1jax._linalg.products import einsum, matmul
from l1jax._linalg.tiled import solve_submatrix
from l1jax.problems.penalties.norms import Curvature
from l1jax.solvers.working_set.quadratic import Quadratic, times
from l1jax.solvers.working_set.sparse import SparseGram

# From this size, only as much of G is factored as the support needs, in quarters.
COMPACT_FROM = 240
# Without G, a solve stops at this relative residual, or after this many steps.
KRYLOV_LIMITS = 1e-3, 30


def solve_on_support(
    gram: Array | SparseGram, quadratic: Quadratic, x: Array, ridge: Array, rhs: Array
) -> Array:
    """(G + the penalty's curvature at x + ridge·I)⁻¹·rhs on the support of x, and zero off it."""
    penalty, support = quadratic.penalty, quadratic.penalty.support(x)
    curvature = penalty.curvature(x, quadratic.threshold * penalty.finite_w)
    if isinstance(gram, SparseGram):

        def matrix(v: Array) -> Array:
            bend = 0 if curvature is None else curvature.times(v)
            return jnp.where(support, times(gram, v) + bend, 0)

        return conjugate_residuals(matrix, jnp.where(support, rhs, 0), *KRYLOV_LIMITS)
    if curvature is None:
        return _solve_real(gram, support, ridge, rhs)
    if x.size > len(gram):
        return _solve_layers(gram, curvature, support, ridge, rhs)
    if not is_complex(gram):
        return _solve_real(gram + _as_matrix(curvature), support, ridge, rhs)
    real = jnp.block([[gram.real, -gram.imag], [gram.imag, gram.real]])
    free = jnp.append(support, support & (penalty.tangent(jnp.full_like(x, 1j)) != 0))
    parts = _solve_real(real + _as_matrix(curvature), free, ridge, jnp.append(rhs.real, rhs.imag))
    return lax.complex(*jnp.split(parts, 2))


def _as_matrix(curvature: Curvature) -> Array:
    """H, on the real parts and then any imaginary ones. Rounding leaves it semidefinite."""
    penalty, direction, strength = curvature
    labels = jnp.arange(direction.size) if penalty.groups is None else penalty.groups.entry_labels()
    if is_complex(direction):
        direction = jnp.append(direction.real, direction.imag)
        labels, strength = jnp.tile(labels, 2), jnp.tile(strength, 2)
    along = jnp.where(labels[:, None] == labels, direction[:, None] * direction, 0)
    identity = jnp.eye(direction.size, dtype=along.dtype) * (1 + 8 * roundoff(along))
    return strength[:, None] * (identity - along)


def _solve_layers(
    gram: Array, curvature: Curvature, support: Array, ridge: Array, rhs: Array
) -> Array:
    """For joint signals. The matrix is P⁻¹ on each, less a term uuᵀ for each group (Woodbury)."""
    (penalty, direction, strength), size = curvature, len(gram)
    assert penalty.groups is not None
    strength = jnp.minimum(strength, roundoff(strength) ** -0.5)  # more would cancel every digit
    support, u = support.reshape(-1, size), (jnp.sqrt(strength) * direction).reshape(-1, size)
    shifted, identity = gram + jnp.diag(strength[:size] + ridge), jnp.eye(size, dtype=gram.dtype)

    def invert(free: Array) -> Array:
        both = free[:, None] & free
        half = whiten(jnp.where(both, shifted, identity), identity)[1]
        return jnp.where(both, matmul(half.T.conj(), half), 0)

    # Only `nonneg` gives the signals different supports.
    inverses = lax.map(invert, support) if penalty.nonneg else invert(support.any(0))[None]

    def apply(v: Array) -> Array:
        return einsum("lij,lj->li", inverses, v) if penalty.nonneg else matmul(v, inverses[0].T)

    if penalty.nonneg:
        coupling = einsum("li,lij,lj->ij", u, inverses, u)
    else:
        coupling = (inverses[0] * matmul(u.T.conj(), u)).real
    groups = penalty.groups._replace(layers=1)
    coupling = jax.vmap(groups.sums)(jax.vmap(groups.sums)(coupling).T)
    first = apply(rhs.reshape(-1, size))
    along = groups.sums(jnp.sum(real_product(u, first), 0))
    along = _solve_real(-coupling, coupling.diagonal() != 0, 1 + roundoff(ridge) * size, along)
    return (first + apply(u * groups.spread(along))).ravel()


def _solve_real(matrix: Array, free: Array, ridge: Any, rhs: Array) -> Array:
    size = free.size
    if size < COMPACT_FROM:
        return _solve_masked(matrix, free, ridge, rhs)
    _, order = lax.optimization_barrier(lax.top_k(free.astype(jnp.float32), size))
    if device.in_callers_program():
        return solve_submatrix(matrix, order, jnp.sum(free), ridge, rhs)

    def compact(width: int) -> Array:
        kept = order[:width]
        part = matrix.at[kept[:, None], kept].get(mode="promise_in_bounds")
        found = _solve_masked(part, free[kept], ridge, rhs[kept])
        return jnp.zeros_like(rhs).at[kept].set(found)

    parts = [functools.partial(compact, size * quarters // 4) for quarters in (2, 3)]
    whole = functools.partial(_solve_masked, matrix, free, ridge, rhs)
    return lax.switch((4 * jnp.sum(free) - 1) // size - 1, [*parts, whole])


def _solve_masked(matrix: Array, free: Array, ridge: Any, rhs: Array) -> Array:
    matrix = jnp.where(free[:, None] & free, matrix, 0) + jnp.diag(jnp.where(free, ridge, 1))
    return cho_solve((cholesky(matrix), True), jnp.where(free, rhs, 0))
