"""The problem as the descent sees it: in standard units, and with an ℓ2 fidelity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._numerics import inner, modulus, noise_like
from l1jax.operators import Operator
from l1jax.problems import Problem
from l1jax.problems.fidelity import Ball
from l1jax.problems.penalty import Penalty
from l1jax.solvers.auto.equilibration import is_explicit, row_scales, squared_column_norms


class Model(NamedTuple):
    """min penalty(x) + fidelity(b − rows·Ax), with b's largest entry 1.

    The problem's own x is `unit` times this one, and its y is `rows` times this one. ℓ1/ℓ1 is
    basis pursuit in (x, s) with Ax + nu·s = b; `nu` is None for the other models.
    """

    A: Operator
    b: Array
    penalty: Penalty
    fidelity: Ball
    rows: Array
    unit: Array
    nu: Array | None

    def forward(self, x: Array) -> Array:
        """The image of x."""
        if self.nu is None:
            return self.rows * (self.A @ x)
        x, s = jnp.split(x, [self.A.shape[1]])
        return self.A @ x + self.nu * s

    def adjoint(self, y: Array) -> Array:
        """The adjoint of `forward`."""
        g = self.A.H @ (self.rows * y)
        g = g.real if self.penalty.real else g
        return g if self.nu is None else jnp.append(g, self.nu * y)

    def squared_columns(self) -> tuple[Array, int]:
        """Each column's squared norm, or their mean if A is matrix-free; and the products spent."""
        A, (m, n), products = self.A, self.A.shape, 1
        rows = self.rows * jnp.ones(m, self.unit.dtype)
        if A.row_frame:
            squares, products = A.exact_norm() ** 2 * (m / n), 0  # type: ignore[operator]
        elif is_explicit(A):
            squares = squared_column_norms(A, rows)
        else:
            g = A.H @ jnp.sign(noise_like(m, rows.dtype))
            squares = inner(g, g) / n
        squares = jnp.where(squares > 0, squares, 1)
        if self.nu is not None:
            squares = jnp.append(jnp.broadcast_to(squares, n), jnp.full(m, self.nu**2))
        return squares, products

    def lift(self, x: Array) -> Array:
        """The problem's x, in this model."""
        x = x / self.unit
        return x if self.nu is None else jnp.append(x, jnp.zeros_like(self.b))

    def restore(self, problem: Problem, x: Array, y: Array) -> tuple[Array, Array]:
        """This model's x and y, in the problem."""
        return problem.penalty.project(self.unit * x[: self.A.shape[1]]), self.rows * y


class _LiftedPenalty(Penalty):
    """`nonneg` and `real` bind the first `n` entries only."""

    n: int

    def project(self, x: Array) -> Array:
        weights = None if self.weights is None else self.weights[: self.n]
        head = Penalty(weights, self.nonneg, self.real).project(x[: self.n])
        return jnp.append(head, x[self.n :])


def standard_model(problem: Problem) -> tuple[Model, int]:
    """The model of a problem, and the products spent on it."""
    A, penalty, fidelity = problem.A, problem.penalty, problem.fidelity
    (m, n), nu, products = A.shape, None, 0
    rows = jnp.ones((), problem.b.real.dtype)
    if not isinstance(fidelity, Ball):
        weights = (
            None if problem.weights is None else jnp.pad(problem.weights, (0, m), constant_values=1)
        )
        penalty = _LiftedPenalty(weights, problem.nonneg, problem.real)
        penalty.n, nu, fidelity = n, fidelity.nu, Ball(None, None)
    elif fidelity.is_constraint and is_explicit(A):
        rows, products = row_scales(problem), 1
    unit = jnp.max(modulus(rows * problem.b))
    unit = jnp.where(unit > 0, unit, 1)
    scaled = Ball(*(None if value is None else value / unit for value in fidelity))
    return Model(A, rows * problem.b / unit, penalty, scaled, rows, unit, nu), products
