"""An analysis problem, restated so that solvers and drivers need to know nothing of D.

    min penalty(Dx) + F(b − Ax)   is   min (F ⊕ penalty/s)([b; 0] − [A; −sD]·x)

The new penalty on x has zero weights, and only keeps x real or bounded. The new dual vector
is [y; z/s]. The scale s = ‖A‖/‖D‖ makes the two blocks alike, whatever their units.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import is_complex
from l1jax._promotion import promoting_methods
from l1jax._pytree import batch_axes, batch_shape, leaf
from l1jax.operators.algebra import Scaled
from l1jax.operators.base import Operator
from l1jax.operators.norm import spectral_norm
from l1jax.operators.sparsity import sparse_if_cheaper
from l1jax.operators.stack import VStack
from l1jax.problems.fidelity import Norms
from l1jax.problems.groups import Chain
from l1jax.problems.penalties.blocks import PerBlock, parts_of
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.problems.problem import Problem
from l1jax.problems.structure import Bands, Sparsity, find_bands


@promoting_methods
class Joined(NamedTuple):
    """One fidelity on the first m rows, and norms on the rest. Its methods are `Ball`'s."""

    first: Any
    second: Norms
    m: int

    @property
    def is_constraint(self) -> bool:
        return self.first.is_constraint

    @property
    def is_custom(self) -> bool:
        return self.first.is_custom or self.second.norms.is_custom

    def value(self, r: Array) -> Any:
        return self.first.value(r[: self.m]) + self.second.value(
            self.second.norms.nearest(r[self.m :])
        )

    def violation(self, r: Array) -> Any:
        return self.first.violation(r[: self.m])

    def scale(self, b: Array, tol: Any) -> Any:
        return self.first.scale(b, tol)

    def conjugate(self, y: Array) -> Any:
        return self.first.conjugate(y[: self.m]) + self.second.conjugate(y[self.m :])

    def gauge(self, y: Array) -> Any:
        return jnp.maximum(self.first.gauge(y[: self.m]), self.second.gauge(y[self.m :]))

    def prox_conjugate(self, v: Array, step: Any) -> Array:
        return self._each("prox_conjugate", v, step)

    def prox(self, r: Array, step: Any) -> Array:
        return self._each("prox", r, step)

    def gradient(self, r: Array) -> Array:
        return self._each("gradient", r)

    def _each(self, method: str, v: Array, *arguments: Any) -> Array:
        first, second = (getattr(part, method) for part in (self.first, self.second))
        return jnp.append(first(v[: self.m], *arguments), second(v[self.m :], *arguments))


class Stacked(Problem):
    """The restated problem."""

    model: Problem  # the original one, without A, b and D
    norms: Array = leaf(1)  # of A and of D, neither 0
    products: Array = leaf(0)  # spent on finding them
    structure: Bands | Sparsity | None  # of the normal equations, if it is known

    @property
    def original(self) -> Problem:
        """The problem as it was given."""
        A = self.A.parts()[0]
        b = lax.slice_in_dim(self.b, 0, A.shape[0], axis=-1)
        return self.model._replace(A=A, b=b, analysis=self.D)

    @property
    def D(self) -> Operator:
        """The analysis operator."""
        return self.A.parts()[1].parts()[0]

    @property
    def terms(self) -> list[tuple[Operator, WeightedNorms]]:
        """The blocks of D, each with its penalty. A D that is no stack of terms is one block."""
        D, groups, own = self.D, self.model.groups, self.model.own_penalty
        separable = isinstance(own, PerBlock) or (
            own is None and (groups is None or isinstance(groups, Chain))
        )
        blocks = D.blocks if isinstance(D, VStack) and separable else (D,)
        parts = parts_of(self.original.penalty, tuple(block.shape[0] for block in blocks))
        return list(zip(blocks, parts, strict=True))

    @property
    def scale(self) -> Array:
        """s."""
        return -self.A.parts()[1].scale  # type: ignore[attr-defined]

    @property
    def fidelity(self) -> Joined:
        """Of a batch, only its kind can be asked."""
        problem, scale = self.original, self.scale
        norms = problem.penalty if scale.ndim else problem.penalty.scaled(1 / scale)
        return Joined(problem.fidelity, Norms(norms), problem.A.shape[0])

    def objective(self, x: Any) -> Array:
        return self.original.objective(x)

    def pull(self, z: Array) -> Array:
        """Dᴴz as a vector like x."""
        return (self.D.H @ z).real if self.real else self.D.H @ z

    def split(self, dual: Array) -> tuple[Array, Array]:
        """y and z, from this problem's dual vector or a batch of them."""
        y, v = dual[..., : -self.D.shape[0]], dual[..., -self.D.shape[0] :]
        v = v.real if self.real and not is_complex(self.D) else v
        return y, self.scale[..., None] * v

    def join(self, y: Array, z: Array) -> Array:
        """The inverse of `split`."""
        z = z / self.scale[..., None]
        batch = jnp.broadcast_shapes(y.shape[:-1], z.shape[:-1])
        parts = [jnp.broadcast_to(v, (*batch, v.shape[-1])) for v in (y, z)]
        return jnp.concatenate(parts, -1).astype(self.b.dtype)

    def _has_valid_options(self) -> Array | bool:
        return self.original._has_valid_options()

    def _rescaled(self, name: str, factor: Array) -> Self:
        return self._replace(model=self.model._rescaled(name, factor))


def restate(problem: Problem) -> Problem:
    """The problem as solvers get it."""
    if problem.analysis is None:
        return problem
    problem = problem._replace(
        A=sparse_if_cheaper(problem.A), analysis=sparse_if_cheaper(problem.analysis)
    )
    assert problem.analysis is not None
    norms, scale, products = _measure(VStack((problem.A, problem.analysis)))
    b, weights = _padded(problem.b, shape=problem.analysis.shape)
    stacked = object.__new__(Stacked)
    stacked._set(
        A=VStack((problem.A, Scaled(problem.analysis, scale))),
        b=b,
        weights=weights,
        nonneg=problem.nonneg,
        real=problem.real,
        groups=None,
        analysis=None,
        joint=problem.joint,
        bounds=problem.bounds,
        own_penalty=None,
        own_fidelity=None,
        model=problem._replace(A=None, b=None, analysis=None),
        norms=norms,
        products=products,
        structure=find_bands(problem),
    )
    return stacked


def as_given(problem: Problem) -> Problem:
    """The inverse of `restate`."""
    return problem.original if isinstance(problem, Stacked) else problem


@program
def _measure(pair: Operator) -> tuple[Array, Array, Array]:
    if batch_shape(pair):
        return jax.vmap(_measure, (batch_axes(pair),))(pair)
    found = [spectral_norm(part) for part in lax.stop_gradient(pair).parts()]
    norms = jnp.stack([jnp.where(each.upper > 0, each.upper, 1) for each in found])
    return norms, -norms[0] / norms[1], jnp.int32(found[0].products)


@program
def _padded(b: Array, *, shape: tuple[int, int]) -> tuple[Array, Array]:
    widths = [(0, 0)] * (b.ndim - 1) + [(0, shape[0])]
    return jnp.pad(b, widths), jnp.zeros(shape[1], b.real.dtype)
