"""Mends the dual vectors of an analysis problem, whose bound needs Aᴴy = Dᴴz exactly.

Given the defect e = Aᴴy − Dᴴz, each way returns changes of y and of z that cancel it as far as they
can, and the products spent. One that is `complete` also frees y of directions of D's null space
that A all but erases, which leave no visible defect. After the others, `FreeSpan` tests for those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, is_complex, noise_like, norm, roundoff
from l1jax._linalg.cholesky import factorise
from l1jax._linalg.products import matmul
from l1jax._linalg.svd import svd
from l1jax.operators.spectrum import Inverse, Spectrum, spectrum_of
from l1jax.operators.structure import as_matrix, has_matrix
from l1jax.problems.normal_equations import LeastSquares, rows_of, weight_range
from l1jax.problems.row_weights import Weights
from l1jax.problems.stacked import Stacked

# A matrix is factored if x has at most this many real numbers, and [A; D] that many entries.
MOST_UNKNOWNS, MOST_ENTRIES = 2048, 2**25
# A erases a direction that it shrinks to this many roundings of its norm.
ERASED = 8
# A shift is harmless to a factor whose least eigenvalue is this many times as large.
CLEAR = 100
# In a sum, a term counts with at least this share of the largest weight.
LEAST_WEIGHT = 1e-3


class Changes(NamedTuple):
    """What to add to y and z, what that adds to Aᴴy, and the products spent."""

    y: Any
    z: Any
    g: Any
    products: int


class Nothing(NamedTuple):
    """For a large D of no known structure. The defect then counts as infeasibility."""

    @property
    def complete(self) -> bool:
        return False

    def mend(self, problem: Stacked, defect: Array) -> Changes:
        return Changes(0, 0, 0, 0)


class ThroughA(NamedTuple):
    """If AᴴA is a multiple of I, as in denoising, y alone can change."""

    @property
    def complete(self) -> bool:
        return True

    def mend(self, problem: Stacked, defect: Array) -> Changes:
        given = problem.original
        dy = given.A @ (-defect / problem.norms[0] ** 2)
        return Changes(dy, 0, given.adjoint(dy), 2)


class ThroughD(NamedTuple):
    """y loses its part along A·null(D), and then z changes by D(DᴴD)⁺e."""

    inverse: Inverse
    null: Array  # an orthonormal basis, as rows, whose images are orthogonal too
    images: Array  # each over its squared length, or zero if it is erased
    pulls: Array  # and Aᴴ of those

    @classmethod
    def of(cls, problem: Stacked, spectrum: Spectrum) -> "ThroughD":
        given, null = problem.original, spectrum.null_basis().astype(problem.x_dtype)
        inverse = spectrum.inverse(jnp.zeros_like(spectrum.gain))
        if not len(null):
            return cls(inverse, null, jnp.zeros((0, given.b.size), given.b.dtype), null)
        images = _each(lambda x: given.A @ x, null).astype(given.b.dtype)
        if len(null) > 1:  # by an SVD, since a Gram matrix would lose the faint ones
            rows = jnp.hstack([images.real, images.imag]) if problem.real else images
            turn = svd(rows, full_matrices=rows.shape[1] < len(null))[0].T.conj()
            null, images = matmul(turn, null), matmul(turn, images)
        lengths = jax.vmap(norm)(images)[:, None]
        scales = divide(1, lengths * (lengths > ERASED * roundoff(null) * problem.norms[0]))
        images = scales * (scales * images)
        return cls(inverse, null, images, _each(given.adjoint, images))

    @property
    def complete(self) -> bool:
        """Whether the basis spans null(D)."""
        return self.inverse.system is None or len(self.null) > 0

    def mend(self, problem: Stacked, defect: Array) -> Changes:
        along = -matmul(self.null.conj(), defect)
        dy, dg = matmul(along, self.images), matmul(along, self.pulls)
        return Changes(dy, problem.D @ self.inverse(defect + dg), dg, 0)


class ThroughTerms(NamedTuple):
    """In a sum, each term whose DᴴD is known changes its z, in proportion to its squared weight.

    One of them is a tight frame, so y can stay.
    """

    inverse: Inverse
    shares: list[Array | None]

    @classmethod
    def of(cls, problem: Stacked) -> "ThroughTerms | None":
        """None unless it applies."""
        spectra: list[Any] = [spectrum_of(D) for D, _ in problem.terms]
        frames = [k for k, each in enumerate(spectra) if each and not each.gradient.axes]
        if len(spectra) == 1 or not frames:
            return None
        first = next((k for k, each in enumerate(spectra) if each and k not in frames), frames[0])
        weights = jnp.stack(
            [jnp.asarray(part.typical_weight(), problem.scale.dtype) for _, part in problem.terms]
        )
        squares = jnp.maximum(weights / jnp.max(weights), LEAST_WEIGHT) ** 2
        shift = sum(squares[k] * spectra[k].gain for k in frames if k != first)
        main = spectra[first]
        inverse = main._replace(gain=squares[first] * main.gain).inverse(shift + 0 * main.gain)
        return cls(
            inverse, [squares[k] if k in (first, *frames) else None for k in range(len(spectra))]
        )

    @property
    def complete(self) -> bool:
        return True

    def mend(self, problem: Stacked, defect: Array) -> Changes:
        u = self.inverse(defect)
        changes = [
            jnp.zeros(D.shape[0], u.dtype) if share is None else share * (D @ u)
            for (D, _), share in zip(problem.terms, self.shares, strict=True)
        ]
        return Changes(0, jnp.concatenate(changes), 0, 0)


def _each(function: Callable[[Array], Array], rows: Array) -> Array:
    """Outside a loop, a product can be shared with other programs."""
    return function(rows[0])[None] if len(rows) == 1 else lax.map(function, rows)


class ThroughBoth(NamedTuple):
    """The shortest change of the stacked dual vector, from a factor of AᴴA + s²DᴴD."""

    factor: Any
    complete: Array | bool

    @classmethod
    def dense(cls, problem: Stacked) -> "ThroughBoth":
        matrix = as_matrix(problem.A)
        gram = matmul(matrix.T.conj(), matrix)
        return cls(factorise(gram.real if problem.real else gram), False)

    @classmethod
    def structured(cls, problem: Stacked) -> "ThroughBoth":
        """It is complete if inverse iteration finds no eigenvalue near the factor's shift."""
        rows, one = rows_of(problem)[0], jnp.ones_like(problem.scale)
        shift = problem.norms[0] ** 2 / weight_range(rows, roundoff(one))
        factor = LeastSquares.of(problem, rows, [Weights(one)] * 2, shift).factor
        probe = shift * factor.solve(noise_like(problem.A.shape[1], one.dtype))
        return cls(factor, CLEAR * norm(shift * factor.solve(probe)) < norm(probe))

    def mend(self, problem: Stacked, defect: Array) -> Changes:
        dy, dz = problem.split((problem.A @ -self.factor.solve(defect)).astype(problem.b.dtype))
        return Changes(dy, dz, problem.original.adjoint(dy), 2)


