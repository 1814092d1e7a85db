"""Mends the dual vectors of an analysis problem, whose bound needs Aᴴy = Dᴴz exactly.

Given the defect e = Aᴴy − Dᴴz, each way returns changes of y and of z that cancel it as far as they
can, and the products spent.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, is_complex, matmul, roundoff
from l1jax._linalg.cholesky import Cholesky, factorise
from l1jax.operators.spectrum import Inverse, Spectrum, spectrum_of
from l1jax.operators.structure import as_matrix, has_matrix
from l1jax.problems.stacked import Stacked

# A matrix is factored if x has at most this many real numbers, and [A; D] that many entries.
MOST_UNKNOWNS, MOST_ENTRIES = 2048, 2**25


class Changes(NamedTuple):
    """What to add to y and z, what that adds to Aᴴy, and the products spent."""

    y: Any
    z: Any
    g: Any
    products: int


class Nothing(NamedTuple):
    """For a large D of no known structure. The defect then counts as infeasibility."""

    def mend(self, problem: Stacked, defect: Array) -> Changes:
        return Changes(0, 0, 0, 0)


class ThroughA(NamedTuple):
    """If AᴴA is a multiple of I, as in denoising, y alone can change."""

    def mend(self, problem: Stacked, defect: Array) -> Changes:
        given = problem.original
        dy = given.A @ (-defect / problem.norms[0] ** 2)
        return Changes(dy, 0, given.adjoint(dy), 2)


class ThroughD(NamedTuple):
    """y loses its part along A·null(D), and then z changes by D(DᴴD)⁺e."""

    inverse: Inverse
    null: Array  # an orthonormal basis N, as rows
    images: Array  # the rows of (NᴴAᴴAN)⁺(AN)ᵀ
    pulls: Array  # and Aᴴ of those

    @classmethod
    def of(cls, problem: Stacked, spectrum: Spectrum) -> "ThroughD":
        given, null = problem.original, spectrum.null_basis().astype(problem.x_dtype)
        inverse = spectrum.inverse(jnp.zeros_like(spectrum.gain))
        if not len(null):
            return cls(inverse, null, jnp.zeros((0, given.b.size), given.b.dtype), null)
        images = lax.map(lambda x: given.A @ x, null).astype(given.b.dtype)
        pulls = lax.map(given.adjoint, images)
        gram = matmul(pulls, null.T)
        values, vectors = (gram[0].real, jnp.eye(1)) if len(null) == 1 else jnp.linalg.eigh(gram)
        seen = values > roundoff(null) * problem.norms[0] ** 2
        vectors = vectors.astype(null.dtype)
        mix = matmul(vectors * divide(1, values * seen), vectors.T.conj())
        return cls(inverse, null, matmul(mix, images), matmul(mix, pulls))

    def is_complete(self) -> Array:
        """Whether y loses all of that part: A nearly erases no direction of null(D)."""
        return jnp.sum(self.pulls * self.null).real > len(self.null) - 0.5

    def mend(self, problem: Stacked, defect: Array) -> Changes:
        along = -matmul(self.null, defect)
        dy, dg = matmul(along, self.images), matmul(along, self.pulls)
        return Changes(dy, problem.D @ self.inverse(defect + dg), dg, 0)


class ThroughBoth(NamedTuple):
    """The shortest change of the stacked dual vector, from a factor of AᴴA + s²DᴴD."""

    factor: Cholesky

    @classmethod
    def of(cls, problem: Stacked) -> "ThroughBoth":
        matrix = as_matrix(problem.A)
        gram = matmul(matrix.T.conj(), matrix)
        return cls(factorise(gram.real if problem.real else gram))

    def mend(self, problem: Stacked, defect: Array) -> Changes:
        dy, dz = problem.split((problem.A @ -self.factor.solve(defect)).astype(problem.b.dtype))
        return Changes(dy, dz, problem.original.adjoint(dy), 2)


Repair = Nothing | ThroughA | ThroughD | ThroughBoth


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
    spectrum = spectrum_of(problem.D)
    if spectrum is not None and (spectrum.has_few_constants or not is_small(problem)):
        repair = ThroughD.of(problem, spectrum)
        return repair, 2 * len(repair.null)
    return (ThroughBoth.of(problem), min(problem.A.shape)) if is_small(problem) else (Nothing(), 0)
