"""The optimality conditions of min P(x) + F(b − Ax), as two pairs and two linear equations.

    g ∈ ∂P(x),   y ∈ ∂F(r),   Aᴴy = g,   Ax + r = b

Proximity operators give pairs that meet the first two exactly. So what is left of the equations is
a backward error: the point solves a problem whose data is off by that much.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import (
    is_complex,
    noise_like,
    real_dtype,
    real_product,
    roundoff,
    sqrt,
)
from l1jax._linalg.krylov import dot
from l1jax.operators.entries import column_squares, is_explicit
from l1jax.problems import Problem
from l1jax.problems.stacked import Stacked

# Random products behind the lengths of an operator's columns. Estimates within this factor of the
# typical one count as equal, since unequal scales on equal columns would cost steps.
PROBES, SPREAD = 8, 3
# Without a quadratic term, a residual counts as at least this share of b.
LEAST_RESIDUAL = 1e-2


class Point(NamedTuple):
    """x and the residual, each with a subgradient."""

    x: Array
    g: Array
    r: Array
    y: Array

    @property
    def is_overdetermined(self) -> Array:
        """Whether more rows are fitted exactly than x has nonzeros, as in an exact recovery."""
        x, r = (
            jnp.int32(v) * (1 + is_complex(w))
            for v, w in ((self.x != 0, self.x), (self.r == 0, self.r))
        )
        return jnp.sum(jnp.append(x, -r)) < 0

    @classmethod
    def like(cls, problem: Problem) -> "Point":
        """Their shapes and types."""
        shaped: Any = jax.ShapeDtypeStruct
        x, y = (
            shaped(problem.A.shape[1:], problem.x_dtype),
            shaped(problem.b.shape, problem.b.dtype),
        )
        return cls(x, x, y, y)


class Units(NamedTuple):
    """Sizes that make the conditions independent of the data's units. None is zero."""

    lengths: Array  # of A's columns
    b: Array  # or of the terms of Ax, if they cancel
    y: Array
    balance: Array  # y's over the residual's
    goal: Array  # for the backward error

    @classmethod
    def of(cls, problem: Problem, x: Array, y: Array, goal: Array) -> "Units":
        """Those near a point."""
        lengths = _column_lengths(problem)
        b = _nonzero(jnp.maximum(length(problem.b), length(lengths * x)), 1)
        y = _nonzero(length(y), 1 / jnp.max(lengths))
        least = (roundoff(b) if is_smooth(problem) else LEAST_RESIDUAL) * b
        return cls(lengths, b, y, y / jnp.maximum(length(problem.b - problem.A @ x), least), goal)

    @classmethod
    def like(cls, problem: Problem) -> "Units":
        """Their shapes and types."""
        number: Any = jax.ShapeDtypeStruct((), real_dtype(problem.b.dtype))
        lengths = number.update(shape=problem.A.shape[1:]) if _may_differ(problem) else number
        return cls(lengths, number, number, number, number)

    def step(self, sigma: Array) -> Array:
        """The step of P's proximity operator that goes with a step σ of that of F*."""
        return 1 / (sigma * self.lengths**2)


def length(v: Array) -> Array:
    """‖v‖₂, in few kernels. Nothing differentiates it."""
    return jnp.sqrt(dot(v, v))


def is_smooth(problem: Problem) -> bool:
    """Whether F has no kink."""
    return not isinstance(problem, Stacked) and problem.fidelity.is_smooth


def split_penalty(problem: Problem, v: Array, tau: Any) -> tuple[Array, Array]:
    """The x and g with x + τg = v."""
    x = problem.penalty.prox(v, tau)
    return x, (v - x) / tau


def split_fidelity(problem: Problem, s: Array, sigma: Any) -> tuple[Array, Array]:
    """The r and y with y + σr = s."""
    y = problem.fidelity.prox_conjugate(s, sigma)
    return (s - y) / sigma, y


def off_zero(v: Array) -> Array:
    """For taking a Jacobian: a threshold of zero is no kink, though its formula has one."""
    return jnp.where(v == 0, jnp.finfo(v.dtype).tiny ** 0.25, v)


def off_symmetries(problem: Problem, point: Point, units: Units) -> Point:
    """Pairs close by, at which to take the Jacobians of a user's proximity operators.

    Their formulas can be singular where the data has a symmetry, as an SVD is at equal values.
    """
    (x, g, r, y), sigma, tau = point, units.balance, units.step(units.balance)

    def shifted(v: Array) -> Array:
        size = _nonzero(jnp.max(jnp.abs(v)), roundoff(v))
        return v + roundoff(v) ** 0.5 * size * noise_like(v.size, v.dtype)

    if problem.penalty.is_custom:
        x, g = split_penalty(problem, shifted(x + tau * g), tau)
    if problem.fidelity.is_custom:
        r, y = split_fidelity(problem, shifted(y + sigma * r), sigma)
    return Point(x, g, r, y)


def jacobians(
    problem: Problem, point: Point, tau: Any, sigma: Any
) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Those of the two proximity operators, where they give this point. Both are symmetric."""
    penalty, fidelity = problem.penalty, problem.fidelity
    v, s = off_zero(point.x + tau * point.g), off_zero(point.y + sigma * point.r)
    return (
        jax.linearize(lambda v: penalty.prox(v, tau), v)[1],
        jax.linearize(lambda s: fidelity.prox_conjugate(s, sigma), s)[1],
    )


def _nonzero(value: Array, otherwise: Any) -> Array:
    return jnp.where(value > 0, value, otherwise)


def _may_differ(problem: Problem) -> bool:
    """Whether the columns may differ in length, and the penalty takes a step for each."""
    even = isinstance(problem, Stacked) or (problem.A.row_frame and not is_explicit(problem.A))
    return not even and not problem.penalty.is_custom


def _column_lengths(problem: Problem) -> Array:
    A, (m, n) = problem.A, problem.A.shape
    if isinstance(problem, Stacked):
        return problem.norms[0]
    if A.row_frame and not is_explicit(A):
        return jnp.asarray(A.exact_norm(), problem.b.real.dtype) * (m / n) ** 0.5
    if is_explicit(A):
        squares, spread = column_squares(A)[0], 1
    else:
        signs = jnp.sign(noise_like(PROBES * m, problem.b.real.dtype)).reshape(PROBES, m)
        images = jax.lax.map(lambda probe: A.H @ probe.astype(problem.b.dtype), signs)
        squares, spread = jnp.mean(real_product(images, images), 0), SPREAD
    lengths = sqrt(problem.penalty.level_out(squares))
    typical = _nonzero(jnp.mean(lengths), 1)
    if not _may_differ(problem):
        return typical
    alike = (lengths < spread * typical) & (spread * lengths > typical)
    return jnp.where(alike | (lengths == 0), typical, lengths)
