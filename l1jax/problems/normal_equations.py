"""Weighted least squares with the rows K = [A; −sD] of a restated problem: dense, banded or sparse.

Each way factors KᴴΘK plus a diagonal. Θ may span many decades, so solutions are refined.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._compile import device
from l1jax._linalg.arithmetic import divide, inner, is_complex, norm, roundoff, run_if
from l1jax._linalg.banded import BandedFactor
from l1jax._linalg.cholesky import Cholesky, factorise, orthonormalise
from l1jax._linalg.cyclic_reduction import CyclicFactor
from l1jax._linalg.products import matmul
from l1jax.operators import Operator
from l1jax.operators.structure import as_matrix
from l1jax.problems.row_weights import Weights
from l1jax.problems.stacked import Stacked
from l1jax.problems.structure import Bands, Pairs

# A Cholesky pivot under this power of the roundoff calls for QR, which is several times dearer.
LEAST_PIVOT = 0.6
# The power of the roundoff that the least weight may be of the largest: if the rows themselves are
# factored, and if their products are.
ROW_RANGE, PRODUCT_RANGE = 1.5, 0.8
# Of the blocks ±I: for lower bounds, for upper ones, and for a ridge, which takes the next.
SIGNS = (-1, 1, -1)


class DenseRows(NamedTuple):
    """A and −sD, with a column for each real unknown."""

    blocks: list[Array]

    def factor(self, problem: Stacked, weights: list[Weights], diagonal: Array) -> "DenseFactor":
        roots = zip((each.mapped(jnp.sqrt) for each in weights), self.blocks, strict=True)
        rows = jnp.vstack([_real(jax.vmap(root.times, 1, 1)(block)) for root, block in roots])
        diagonal = jnp.tile(diagonal, rows.shape[1] // diagonal.size)
        factor, scale = factorise(matmul(rows.T, rows) + jnp.diag(diagonal))

        def by_qr(_: Array) -> Array:
            return orthonormalise((scale * jnp.vstack([rows, jnp.diag(jnp.sqrt(diagonal))])).T)[0]

        delicate = ~(jnp.min(factor.diagonal()) ** 2 > roundoff(factor) ** LEAST_PIVOT)
        return DenseFactor(Cholesky(run_if(delicate, by_qr, factor), scale))


class DenseFactor(NamedTuple):
    cholesky: Cholesky

    def solve(self, v: Array) -> Array:
        found = self.cholesky.solve(_real(v))
        return lax.complex(*jnp.split(found, 2)) if is_complex(v) else found


class BandedRows(NamedTuple):
    """The diagonals of A and of −sD. One with a single entry a row needs none."""

    blocks: list[Array | None]

    def factor(self, problem: Stacked, weights: list[Weights], diagonal: Array) -> "PaddedFactor":
        bands: Any = problem.structure
        lead, blocks = _lead(bands), []
        for band, part, rows, each in zip(
            (bands.A, bands.D), problem.A.parts(), self.blocks, weights, strict=True
        ):
            theta = jnp.broadcast_to(each.across, part.shape[:1])
            if rows is None:
                diagonal += _squares(part, theta)
            else:
                blocks.append((band.by_column(theta, lead, diagonal.size), rows))
        method = BandedFactor if device.describe().serial else CyclicFactor
        return PaddedFactor(method.of(blocks, jnp.pad(diagonal, (lead, 0), constant_values=1)))


class PaddedFactor(NamedTuple):
    """A band may begin left of the first column. The factor has spare unknowns there."""

    factor: BandedFactor | CyclicFactor

    def solve(self, v: Array) -> Array:
        lead = self.factor.size - v.size
        return self.factor.solve(jnp.pad(v, (lead, 0)))[lead:]


class SparseRows(NamedTuple):
    """The entries are in the problem's `structure`."""

    def factor(self, problem: Stacked, weights: list[Weights], diagonal: Array) -> Any:
        plan: Any = problem.structure
        values = jnp.zeros(plan.elimination.rows.size, diagonal.dtype)
        values = values.at[plan.D.positions].add(problem.scale**2 * _terms(plan.D, weights[1]))
        if plan.A is None:
            diagonal += _squares(problem.A.parts()[0], weights[0].across)
        else:
            values = values.at[plan.A.positions].add(_terms(plan.A, weights[0]))
        return plan.elimination.factor(values, diagonal)


Rows = DenseRows | BandedRows | SparseRows


