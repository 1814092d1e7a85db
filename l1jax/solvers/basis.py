"""What OMP and Homotopy share: columns of A, and a factorisation of those in use."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, is_complex, norm, roundoff
from l1jax._linalg.products import matmul
from l1jax._linalg.scatter import set_at
from l1jax.operators import Dense
from l1jax.problems import L1L1, Problem
from l1jax.solvers.base import require_factorable

# What is left of a vector after a projection counts as zero under this many rounding errors.
# Fewer would let noise into the basis; more would lose the smallest true entries.
NOISE = 16


class Columns(NamedTuple):
    """A problem's matrix, seen over the field of x.

    For a real x and complex data, real parts are stacked on imaginary parts. For `L1L1` the
    identity is appended, which makes it basis pursuit in (x, b − Ax).
    """

    problem: Problem

    @property
    def _stacked(self) -> bool:
        return self.problem.real and is_complex(self.problem.b)

    @property
    def _lifted(self) -> bool:
        return isinstance(self.problem, L1L1)

    @property
    def shape(self) -> tuple[int, int]:
        m, n = self.problem.A.shape
        return m * (1 + self._stacked), n + m * self._lifted

    @property
    def b(self) -> Array:
        return self._stack(self.problem.b)

    def _stack(self, r: Array) -> Array:
        r = r.astype(self.problem.b.dtype)
        return jnp.concatenate([r.real, r.imag]) if self._stacked else r

    def unstack(self, r: Array) -> Array:
        """A vector like `b` here, as one like the problem's."""
        return r[: r.size // 2] + 1j * r[r.size // 2 :] if self._stacked else r

    def forward(self, x: Array) -> Array:
        n = self.problem.A.shape[1]
        image = self._stack(self.problem.A @ x[:n])
        return image + x[n:] if self._lifted else image

    def adjoint(self, r: Array) -> Array:
        g = self.problem.adjoint(self.unstack(r))
        return jnp.concatenate([g, r]) if self._lifted else g

    @property
    def column_cost(self) -> int:
        """The products that `column` takes."""
        return int(not isinstance(self.problem.A, Dense) or self._lifted)

    def column(self, index: Array) -> Array:
        if self.column_cost:
            return self.forward((jnp.arange(self.shape[1]) == index).astype(self.b.dtype))
        return self._stack(self.problem.A.matrix[:, index])  # type: ignore[attr-defined]

    def require_memory(self, slots: int, max_bytes: int, solver: str) -> None:
        """Refuse a `Basis` past the limit. An update holds two copies."""
        needed = 2 * slots * (slots + self.shape[0]) * self.problem.x_dtype.itemsize
        require_factorable(self.problem, solver, needed, max_bytes)


class Basis(NamedTuple):
    """Independent columns in fixed slots, with an orthonormal basis of their span.

    If C holds the columns as rows, then Q = TC has orthonormal rows. Empty slots are zero in both.
    Each change is of rank one, and never forms CCᴴ, whose condition number is the square of C's.
    """

    Q: Array
    T: Array
    members: Array  # the column in each slot; the number of columns in an empty one
    used: Array

    @classmethod
    def empty(cls, columns: Columns, slots: int) -> Self:
        (m, n), dtype = columns.shape, columns.problem.x_dtype
        Q, T = jnp.zeros((slots, m), dtype), jnp.zeros((slots, slots), dtype)
        return cls(Q, T, jnp.full(slots, n, jnp.int32), jnp.zeros(slots, bool))

    def split(self, v: Array) -> tuple[Array, Array]:
        """v's coordinates in Q, and the rest of v. A second pass keeps the rest orthogonal."""
        first = matmul(self.Q, v.conj()).conj()
        v = v - matmul(first, self.Q)
        second = matmul(self.Q, v.conj()).conj()
        return first + second, v - matmul(second, self.Q)

    def coefficients(self, coordinates: Array) -> Array:
        """The combination of the columns that has these coordinates in Q."""
        return matmul(coordinates, self.T)

    def dual(self, values: Array) -> Array:
        """The coordinates in Q of the shortest y whose products with the columns are `values`."""
        return matmul(self.T, values.conj()).conj()

    def gather(self, values: Array) -> Array:
        """The entries of a vector like x, slot by slot."""
        return values.at[self.members].get(mode="fill", fill_value=0)

    def scatter(self, values: Array, n: int, fill: Any = 0) -> Array:
        """The vector like x that has these entries."""
        return set_at(jnp.full(n, fill, values.dtype), self.members, values, mode="drop")

    def add(self, index: Array, column: Array, least: Any = 0) -> tuple["Basis", Array]:
        """Put a column in the first empty slot, unless it depends on the others; and say which.

        It counts as dependent if it is within `least` of their span, or within rounding.
        """
        coordinates, rest = self.split(column)
        slot = jnp.argmin(self.used)
        fits = ~self.used[slot] & (
            norm(rest) > jnp.maximum(least, NOISE * roundoff(rest) * norm(column))
        )
        scale = divide(1, norm(rest))
        row = set_at(-self.coefficients(coordinates), slot, 1)
        entries = (scale * rest, scale * row, index.astype(jnp.int32), True)
        slot = jnp.where(fits, slot, self.used.size)
        parts = (
            set_at(old, slot, new, mode="drop") for old, new in zip(self, entries, strict=True)
        )
        return Basis(*parts), fits

    def remove(self, index: Array, n: int) -> "Basis":
        """Take a real column out, by the reflection that leaves it in its own row of Q alone."""
        slot = jnp.argmax(self.members == index)
        v = self.T[:, slot] / norm(self.T[:, slot])
        v = v.at[slot].add(jnp.where(v[slot] < 0, -1, 1))
        scaled = v[:, None] / jnp.abs(v[slot])
        Q = (self.Q - scaled * matmul(v, self.Q)).at[slot].set(0)
        T = (self.T - scaled * matmul(v, self.T)).at[slot].set(0).at[:, slot].set(0)
        return Basis(Q, T, self.members.at[slot].set(n), self.used.at[slot].set(False))
