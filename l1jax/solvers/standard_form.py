"""The problem as `ProximalCG` and `WorkingSet` see it: an ℓ2 fidelity, in standard units."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, inner, modulus, noise_like, roundoff
from l1jax._pytree import Pytree, leaf
from l1jax.operators import Dense, Operator, Sparse
from l1jax.operators.entries import column_squares, columns_at, is_explicit, row_squares
from l1jax.operators.repeated import one_signal
from l1jax.problems import BasisPursuit, Problem
from l1jax.problems.fidelity import Ball
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.solvers.equilibration import SPARSE_PASSES, equilibrate, may_be_uneven, row_scales

# b is taken to be exact to this many machine epsilons. Single precision cannot spare a wide
# margin: it would hide real entries under a large offset.
DATA_ERROR = {"float32": 4, "float64": 64}


class Units(NamedTuple):
    """The problem's own x is `unit` times the model's, and its y is `rows` times the model's."""

    rows: Array
    unit: Array
    b: Array  # the model's
    squares: Array | None = None  # of the columns' lengths, levelled out within groups


class Model(Pytree):
    """min penalty(x) + fidelity(b − rows·Ax), with b's largest entry 1.

    ℓ1/ℓ1 is basis pursuit in (x, s) with Ax + nu·s = b; `nu` is None for the other models.
    """

    problem: Problem
    units: Units

    @classmethod
    def of(cls, problem: Problem) -> tuple[Self, int]:
        """The model of a problem, and the products spent on it."""
        rows, products = jnp.ones((), problem.b.real.dtype), 0
        A, fidelity = problem.A, problem.fidelity
        if fidelity.is_constraint and may_be_uneven(A):
            if isinstance(A, Sparse) and isinstance(problem, BasisPursuit):
                (rows, _), products = equilibrate(A, fidelity, SPARSE_PASSES, problem.penalty)
            else:
                rows, products = row_scales(A, fidelity), 1
        unit = jnp.max(modulus(rows * problem.b))
        unit = jnp.where(unit > 0, unit, 1)
        model = cls(problem, Units(rows, unit, rows * problem.b / unit))
        if model.penalty.groups is None:
            return model, products
        squares, spent = model.squared_columns()
        squares = jnp.broadcast_to(squares, model.size)
        return cls(problem, model.units._replace(squares=squares)), products + spent

    @property
    def layers(self) -> int:
        """How many joint signals share each column of a working set."""
        return shared_columns(self.problem)[1]

    @property
    def single(self) -> "Model":
        """The model of the first of those signals, for its columns and products."""
        (A, layers), (rows, unit, b, squares) = shared_columns(self.problem), self.units
        if layers == 1 or squares is None:
            return self
        (m, n), problem = A.shape, self.problem
        units = Units(rows[:m] if rows.ndim else rows, unit, b[:m], squares[:n])
        return Model(problem._replace(A=A, b=problem.b[:m], weights=None, groups=None), units)

    def scale_squares(self, indices: Array, own: Array) -> Array:
        """The squared lengths by which to scale these columns, given their `own`."""
        squares = self.units.squares
        return own if squares is None else squares.at[indices].get(mode="fill", fill_value=1)

    @property
    def nu(self) -> Array | None:
        return self.problem.fidelity.slack

    @property
    def b(self) -> Array:
        return self.units.b

    @property
    def size(self) -> int:
        """The length of x."""
        m, n = self.problem.A.shape
        return n if self.nu is None else n + m

    @property
    def rounding(self) -> float:
        """The error in b, over ‖b‖, that is put down to rounding."""
        return DATA_ERROR[self.units.unit.dtype.name] * roundoff(self.b)

    @property
    def penalty(self) -> WeightedNorms:
        (m, n), own = self.problem.A.shape, self.problem.penalty
        if self.nu is None:
            return own.in_units(self.units.unit)
        weights = None if own.weights is None else jnp.pad(own.weights, (0, m), constant_values=1)
        groups = own.groups and own.groups.with_singles(m)
        return Lifted(weights, own.nonneg, own.real, groups, jnp.arange(n + m) >= n)

    @property
    def fidelity(self) -> Ball:
        ball = self.problem.fidelity.ball
        return Ball(*(None if v is None else v / self.units.unit for v in ball))

    def forward(self, x: Array) -> Array:
        """The image of x."""
        A = self.problem.A
        if self.nu is None:
            return (self.units.rows * (A @ x)).astype(self.b.dtype)
        x, s = jnp.split(x, [A.shape[1]])
        return A @ x + self.nu * s

    def adjoint(self, y: Array) -> Array:
        """The adjoint of `forward`."""
        g = self.problem.adjoint(self.units.rows * y)
        return g if self.nu is None else jnp.append(g, self.nu * y)

    def columns(self, indices: Array) -> tuple[Array, int]:
        """Some columns of `forward`, as rows, and the products spent."""
        m, n = self.problem.A.shape
        part, products = columns_at(self.problem.A, indices)
        if self.nu is not None:
            return part + self.nu * (indices[:, None] - n == jnp.arange(m)), products
        return part * self.units.rows, products

    def squared_columns(self) -> tuple[Array, int]:
        """Each column's squared norm, or their mean if A is matrix-free; and the products spent."""
        A, (m, n), rows = self.problem.A, self.problem.A.shape, self.units.rows
        if self.units.squares is not None:
            return self.units.squares, 0
        if A.row_frame:
            squares, products = A.exact_norm() ** 2 * (m / n), 0  # type: ignore[operator]
        elif may_be_uneven(A):
            squares, products = column_squares(A, rows if rows.ndim else None)
        else:
            g = A.H @ jnp.sign(noise_like(m, rows.dtype)).astype(self.b.dtype)
            squares, products = inner(g, g) / n, 1
        # A column of zeros, which may be padding, counts as a typical one.
        typical = divide(jnp.sum(jnp.sqrt(squares)), jnp.sum(squares > 0), 1) ** 2
        squares = jnp.where(squares > 0, squares, typical)
        if self.nu is not None:
            squares = jnp.append(jnp.broadcast_to(squares, n), jnp.full(m, self.nu**2))
        return self.penalty.level_out(squares), products

    def row_count(self) -> Array | int:
        """The number of rows, less any of zeros in a dense matrix, which may be padding."""
        A = self.problem.A
        if not isinstance(A, Dense):
            return A.shape[0]
        return jnp.maximum(jnp.sum(row_squares(A) > 0, dtype=self.units.unit.dtype), 1)

    def lift(self, x: Array, residual: Array) -> tuple[Array, Array]:
        """The problem's x and b − Ax, in this model."""
        x, r = x / self.units.unit, self.units.rows * residual / self.units.unit
        return x if self.nu is None else jnp.append(x, jnp.zeros_like(r)), r

    def restore(self, x: Array, y: Array) -> tuple[Array, Array]:
        """This model's x and y, in the problem."""
        problem = self.problem
        x = problem.penalty.project(self.units.unit * x[: problem.A.shape[1]])
        return x.astype(problem.x_dtype), self.units.rows * y


def shared_columns(problem: Problem) -> tuple[Operator, int]:
    """The matrix whose columns a working set takes, and the signals that share each of them."""
    shares = is_explicit(problem.A) and problem.fidelity.slack is None
    return one_signal(problem.A) if shares and problem.groups else (problem.A, 1)


class Lifted(WeightedNorms):
    """A penalty whose `nonneg` and `real` do not bind the entries marked `slack`."""

    slack: Array = leaf(1, default=None)

    def project(self, x: Array) -> Array:
        return jnp.where(self.slack, x, super().project(x))

    def tangent(self, v: Array) -> Array:
        return jnp.where(self.slack, v, super().tangent(v))

    def at(self, indices: Array, scales: Any) -> Self:
        return super().at(indices, scales)._replace(slack=self.slack.at[indices].get(mode="clip"))
