"""Mehrotra's step, with Nesterov and Todd's scaling, on

    min t  subject to  g = Aᴴy,  g = s on S,  |u| ≤ t off S,

where u is g; or if x ≥ 0, any vector with u ≥ g + shift. Its multipliers are a null vector h.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import is_complex, matmul, roundoff
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.trials.verdicts.cones import Algebra, Cones
from l1jax.trials.verdicts.factor import back, gram, solver

# How much of the way to the cones' boundary a step goes. Bolder values save steps on easy trials
# and lose them on borderline ones.
STEP_FRACTION = 0.95


class Iterate(NamedTuple):
    """An interior point, or a change of one."""

    primal: Cones  # (t, u)
    dual: Cones  # (w, −h), with Σw = 1
    room: Array | None  # u − g − shift, if x ≥ 0. Its multiplier is h

    def gap(self, norms: WeightedNorms, off: Array) -> Array:
        """The duality gap."""
        total = norms.total(off * Algebra(norms).dot(self.primal, self.dual))
        return total if self.room is None else total - jnp.sum(off * self.room * self.dual.tail)


class _System(NamedTuple):
    """The scaling H = η(2vvᵀ − diag(1, −I)), and that of the half-lines if there are any."""

    norms: WeightedNorms
    eta: Array
    v: Cones
    d: Array | None

    def scale(self, u: Cones) -> Cones:
        along = 2 * Algebra(self.norms).dot(self.v, u)
        eta, v = self.eta, self.v
        return Cones(eta * (along * v.head - u.head), eta * (along * v.tail + u.tail))

    def weights(self) -> tuple[Array, Array]:
        """How h answers a change of g: a diagonal, and in each group a vector's outer square."""
        eta, v, d = self.eta, self.v.tail, self.d
        if d is None:
            return eta, jnp.sqrt(2 * eta) * v
        return d * eta / (d + eta), d * v / (d + eta) * jnp.sqrt(self._coupling(d))

    def follow(self, pull: Array, lift: Any, dg: Array) -> tuple[Array, Array]:
        """The change of u and the new h, given a change of g and the two blocks' targets."""
        if self.d is None:
            return dg, self.scale(Cones(0 * self.eta, dg)).tail - pull
        v, total = self.v.tail, self.eta + self.d
        du = (pull + lift + self.d * dg) / total
        du -= self._coupling(self.d) * self.norms.pool(v * du) * v / total
        return du, lift + self.d * (dg - du)

    def _coupling(self, d: Array) -> Array:
        return 2 * self.eta / (1 + 2 * self.eta * self.norms.pool(self.v.tail**2 / (self.eta + d)))


def step(
    B: Array, fixed: Array, norms: WeightedNorms, off: Array, point: Iterate
) -> tuple[Array, Iterate]:
    """The move z, for which g gains Bᴴz, and the new point. `fixed` spans what B leaves out."""
    algebra, (primal, dual, room), h = Algebra(norms), point, -point.dual.tail
    system = _scaling(norms, off, point)
    solve, v, ones = _normal_equations(B, fixed, system), system.v, jnp.ones_like(system.eta)

    def settle(pull: Array, lift: Any) -> tuple[Array, Array, Array]:
        """z, and the changes of g and u, that make h a null vector at a fixed t."""
        z = -solve(matmul(B, system.follow(pull, lift, jnp.zeros_like(h))[1]))
        dg = back(B, z)
        return z, dg, system.follow(pull, lift, dg)[0]

    per_t = settle(-system.scale(Cones(ones, 0 * h)).tail, 0)
    curvature = norms.total(system.scale(Cones(ones, per_t[2])).head)

    def direction(target: Cones, part: tuple[Array, ...]) -> tuple[Array, Iterate]:
        """Newton's step for dual⁺ = target − H·Δprimal, from its part at a fixed t."""
        heads = target.head - system.scale(Cones(0 * ones, part[2])).head
        t = (norms.total(heads) - 1) / curvature
        z, dg, du = (own + t * unit for own, unit in zip(part, per_t, strict=True))
        change = Cones(t * ones, du)
        dual_change = target.plus(-ones, system.scale(change)).plus(-1.0 * off, dual)
        return z, Iterate(change, dual_change, None if room is None else du - dg)

    _, change = direction(Cones(0 * ones, 0 * h), tuple(map(jnp.zeros_like, per_t)))
    gap, count = point.gap(norms, off), norms.total(off * ones)
    centre = (_advance(algebra, off, point, change)[1].gap(norms, off) / gap) ** 2 * gap
    centre /= count if room is None else count + jnp.sum(off)
    second = algebra.times(
        algebra.boost(v, change.primal), algebra.boost(v.mirrored(), change.dual)
    )
    target = algebra.over(Cones(centre - second.head, -second.tail), algebra.boost(v, primal))
    target = Cones(*(jnp.where(off, part, 0) for part in algebra.boost(v, target)))
    lift: Any = 0
    if room is not None and change.room is not None:
        lift = jnp.where(off, (centre + change.room * change.dual.tail) / room, 0)
    z, change = direction(target, settle(target.tail, lift))
    reach, point = _advance(algebra, off, point, change)
    return reach * z, point


