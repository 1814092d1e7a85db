"""A working set's columns and their Gram matrix, which are kept from round to round."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import divide, einsum, is_complex, matmul, real_product
from l1jax.operators.structure import as_matrix
from l1jax.solvers.auto.model import Model

# A column takes a place only if its correlation is this close to the bound.
NEARLY = 0.7
BLOCK_PRODUCTS = 2 * 10**7


class Candidates(NamedTuple):
    """The best columns outside the set, each paired with one of the worst members."""

    indices: Array
    scores: Array  # and that of the next best
    places: Array
    gains: Array  # whether each beats its member

    @property
    def excluded(self) -> Array:
        """The best score that would stay outside."""
        return self.scores[jnp.sum(self.gains)]


class Members(NamedTuple):
    """Copies of some columns. An empty place has an index past the end, and zeros."""

    indices: Array
    columns: Array  # as rows
    scales: Array  # 1 over their lengths
    gram: Array  # of the columns at unit length

    @classmethod
    def grown(cls, model: Model, old: "Members | None", size: int, x: Array) -> Self:
        """The `old` members in more places, for vectors like x."""
        if old is None:
            m, b = model.b.size, model.b
            shapes = ((0,), jnp.int32), ((0, m), b.dtype), ((0,), b.real.dtype), ((0, 0), x.dtype)
            old = cls(*(jnp.zeros(*shape) for shape in shapes))
        extra = (0, size - old.indices.size)
        return cls(
            jnp.pad(old.indices, extra, constant_values=x.size),
            jnp.pad(old.columns, (extra, (0, 0))),
            jnp.pad(old.scales, extra, constant_values=1),
            jnp.pad(old.gram, extra),
        )

    def gather(self, values: Array, fill: Any = 0) -> Array:
        """The members' entries of a vector like x."""
        return values.at[self.indices].get(
            mode="fill", fill_value=fill, wrap_negative_indices=False
        )

    def scatter(self, values: Any, onto: Array) -> Array:
        """A vector like x with the members' entries replaced."""
        return onto.at[self.indices].set(values, mode="drop", wrap_negative_indices=False)

    def forward(self, model: Model, values: list[Array]) -> list[Array]:
        """Some combinations of the columns as they are."""
        return [matmul(v, self.columns) for v in values]

    def adjoint(self, model: Model, r: Array) -> Array:
        """The adjoint of `forward`."""
        return matmul(self.columns, r.conj()).conj()

    def nominate(self, scores: Array) -> Candidates:
        """Rank all columns by `scores`, which are infinite for those that must be in the set."""
        size, scores = self.indices.size, scores.astype(jnp.float32)
        outside = jnp.pad(self.scatter(-1, scores), (0, max(0, size + 1 - scores.size)))
        # XLA has a fast top_k for single precision, but only if it sees the result used whole.
        best, indices = lax.optimization_barrier(lax.top_k(outside, size + 1))
        worst, places = lax.optimization_barrier(lax.top_k(-self.gather(scores, -1), size))
        gains = (best[:size] > jnp.maximum(-worst, 0)) & (indices[:size] < scores.size)
        return Candidates(indices[:size], best, places, gains)

    def admit(self, model: Model, new: Candidates, level: Array) -> tuple["Members", Array]:
        """The set with the candidates that matter at λ = `level`, and the products spent.

        The worst members move to the front, where blocks of candidates overwrite them.
        """
        size = self.indices.size
        block = _block(size, model.b.size)
        count = jnp.sum(new.gains & (new.scores[:size] > NEARLY * level), dtype=jnp.int32)
        indices, columns, scales = (_take(v, new.places) for v in self[:3])
        indices = jnp.where(
            new.gains & (jnp.arange(size) < -(-count // block) * block), new.indices, indices
        )

        def fill(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            (columns, scales, gram, products), first = carry, number * block
            part, spent = model.columns(lax.dynamic_slice_in_dim(indices, first, block))
            part = part.astype(columns.dtype)
            inverse = divide(1, jnp.sqrt(jnp.sum(real_product(part, part), 1)), 1)
            columns, scales = _put(columns, part, first), _put(scales, inverse, first)
            strip = einsum("im,jm->ij", part.conj(), columns) * inverse[:, None] * scales
            strip = strip if is_complex(gram) else strip.real
            return (
                columns,
                scales,
                _put(_put(gram, strip, first), strip.T.conj(), first, 1),
                products + spent,
            )

        first = columns, scales, _take(self.gram, (new.places[:, None], new.places)), jnp.int32(0)
        *rest, products = lax.fori_loop(0, -(-count // block), fill, first)
        return Members(indices, *rest), products


class Whole(NamedTuple):
    """Every column of a dense matrix, in order and not copied. It is used like `Members`."""

    indices: Array
    scales: Array
    gram: Array

    @classmethod
    def grown(cls, model: Model, old: Members | None, size: int, x: Array) -> Self:
        matrix, rows = as_matrix(model.problem.A), model.units.rows
        matrix = matrix * rows[:, None] if rows.ndim else matrix
        gram = einsum("mi,mj->ij", matrix.conj(), matrix)
        gram = jnp.pad((gram if is_complex(x) else gram.real).astype(x.dtype), (0, size - x.size))
        scales = divide(1, jnp.sqrt(gram.diagonal().real), 1)
        return cls(jnp.arange(size, dtype=jnp.int32), scales, gram * scales[:, None] * scales)

    def gather(self, values: Array) -> Array:
        return jnp.pad(values, (0, self.scales.size - values.size))

    def scatter(self, values: Array, onto: Array) -> Array:
        return values[: onto.size]

    def forward(self, model: Model, values: list[Array]) -> list[Array]:
        return list(jax.vmap(model.forward)(jnp.stack(values)[:, : model.problem.A.shape[1]]))

    def adjoint(self, model: Model, r: Array) -> Array:
        return self.gather(model.adjoint(r))


def _block(size: int, m: int) -> int:
    """How many columns enter at a time: enough to be worth waking XLA's threads for."""
    choices = [size // parts for parts in (8, 4, 2)]
    return next((block for block in choices if block * size * m >= BLOCK_PRODUCTS), size // 2)


def _take(values: Array, index: Any) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _put(whole: Array, part: Array, first: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_slice_in_dim(whole, part, first, axis, allow_negative_indices=False)
