"""The linear system of a Newton step, (H + AᴴΘA)·d = rhs.

With the Jacobians P and Q of the two proximity operators, Θ = σQ is F's curvature, and
H = (I − P)/(τP) is the penalty's. Across a kink they are infinite, and σ and 1/μ stand in.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, noise_like, real_product, roundoff, run_if
from l1jax._linalg.cholesky import factorise
from l1jax._linalg.krylov import Ending, as_parts, preconditioned_residuals
from l1jax.operators.spectrum import spectrum_of
from l1jax.problems import Problem
from l1jax.problems.groups import Groups
from l1jax.problems.normal_equations import LeastSquares, rows_of
from l1jax.problems.repair import is_small
from l1jax.problems.row_weights import Weights
from l1jax.problems.stacked import Stacked
from l1jax.solvers.semismooth.point import Point, Units, is_smooth, jacobians, length

# An iterative solve takes at most this many steps for each of A's rows or columns, up to that many.
# One each is enough in exact arithmetic. The rest is for rounding on an ill-conditioned support.
STEPS_PER_ROW, MOST_STEPS = 100, 20_000
# A factorisation of this many unknowns costs less than first-order steps, whatever D is.
FEW_UNKNOWNS = 256
# The power of the roundoff, times the usual curvature, that makes a factored matrix definite.
SHIFT = 0.55

Linear = Callable[[Array], Array]


def is_factored(problem: Problem) -> bool:
    """Whether the system is solved by a factorisation: banded, sparse or dense."""
    if not isinstance(problem, Stacked):
        return False
    if problem.structure is not None and not problem.structure.rival_steps:
        return True
    few = _unknowns(problem) <= FEW_UNKNOWNS
    return is_small(problem) and (few or not all(spectrum_of(D) for D, _ in problem.terms))


def may_be_factored(problem: Problem) -> bool:
    """Whether it is factored when an iterative solve is slow, as a curved penalty makes it."""
    return _is_curved(problem) and _unknowns(problem) < FEW_UNKNOWNS


class System(NamedTuple):
    """That at one point. P is for the step `tau`."""

    problem: Problem
    point: Point
    units: Units
    sigma: Array
    mu: Any
    tau: Array
    P: Linear
    Q: Linear

    @classmethod
    def at(cls, problem: Problem, point: Point, units: Units, sigma: Array, mu: Any) -> "System":
        """With μ = 0, the step stays on the support, or for a factorisation all but does."""
        if is_factored(problem):
            tau = mu = jnp.maximum(mu, units.step(sigma))
        else:  # the step that scales AᴴΘA to about a unit diagonal
            tau = mu + units.step(_usual_curvature(problem, point, units, sigma))
        return cls(problem, point, units, sigma, mu, tau, *jacobians(problem, point, tau, sigma))

    def theta(self, v: Array) -> Array:
        """Θv."""
        return self.sigma * self.Q(v)

    def solve(self, rhs: Array, forcing: Any, enough: Any, shift: Any) -> tuple[Array, Ending]:
        """d, which for a singular matrix is a least-squares one, and how the solve ended.

        An iterative solve reduces the residual to `forcing` times its size, or to `enough` in y's
        units. It adds `shift` times the diagonal.
        """
        if is_factored(self.problem):
            found = (
                self._by_structure(rhs) if self._has_structure else _by_cholesky(self._times, rhs)
            )
            return found, Ending(jnp.array(True), jnp.array(True), jnp.array(False), 0 * found)
        problem, diagonal = self.problem, 1 / (self.tau - self.mu)

        def scale(v: Array) -> Array:  # the diagonal times the inverse of H plus the diagonal
            return (self.mu * v + self.P(v) / diagonal) / self.tau

        def rest(z: Array) -> Array:
            return problem.adjoint(self.theta(problem.A @ z)) + (shift - 1) * diagonal * z

        def scaled_on_both_sides(u: Array) -> Array:
            return scale(diagonal * u + rest(scale(u)))

        most = min(STEPS_PER_ROW * min(problem.A.shape), MOST_STEPS)
        most = 2 * _unknowns(problem) if may_be_factored(problem) else most
        limits = forcing, enough * jnp.sqrt(jnp.max(self.units.lengths**2 / diagonal)), most
        if problem.penalty.is_custom:  # its support is a subspace, which must hold the residual too
            parts = lambda v: v / diagonal, lambda u: scaled_on_both_sides(u) - diagonal * u
            found, ending = preconditioned_residuals(*parts, scale(rhs), *limits)
            found, ending = scale(found), ending._replace(left=scale(ending.left))
        else:  # off the support, the residual would only grow
            moves = scale(noise_like(rhs.size, rhs.dtype)) != 0
            parts = lambda v: scale(v) / diagonal, lambda u: moves * rest(u)
            if not _is_curved(problem):  # then the preconditioner is diagonal
                parts = functools.partial(jnp.multiply, parts[0](jnp.ones_like(rhs))), parts[1]
            found, ending = preconditioned_residuals(*parts, moves * rhs, *limits)
        if not may_be_factored(problem):
            return found, ending
        found = run_if(
            ~ending.ended, lambda _: scale(_by_cholesky(scaled_on_both_sides, scale(rhs))), found
        )
        return found, ending._replace(ended=jnp.array(True), easy=ending.easy & ending.ended)

    @property
    def _has_structure(self) -> bool:
        structure = getattr(self.problem, "structure", None)
        return structure is not None and not structure.rival_steps

    @property
    def _shift(self) -> Array:
        return roundoff(self.sigma) ** SHIFT / self.units.step(self.units.balance)

    def _times(self, v: Array) -> Array:
        own = (v - self.P(v)) / self.mu + self._shift * v
        return self.problem.adjoint(self.theta(self.problem.A @ v)) + own

    def _by_structure(self, rhs: Array) -> Array:
        problem: Any = self.problem
        y, m = self.point.y, problem.fidelity.m
        round_ = problem.original.fidelity.is_round
        blocks = (
            (slice(m), Groups(None, 1, m) if round_ else None),
            (slice(m, None), problem.model.groups),
        )
        weights = [_weights(self.theta, y, rows, groups) for rows, groups in blocks]
        if problem._ends:
            weights.append(Weights((1 - self.P(jnp.ones_like(rhs))) / self.mu))
        system = LeastSquares.of(problem, rows_of(problem)[0], weights, self._shift)
        return system.solve(-rhs, [0 * y[:m], 0 * y[m:], 0 * rhs][: len(weights)], 1)[0]


def _by_cholesky(matrix: Linear, rhs: Array) -> Array:
    flat, unflatten = as_parts(rhs)
    columns = jax.vmap(lambda v: as_parts(matrix(unflatten(v)))[0])(
        jnp.eye(flat.size, dtype=flat.dtype)
    )
    return unflatten(factorise(columns).solve(flat))


def _is_curved(problem: Problem) -> bool:
    return bool(problem.groups or problem.own_penalty or problem.x_dtype.kind == "c")


def _unknowns(problem: Problem) -> int:
    return problem.A.shape[1] * (1 + (problem.x_dtype.kind == "c"))


def _usual_curvature(problem: Problem, point: Point, units: Units, sigma: Array) -> Array:
    """That of F on most rows."""
    if is_smooth(problem):
        return jnp.minimum(units.balance, sigma)
    if problem.fidelity.is_linear:
        return sigma
    return sigma / jnp.maximum(sigma * length(point.r) / units.y, 1)


def _weights(theta: Linear, y: Array, rows: slice, groups: Groups | None) -> Weights:
    """Θ on some rows, from products. In a group it has one value along y and one across it."""

    def on_rows(v: Array) -> Array:
        return theta(jnp.zeros_like(y).at[rows].set(v))[rows]

    if groups is None:
        return Weights(on_rows(jnp.ones_like(y[rows])))

    def pool(u: Array, v: Array) -> Array:
        return groups.spread(groups.sums(real_product(u, v)))

    axis = y[rows] * lax.rsqrt(jnp.maximum(pool(y[rows], y[rows]), jnp.finfo(y.dtype).tiny))
    probe = noise_like(axis.size, axis.dtype)
    probe -= axis * pool(axis, probe)
    across, along = (jnp.abs(divide(pool(v, on_rows(v)), pool(v, v))) for v in (probe, axis))
    if groups.count == 1:
        across, along = across[0], along[0]
    return Weights(across, along, axis, groups)
