"""A problem in the coordinates of A's singular vectors, as VAMP works on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, inner, inverse_lengths, is_complex, real_product, sqrt
from l1jax._linalg.products import matmul
from l1jax.operators.structure import as_matrix
from l1jax.problems import Problem
from l1jax.solvers.message_passing.linear import decompose

# Columns whose lengths differ by more than this factor are taken to be in different units.
UNEVEN = 3


class Basis(NamedTuple):
    """b and A in the coordinates of the singular vectors, and in units that make both about 1."""

    s: Array
    right: Array | None  # Vᴴ, unless A is a multiple of it
    c: Array  # Uᴴb
    rest: Array  # the mean square of b's part outside U's span
    rows: Array  # and in how many dimensions
    x_unit: Array
    b_unit: Array

    @classmethod
    def of(cls, problem: Problem, equilibrate: bool) -> "Basis":
        A, b, scales = problem.A, problem.b, jnp.ones((), problem.b.real.dtype)
        b = b.real if problem.real and not is_complex(A) else b
        if is_matrix_free(problem):
            s, right, c, outside = jnp.full(b.size, A.norm(), b.real.dtype), None, b, 0 * b
        else:
            matrix = as_matrix(A)
            if problem.real and is_complex(A):
                matrix, b = jnp.vstack([matrix.real, matrix.imag]), jnp.append(b.real, b.imag)
            if equilibrate:
                scales = inverse_lengths(jnp.sum(real_product(matrix, matrix), 0))
                scales = jnp.where(scales.max() > UNEVEN * scales.min(), scales, 1)
            left, s, right = decompose(matrix * scales)
            c = matmul(left, b)
            outside = b - matmul(c.conj(), left).conj() if b.size > s.size else 0 * b
        gain, b_unit = sqrt(mean_square(s)), sqrt(inner(b, b) / s.size)
        c, outside = c * divide(1, b_unit), outside * divide(1, b_unit)
        rows = b.size - s.size
        rest = inner(outside, outside) / max(rows, 1)
        units = scales * divide(b_unit, gain), b_unit
        return cls(s * divide(1, gain), right, c, rest, jnp.asarray(rows, s.dtype), *units)

    def misfit(self, problem: Problem, r: Array) -> Array:
        if self.right is None:
            return self.c - (problem.A @ r) * divide(1, problem.A.norm())
        return self.c - self.s * matmul(self.right, r)

    def back(self, problem: Problem, v: Array) -> Array:
        """Vv."""
        if self.right is None:
            return (problem.A.H @ v) * divide(1, problem.A.norm())
        return matmul(v.conj(), self.right).conj()

    def spectrum(self, misfit: Array) -> tuple[Array, Array, Array]:
        """The singular values, the squared misfits and their counts, with zeros for a tall A."""
        squares, counts = real_product(misfit, misfit), jnp.ones_like(self.s)
        parts = (self.s, 0 * self.rest), (squares, self.rest), (counts, self.rows)
        return tuple(jnp.append(*part) for part in parts)  # type: ignore[return-value]


def is_matrix_free(problem: Problem) -> bool:
    return bool(problem.A.row_frame) and problem.A.complex_linear


def mean_square(v: Array) -> Array:
    return inner(v, v) / v.size