Repair = Nothing | ThroughA | ThroughD | ThroughTerms | ThroughBoth


def is_small(problem: Any) -> bool:
    """Whether a problem's normal equations in x are cheap enough to form and factor."""
    rows, columns = problem.A.shape
    columns *= 2 if problem.x_dtype.kind == "c" else 1
    entries = rows * columns * (2 if is_complex(problem.b) else 1)
    return has_matrix(problem.A) and columns <= MOST_UNKNOWNS and entries <= MOST_ENTRIES


def prepare_repair(problem: Stacked) -> tuple[Repair, int]:
    """The best way for this problem, and the products spent on setting it up."""
    problem = jax.tree.map(lax.stop_gradient, problem)
    given = problem.original
    if given.A.column_frame:
        return ThroughA(), 0
    if problem.structure is not None and not problem.structure.rival_steps:
        return ThroughBoth.structured(problem), 2
    if through_terms := ThroughTerms.of(problem):
        return through_terms, 0
    spectrum = spectrum_of(problem.D)
    if spectrum is not None and (spectrum.has_few_constants or not is_small(problem)):
        repair = ThroughD.of(problem, spectrum)
        return repair, 2 * len(repair.null)
    return (
        (ThroughBoth.dense(problem), min(problem.A.shape)) if is_small(problem) else (Nothing(), 0)
    )
