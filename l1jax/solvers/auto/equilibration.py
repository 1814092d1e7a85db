"""Scales the rows and columns of an explicit matrix to unit length, without copying it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import inverse_lengths, real_product
from l1jax.operators import Dense, Diagonal, Operator, Sparse
from l1jax.operators.structure import as_matrix
from l1jax.problems import Problem
from l1jax.problems.fidelity import Ball

# Scaling the rows disturbs the columns, and the reverse. A sparse matrix is slow to settle.
PASSES = 20


class Equilibration(NamedTuple):
    """The problem's x is `columns` times the scaled problem's, and its y is `rows` times."""

    rows: Array
    columns: Array

    def apply(self, problem: Problem) -> Problem:
        """The scaled problem."""
        if not self.columns.ndim:
            return problem
        return problem._replace(
            A=Diagonal(self.rows, unitary=False)
            @ problem.A
            @ Diagonal(self.columns, unitary=False),
            b=self.rows * problem.b,
            weights=self.columns * problem.penalty.w,
        )


def is_explicit(A: Operator) -> bool:
    """Whether A's entries can be read, and may be badly scaled."""
    return isinstance(A, Dense | Sparse) and not A.row_frame


def equilibrate(problem: Problem) -> tuple[Equilibration, int]:
    """The scales, which are 1 unless A is explicit, and the products spent."""
    one = jnp.ones((), problem.b.real.dtype)
    if not is_explicit(problem.A):
        return Equilibration(one, one), 0

    def alternate(_: int, scales: Equilibration) -> Equilibration:
        rows = row_scales(problem, scales.columns)
        return Equilibration(rows, inverse_lengths(squared_column_norms(problem.A, rows)))

    start = Equilibration(*(jnp.full(size, one) for size in problem.A.shape))
    passes = PASSES if problem.fidelity.is_constraint else 1
    return lax.fori_loop(0, passes, alternate, start), 2 * passes


def row_scales(problem: Problem, columns: Array | None = None) -> Array:
    """Rows may be scaled freely in Ax = b, where a tiny one would otherwise pass unnoticed."""
    A, fidelity = problem.A, problem.fidelity
    ones = jnp.ones_like(problem.b.real)
    if not (isinstance(fidelity, Ball) and fidelity.is_constraint):
        return ones
    if isinstance(A, Sparse):
        values = A.values if columns is None else A.values * columns[A.columns]
        squares = jnp.zeros_like(ones).at[A.rows].add(real_product(values, values))
    else:
        values = as_matrix(A) if columns is None else as_matrix(A) * columns
        squares = jnp.sum(real_product(values, values), 1)
    return jnp.where(fidelity.radius == 0, inverse_lengths(squares), ones)


def squared_column_norms(A: Operator, rows: Array) -> Array:
    """Those of diag(rows)·A."""
    if isinstance(A, Sparse):
        terms = real_product(A.values, A.values) * rows[A.rows] ** 2
        return jnp.zeros(A.shape[1], rows.dtype).at[A.columns].add(terms)
    return jnp.sum(real_product(as_matrix(A), as_matrix(A)) * rows[:, None] ** 2, 0)
