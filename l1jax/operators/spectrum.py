"""Solves with DᴴD in a basis where it is diagonal: for gradients, tight frames and matrices."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._linalg.arithmetic import divide, roundoff
from l1jax._linalg.products import matmul
from l1jax._pytree import Pytree
from l1jax.operators.algebra import Scaled
from l1jax.operators.base import Operator
from l1jax.operators.gradient import Gradient
from l1jax.operators.poisson import PoissonSolver
from l1jax.operators.repeated import Repeated
from l1jax.operators.structure import as_matrix

# A gradient along some axes only has a constant for each slice. Each costs two products with A.
MOST_CONSTANTS = 16


class Spectrum(Pytree):
    """DᴴD is `gain` times that of a gradient, or with no axes, `gain` times I."""

    gain: Array
    gradient: Gradient

    @property
    def has_few_constants(self) -> bool:
        """Whether `null_basis` spans D's null space."""
        return not self.gradient.axes or math.prod(self._slices) <= MOST_CONSTANTS

    @property
    def _slices(self) -> tuple[int, ...]:
        D = self.gradient
        return tuple(1 if axis in D.axes else side for axis, side in enumerate(D.signal_shape))

    def null_basis(self) -> Array:
        """Orthonormal rows that D maps to zero."""
        shape, count = self.gradient.signal_shape, math.prod(self._slices)
        if not self.gradient.axes or not self.has_few_constants:
            return jnp.zeros((0, math.prod(shape)), self.gain.dtype)
        units = jnp.eye(count, dtype=self.gain.dtype) * (count / math.prod(shape)) ** 0.5
        return jnp.broadcast_to(units.reshape(count, *self._slices), (count, *shape)).reshape(
            count, -1
        )

    def inverse(self, shift: Array) -> "Inverse":
        """(DᴴD + shift·I)⁻¹."""
        if not self.gradient.axes:
            return Inverse(divide(1, self.gain + shift))
        gain = jnp.where(self.gain > 0, self.gain, 1)
        return Inverse(1 / gain, PoissonSolver.of(self.gradient, shift / gain))


class Eigenbasis(NamedTuple):
    """DᴴD's eigenvectors as rows, and upper bounds on its eigenvalues."""

    vectors: Array
    values: Array

    @classmethod
    def of(cls, D: Operator, real: bool) -> "Eigenbasis":
        """From D's matrix. If x is `real`, only the real part of DᴴD counts."""
        matrix = as_matrix(D)
        gram = matmul(matrix.T.conj(), matrix)
        values, vectors = jnp.linalg.eigh(gram.real if real else gram)
        return cls(vectors.T, jnp.maximum(values, 0) + 16 * roundoff(values) * values[-1])

    def inverse(self, shift: Array) -> "Inverse":
        """(DᴴD + shift·I)⁻¹."""
        return Inverse(jnp.ones_like(shift), self._replace(values=self.values + shift))

    def solve(self, v: Array) -> Array:
        """v with its part along each eigenvector divided by the eigenvalue."""
        return matmul(matmul(self.vectors, v.conj()).conj() / self.values, self.vectors)


class Inverse(NamedTuple):
    """A multiple of a solve, or of I."""

    factor: Array
    system: PoissonSolver | Eigenbasis | None = None

    def __call__(self, v: Array) -> Array:
        return self.factor * (v if self.system is None else self.system.solve(v))


def spectrum_of(D: Operator) -> Spectrum | None:
    """D's spectrum, if it is known."""
    if D.column_frame:
        return Spectrum(jnp.asarray(D.exact_norm()) ** 2, Gradient(D.shape[1])._replace(axes=()))
    if isinstance(D, Gradient):
        return Spectrum(jnp.asarray(np.ones((), D.dtype)), D)
    if not isinstance(D, Scaled | Repeated) or (inner := spectrum_of(D.operator)) is None:
        return None
    if isinstance(D, Scaled):
        return inner._replace(gain=inner.gain * jnp.abs(D.scale).astype(inner.gain.dtype) ** 2)
    shape, axes = inner.gradient.signal_shape, [axis + 1 for axis in inner.gradient.axes]
    return inner._replace(
        gradient=inner.gradient._replace(signal_shape=(D.signals, *shape), axes=tuple(axes))
    )