def rows_of(problem: Stacked) -> tuple[Rows, int]:
    """The rows in the form that the problem's structure allows, and the products spent."""
    parts, structure = problem.A.parts(), problem.structure
    if isinstance(structure, Bands):
        pairs = zip((structure.A, structure.D), parts, strict=True)
        blocks = [
            band.diagonals(A, _lead(structure)) if band.width > 1 else None for band, A in pairs
        ]
        return BandedRows(blocks), structure.A.width
    if structure is not None:
        return SparseRows(), 0
    matrices = [as_matrix(part).astype(problem.b.dtype) for part in parts]
    if problem.x_dtype.kind == "c":
        matrices = [jnp.hstack([matrix, 1j * matrix]) for matrix in matrices]
    return DenseRows(matrices), min(parts[0].shape)


def weight_range(rows: Rows, eps: float) -> float:
    """How many times the least weight the largest may be."""
    return eps ** -(PRODUCT_RANGE if isinstance(rows, SparseRows) else ROW_RANGE)


class LeastSquares(NamedTuple):
    """Solves Kᴴdy = f and K·dx + Θ⁻¹dy = g. For terms on x itself, K goes on with ±I."""

    problem: Stacked
    weights: list[Weights]
    factor: Any
    ball: tuple[Array, Array] | None  # v and c, where the true inverse is the factor's less c·vvᴴ

    @classmethod
    def of(cls, problem: Stacked, rows: Rows, weights: list[Weights], shift: Any) -> "LeastSquares":
        """The `shift` makes the matrix definite. Refinement takes most of it out again."""
        data, diagonal = weights[0], jnp.full(problem.A.shape[1], shift, problem.norms.dtype)
        diagonal += sum(bound.across for bound in weights[2:])
        if data.groups is None or data.axis is None:
            return cls(problem, weights, rows.factor(problem, weights[:2], diagonal), None)
        # A ball's axis runs through all of A's rows, so it is taken in as a change of rank one.
        factor = rows.factor(problem, [Weights(data.across), weights[1]], diagonal)
        pull, extra = problem.original.adjoint(data.axis), data.along - data.across
        v = factor.solve(pull)
        return cls(problem, weights, factor, (v, divide(extra, 1 + extra * inner(pull, v))))

    def solve(
        self, f: Array, g: list[Array], most: Any, goal: Any = 0
    ) -> tuple[Array, list[Array]]:
        """dx and dy. It refines them until ‖Kᴴdy − f‖ meets `goal`, in `most` passes or fewer."""

        def unfinished(carry: tuple[Any, ...]) -> Array:
            *_, misfit, before, passes = carry
            useful = (norm(misfit) > goal) & (norm(misfit) < before / 2)
            return (passes < most) & ((passes == 0) | useful)

        def refine(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            dx, dy, misfit, _, passes = carry
            change = self.factor.solve(misfit)
            if self.ball is not None:
                change -= self.ball[1] * inner(self.ball[0], misfit) * self.ball[0]
            parts = zip(dy, self.weights, images(self.problem, change), strict=False)
            dy = [v - each.times(image) for v, each, image in parts]
            before = jnp.where(passes > 0, norm(misfit), jnp.inf)
            return dx + change, dy, pull_back(self.problem, dy) - f, before, passes + 1

        dy = [each.times(v) for each, v in zip(self.weights, g, strict=True)]
        first = jnp.zeros_like(f), dy, pull_back(self.problem, dy) - f, norm(f), jnp.int32(0)
        return lax.while_loop(unfinished, refine, first)[:2]


def images(problem: Stacked, x: Array) -> list[Array]:
    """Kx, block by block."""
    return [
        *((part @ x).astype(problem.b.dtype) for part in problem.A.parts()),
        *(sign * x for sign in SIGNS),
    ]


def pull_back(problem: Stacked, y: list[Array]) -> Array:
    """Kᴴy, as a vector like x."""
    A, D = problem.A.parts()
    g = A.H @ y[0] + D.H @ y[1]
    return (g.real if problem.real else g) + sum(
        sign * v for sign, v in zip(SIGNS, y[2:], strict=False)
    )


def _real(v: Array) -> Array:
    return jnp.concatenate([v.real, v.imag]) if is_complex(v) else v


def _lead(bands: Bands) -> int:
    return max(0, -bands.A.offset, -bands.D.offset)


def _squares(A: Operator, weights: Array) -> Array:
    """The diagonal AᵀΘA, for an A with one entry a row."""
    return A.H @ (weights * (A @ jnp.ones(A.shape[1], A.dtype)))


def _terms(pairs: Pairs, weights: Weights) -> Array:
    def at(values: Array, rows: Array) -> Array:
        return values[rows] if jnp.ndim(values) else values

    across = at(weights.across, pairs.first)
    if weights.axis is None:
        return pairs.products * across
    shared = weights.axis[pairs.first] * weights.axis[pairs.second]
    own = across * ((pairs.first == pairs.second) - shared)
    return pairs.products * (own + at(weights.along, pairs.first) * shared)
