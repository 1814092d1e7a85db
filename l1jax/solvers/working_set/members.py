"""A working set's columns and their Gram matrix, which are kept from round to round."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import IN_BOUNDS, divide, is_complex, real_product, run_if
from l1jax._linalg.cholesky import gram_of
from l1jax._linalg.products import einsum, matmul
from l1jax._linalg.scatter import by_parts, set_at
from l1jax.operators.entries import gram_line, has_local_gram
from l1jax.operators.structure import as_matrix
from l1jax.solvers.exchange.tableau import Tableau
from l1jax.solvers.standard_form import Model

# A column takes a slot only if its correlation is this close to the bound.
NEARLY = 0.9
# A round admits at most as many columns as the support has, or this many.
FEW = 96


class Candidates(NamedTuple):
    """The best columns outside the set, each paired with one of the worst members."""

    indices: Array
    scores: Array  # and that of the next best
    slots: Array
    gains: Array  # whether each beats its member
    total: int  # the number of columns

    @property
    def excluded(self) -> Array:
        """The best score that would stay outside."""
        return self.scores[jnp.sum(self.gains)]


class Members(NamedTuple):
    """Copies of some columns. Empty slots come first, with an index past the end and zeros."""

    indices: Array
    columns: Array  # as rows
    scales: Array  # 1 over their lengths
    gram: Array  # of the columns at unit length
    tableau: Tableau | None = None  # along a path

    @classmethod
    def grown(cls, model: Model, old: "Members | None", size: int, x: Array) -> Self:
        """The `old` members in more slots, for vectors like x."""
        if old is None:
            m, b = cls._stored_rows(model), model.b
            shapes = ((0,), jnp.int32), ((0, m), b.dtype), ((0,), b.real.dtype), ((0, 0), x.dtype)
            old = cls._make([*(jnp.zeros(*shape) for shape in shapes), None])
        extra = (size - old.indices.size, 0)
        return cls(
            jnp.pad(old.indices, extra, constant_values=x.size),
            jnp.pad(old.columns, (extra, (0, 0))),
            jnp.pad(old.scales, extra, constant_values=1),
            jnp.pad(old.gram, extra),
            old.tableau and old.tableau.padded(extra),
        )

    @staticmethod
    def _stored_rows(model: Model) -> int:
        return model.b.size

    def gather(self, values: Array) -> Array:
        """The members' entries of a vector like x."""
        return gather(self.indices, values)

    def scatter(self, values: Any, onto: Array) -> Array:
        """A vector like x with the members' entries replaced."""
        return scatter(self.indices, values, onto)

    def forward(self, model: Model, values: list[Array]) -> list[Array]:
        """Some combinations of the columns as they are."""
        return [matmul(v, self.columns) for v in values]

    def adjoint(self, model: Model, r: Array) -> Array:
        """The adjoint of `forward`."""
        return matmul(self.columns, r.conj()).conj()

    def nominate(self, scores: Array, support: Array) -> Candidates:
        """Rank all columns by `scores`, which are infinite for those that must be in the set."""
        size, scores = self.indices.size, scores.astype(jnp.float32)
        outside = jnp.pad(self.scatter(-1, scores), (0, max(0, size + 1 - scores.size)))
        # XLA has a fast top_k for single precision, but only if it sees the result used whole.
        best, indices = lax.optimization_barrier(lax.top_k(outside, size + 1))
        worst, slots = lax.optimization_barrier(lax.top_k(-gather(self.indices, scores, -1), size))
        gains = (best[:size] > jnp.maximum(-worst, 0)) & (indices[:size] < scores.size)
        gains &= (jnp.arange(size) < jnp.maximum(FEW, support)) | jnp.isinf(best[:size])
        return Candidates(indices[:size], best, slots, gains, scores.size)

    def admit(self, model: Model, new: Candidates, threshold: Array) -> tuple["Members", Array]:
        """The set with the candidates that matter at λ = `threshold`, and the products spent.

        They take the last empty slots. If there are too few, the worst members move up to them.
        """
        size = self.indices.size
        block = 32 if size % 24 else 24 if size <= 480 else 48
        count = jnp.sum(new.gains & (new.scores[:size] > NEARLY * threshold), dtype=jnp.int32)
        blocks = -(-count // block)
        spare = (
            jnp.min(jnp.where(self.indices < new.total, jnp.arange(size, dtype=jnp.int32), size))
            - blocks * block
        )
        members = run_if(spare < 0, lambda members: members._reordered(new.slots), self)

        def fill(number: Array, carry: tuple[Members, Array]) -> tuple[Members, Array]:
            chosen, gains = (_cut(v, number * block, block) for v in (new.indices, new.gains))
            first = jnp.maximum(spare, 0) + number * block
            chosen = jnp.where(gains, chosen, _cut(carry[0].indices, first, block))
            filled, products = carry[0]._with(model, chosen, first)
            return filled, carry[1] + products

        return lax.fori_loop(0, blocks, fill, (members, jnp.int32(0)))

    def _reordered(self, slots: Array) -> "Members":
        indices, columns, scales = (_take(v, slots) for v in self[:3])
        gram, tableau = _take(self.gram, (slots[:, None], slots)), self.tableau
        return type(self)(indices, columns, scales, gram, tableau and tableau.reordered(slots))

    def _with(self, model: Model, indices: Array, first: Array) -> tuple[Self, int]:
        """These columns, in the slots from `first` on; and the products spent."""
        part, products = model.columns(indices)
        columns = _put(self.columns, part.astype(self.columns.dtype), first)
        strip = einsum("im,jm->ij", columns, part.conj()).conj()
        squares = model.scale_squares(indices, jnp.sum(real_product(part, part), 1))
        return self._replace(columns=columns)._with_strip(indices, strip, squares, first), products

    def _with_strip(self, indices: Array, strip: Array, squares: Array, first: Array) -> Self:
        inverse = divide(1, jnp.sqrt(squares), 1)
        scales = _put(self.scales, inverse, first)
        strip = (strip if is_complex(self.gram) else strip.real) * scales[:, None] * inverse
        gram = _put(_put(self.gram, strip, first, 1), strip.T.conj(), first)
        tableau = self.tableau and self.tableau.with_lines(strip.T, first)
        return type(self)(_put(self.indices, indices, first), self.columns, scales, gram, tableau)


class Applied(Members):
    """Some columns of an operator. They are not stored: AᴴA of a unit vector gives a line of G."""

    @staticmethod
    def _stored_rows(model: Model) -> int:
        return 0

    def forward(self, model: Model, values: list[Array]) -> list[Array]:
        zeros = jnp.zeros(model.size, self.gram.dtype)
        return list(lax.map(lambda v: model.forward(self.scatter(v, zeros)), jnp.stack(values)))

    def adjoint(self, model: Model, r: Array) -> Array:
        return self.gather(model.adjoint(r))

    def _with(self, model: Model, indices: Array, first: Array) -> tuple[Self, int]:
        A, everyone = model.problem.A, _put(self.indices, indices, first)
        looked_up = has_local_gram(A) and model.nu is None

        def line(index: Array) -> Array:
            if looked_up:
                return gram_line(A, index, everyone).astype(model.b.dtype)
            unit = (jnp.arange(model.size) == index).astype(self.gram.dtype)
            return gather(everyone, model.adjoint(model.forward(unit)))

        strip = lax.map(line, indices).T
        squares = jnp.maximum(_cut(strip, first, indices.size).diagonal().real, 0)
        members = self._with_strip(indices, strip, model.scale_squares(indices, squares), first)
        return members, 0 if looked_up else 2 * indices.size


class Whole(NamedTuple):
    """Every column of a dense matrix, in order and not copied. It is used like `Members`."""

    indices: Array
    scales: Array
    gram: Array
    tableau: Tableau | None = None

    @classmethod
    def grown(cls, model: Model, old: Members | None, size: int, x: Array) -> Self:
        matrix, rows = as_matrix(model.problem.A), model.units.rows
        matrix = matrix * rows[:, None] if rows.ndim else matrix
        gram = gram_of(matrix)
        gram = jnp.pad((gram if is_complex(x) else gram.real).astype(x.dtype), (0, size - x.size))
        indices = jnp.arange(size, dtype=jnp.int32)
        scales = divide(1, jnp.sqrt(model.scale_squares(indices, gram.diagonal().real)), 1)
        return cls(indices, scales, gram * scales[:, None] * scales)

    def gather(self, values: Array) -> Array:
        return jnp.pad(values, (0, self.scales.size - values.size))

    def scatter(self, values: Array, onto: Array) -> Array:
        return values[: onto.size]

    def forward(self, model: Model, values: list[Array]) -> list[Array]:
        return list(jax.vmap(model.forward)(jnp.stack(values)[:, : model.problem.A.shape[1]]))

    def adjoint(self, model: Model, r: Array) -> Array:
        return self.gather(model.adjoint(r))


def gather(indices: Array, values: Array, fill: Any = 0) -> Array:
    """values[indices], with `fill` for an index past the end."""
    return values.at[indices].get(mode="fill", fill_value=fill, wrap_negative_indices=False)


def scatter(indices: Array, values: Any, onto: Array) -> Array:
    """`onto` with these values at the indices that are not past the end."""
    return set_at(onto, indices, values, mode="drop", wrap_negative_indices=False)


def _take(values: Array, index: Any) -> Array:
    return values.at[index].get(**IN_BOUNDS)


def _cut(values: Array, first: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(values, first, count, allow_negative_indices=False)


def _put(whole: Array, part: Array, first: Array, axis: int = 0) -> Array:
    def write(old: Array, new: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(old, new, first, axis, allow_negative_indices=False)

    return by_parts(write, whole, part)
