"""Tests y against the span of a free group's columns.

If those are nearly dependent, y can be orthogonal to each of them and yet not to their span. A
large x on them then gains what the certificate has ruled out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import divide, matmul, modulus, norm, roundoff
from l1jax.operators.entries import columns_at, is_explicit
from l1jax.problems.problem import Problem

MOST_COLUMNS = 32
# A column is known to this many roundings. One whose new part is under that many is dependent.
ROUNDINGS, DEPENDENT = 2, 16


class FreeSpan(NamedTuple):
    """An orthonormal basis of the first free columns, as rows, and the error in each row."""

    basis: Array
    errors: Array

    @classmethod
    def of(cls, problem: Problem) -> "FreeSpan | None":
        """For a matrix with weighted groups. With `nonneg`, y need not be orthogonal."""
        if (
            not (problem.groups and is_explicit(problem.A))
            or problem.weights is None
            or problem.nonneg
        ):
            return None
        A, free = lax.stop_gradient((problem.A, problem.penalty.w == 0))
        (indices,) = jnp.nonzero(free, size=min(MOST_COLUMNS, free.size), fill_value=free.size)
        columns, eps = columns_at(A, indices.astype(jnp.int32))[0], roundoff(problem.b)

        def orthogonalise(index: Array, span: FreeSpan) -> FreeSpan:
            v = columns[index] * divide(1, norm(columns[index]))
            for _ in range(2):
                v -= matmul(_along(problem, span.basis, v), span.basis)
            inverse = divide(1, jnp.where(norm(v) > DEPENDENT * eps, norm(v), 0))
            return cls(
                span.basis.at[index].set(inverse * v),
                span.errors.at[index].set(ROUNDINGS * eps * inverse),
            )

        empty = cls(jnp.zeros_like(columns), jnp.zeros_like(columns[:, 0].real))
        return lax.fori_loop(0, len(columns), orthogonalise, empty)

    def cosine(self, problem: Problem, y: Array) -> Array:
        """The largest between y and the basis, less what rounding explains."""
        return jnp.max(modulus(_along(problem, self.basis, y)) * divide(1, norm(y)) - self.errors)


def _along(problem: Problem, basis: Array, v: Array) -> Array:
    products = matmul(basis.conj(), v)
    return products.real if problem.real else products
