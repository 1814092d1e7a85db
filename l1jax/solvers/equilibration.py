"""Scales the rows and columns of an explicit matrix to unit length, without copying it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import inverse_lengths
from l1jax.operators import Diagonal, Operator
from l1jax.operators.entries import column_squares, is_explicit, row_squares
from l1jax.problems import Problem
from l1jax.problems.fidelity import Absolute, Ball
from l1jax.problems.penalties.extended import Extended
from l1jax.problems.penalties.norms import WeightedNorms

# A sparse matrix's scales are slow to settle.
SPARSE_PASSES = 20


class Equilibration(NamedTuple):
    """The problem's x is `columns` times the scaled problem's, and its y is `rows` times."""

    rows: Array
    columns: Array

    def apply(self, problem: Problem) -> Problem:
        """The scaled problem."""
        if not self.columns.ndim:
            return problem
        scales = self.columns if problem.groups is None else problem.groups.means(self.columns)
        A = Diagonal(self.rows, unitary=False) @ problem.A @ Diagonal(self.columns, unitary=False)
        scaled = problem._replace(A=A, b=self.rows * problem.b)
        if isinstance(penalty := problem.penalty, Extended):
            return scaled._replace(own_penalty=penalty.scaled(self.columns))
        if problem.weights is None:
            return scaled._replace(weights=scales)
        return scaled._replace(weights=jnp.where(scales > 0, scales, 1) * problem.weights)


def may_be_uneven(A: Operator) -> bool:
    """Whether A's entries can be read, and may be badly scaled."""
    return is_explicit(A) and not A.row_frame


def equilibrate(
    A: Operator, fidelity: Ball | Absolute, passes: int, penalty: WeightedNorms | None = None
) -> tuple[Equilibration, int]:
    """The scales, which are 1 unless A is explicit, and the products spent.

    Scaling the rows disturbs the columns, and the reverse, so it takes some `passes` of both.
    The columns of each of a `penalty`'s groups get one scale.
    """
    one = jnp.ones((), jnp.finfo(A.dtype).dtype)
    if not may_be_uneven(A) or (
        penalty is not None and penalty.is_custom
    ):  # whose prox takes one step size
        return Equilibration(one, one), 0

    def columns(rows: Array) -> Equilibration:
        squares = column_squares(A, rows)[0]
        return Equilibration(
            rows, inverse_lengths(squares if penalty is None else penalty.level_out(squares))
        )

    scales = Equilibration(*(jnp.full(size, one) for size in A.shape))
    if not fidelity.is_constraint:
        return columns(scales.rows), 1
    scales = lax.fori_loop(
        0, passes, lambda _, s: columns(row_scales(A, fidelity, s.columns)), scales
    )
    return scales, 2 * passes


def row_scales(A: Operator, fidelity: Ball | Absolute, columns: Array | None = None) -> Array:
    """Rows may be scaled freely in Ax = b, where a tiny one would otherwise pass unnoticed.

    Scaling them would change a ball or a sum of squares, so there they are 1.
    """
    return jnp.where(fidelity.ball.radius == 0, inverse_lengths(row_squares(A, columns)), 1)