def _scaling(norms: WeightedNorms, off: Array, point: Iterate) -> _System:
    algebra, (primal, dual, room) = Algebra(norms), point
    p, d = jnp.sqrt(algebra.determinant(primal)), jnp.sqrt(algebra.determinant(dual))
    length = jnp.sqrt(2 + 2 * algebra.dot(primal, dual) / (p * d))
    v = Cones(
        jnp.where(off, (dual.head / d + primal.head / p) / length, 0),
        jnp.where(off, (dual.tail / d - primal.tail / p) / length, 0),
    )
    lines = None if room is None else jnp.where(off, -dual.tail / room, 1)
    return _System(norms, jnp.where(off, d / p, 0), v, lines)


def _advance(
    algebra: Algebra, off: Array, point: Iterate, change: Iterate
) -> tuple[Array, Iterate]:
    """The primal step's length, and the point after the longest steps that stay well inside."""
    primal, dual = (
        algebra.overshoot(*pair, off) for pair in zip(point[:2], change[:2], strict=True)
    )
    if point.room is not None and change.room is not None:
        primal = jnp.maximum(primal, jnp.max(jnp.where(off, -change.room / point.room, 0)))
        dual = jnp.maximum(dual, jnp.max(jnp.where(off, -change.dual.tail / point.dual.tail, 0)))
    primal, dual = (STEP_FRACTION / jnp.maximum(v, STEP_FRACTION) for v in (primal, dual))
    room = jax.tree.map(lambda old, move: old + primal * move, point.room, change.room)
    return primal, Iterate(
        point.primal.plus(primal, change.primal), point.dual.plus(dual, change.dual), room
    )


def _normal_equations(B: Array, fixed: Array, system: _System) -> Callable[[Array], Array]:
    """Solves BWBᴴz = r. For complex data that map is only linear over the reals."""
    (diagonal, outer), groups = system.weights(), system.norms.groups
    fixed = fixed * jnp.mean(diagonal)  # fills the directions that the support has taken
    if groups is None and not is_complex(B):
        matrix = gram(B * jnp.sqrt(diagonal + outer * outer)) + fixed
    else:
        matrix, turned = gram(B * jnp.sqrt(diagonal)) + fixed, B * outer
        turned = turned if groups is None else jax.vmap(groups.sums)(turned)
        if is_complex(B):
            matrix = jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
            turned = jnp.concatenate([turned.real, turned.imag])
        matrix += gram(turned)
    own = jnp.diag(matrix)  # zero where A had a dependent row
    solve = solver(matrix + jnp.diag(jnp.where(own > 0, 4 * roundoff(B) * own, 1)))
    if not is_complex(B):
        return solve
    return lambda r: lax.complex(*jnp.split(solve(jnp.concatenate([r.real, r.imag])), 2))
