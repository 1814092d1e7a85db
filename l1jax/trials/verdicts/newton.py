"""Mehrotra's step, with Nesterov and Todd's scaling, on

    min t  subject to  g = Aᴴy,  g = s on S,  |u| ≤ t off S,

where u is g; or if x ≥ 0, any vector with u ≥ g + shift. Its multipliers are a null vector h.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import is_complex, real_product, roundoff
from l1jax._linalg.products import matmul
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.solvers.interior_point.cones import Cones, Scaling
from l1jax.trials.verdicts.factor import back, gram, solver

# How much of the way to the cones' boundary a step goes. Bolder values save steps on easy trials
# and lose them on borderline ones.
STEP_FRACTION = 0.95


class EntryCones(Cones):
    """The cones |tail| ≤ head of some norms. A group's head is repeated at each of its entries."""

    norms: WeightedNorms

    def inner(self, left: Array, right: Array) -> Array:
        return self.norms.pool(real_product(left, right))


class Iterate(NamedTuple):
    """An interior point, or a change of one."""

    primal: Cones  # (t, u)
    dual: Cones  # (w, −h), with Σw = 1
    room: Array | None  # u − g − shift, if x ≥ 0. Its multiplier is h

    def gap(self, norms: WeightedNorms, off: Array) -> Array:
        """The duality gap."""
        total = norms.total(off * self.primal.dot(self.dual))
        return total if self.room is None else total - jnp.sum(off * self.room * self.dual.tail)


class _System(NamedTuple):
    """H = W⁻² = η(2vvᵀ − diag(1, −I)) off S, and the scaling of the half-lines if there are any."""

    norms: WeightedNorms
    eta: Array
    v: Cones
    d: Array | None

    def scale(self, head: Any, tail: Array) -> Cones:
        u = self.v.like(head, tail)
        return (self.v * (2 * self.v.dot(u)) - u.mirrored()) * self.eta

    def weights(self) -> tuple[Array, Array]:
        """How h answers a change of g: a diagonal, and in each group a vector's outer square."""
        eta, v, d = self.eta, self.v.tail, self.d
        if d is None:
            return eta, jnp.sqrt(2 * eta) * v
        return d * eta / (d + eta), d * v / (d + eta) * jnp.sqrt(self._coupling(d))

    def follow(self, aim: Array, lift: Any, dg: Array) -> tuple[Array, Array]:
        """The change of u and the new h, given a change of g and the two blocks' targets."""
        if self.d is None:
            return dg, self.scale(0, dg).tail - aim
        v, total = self.v.tail, self.eta + self.d
        du = (aim + lift + self.d * dg) / total
        du -= self._coupling(self.d) * self.norms.pool(v * du) * v / total
        return du, lift + self.d * (dg - du)

    def _coupling(self, d: Array) -> Array:
        return 2 * self.eta / (1 + 2 * self.eta * self.norms.pool(self.v.tail**2 / (self.eta + d)))


def step(
    B: Array, fixed: Array, norms: WeightedNorms, off: Array, point: Iterate
) -> tuple[Array, Iterate]:
    """The move z, for which g gains Bᴴz, and the new point. `fixed` spans what B leaves out."""
    (primal, dual, room), h = point, -point.dual.tail
    W, lines = Scaling.between(primal, dual), None if room is None else jnp.where(off, h / room, 1)
    system = _System(
        norms, jnp.where(off, W.stretch**-2, 0), _masked(off, W.axis.mirrored()), lines
    )
    solve, ones = _normal_equations(B, fixed, system), jnp.ones_like(system.eta)

    def settle(aim: Array, lift: Any) -> tuple[Array, Array, Array]:
        """z, and the changes of g and u, that make h a null vector at a fixed t."""
        z = -solve(matmul(B, system.follow(aim, lift, jnp.zeros_like(h))[1]))
        dg = back(B, z)
        return z, dg, system.follow(aim, lift, dg)[0]

    per_t = settle(-system.scale(ones, 0 * h).tail, 0)
    curvature = norms.total(system.scale(ones, per_t[2]).head)

    def direction(target: Cones, part: tuple[Array, ...]) -> tuple[Array, Iterate]:
        """Newton's step for dual⁺ = target − H·Δprimal, from its part at a fixed t."""
        heads = target.head - system.scale(0, part[2]).head
        t = (norms.total(heads) - 1) / curvature
        z, dg, du = (own + t * unit for own, unit in zip(part, per_t, strict=True))
        dual_change = target - system.scale(t, du) - _masked(off, dual)
        return z, Iterate(primal.like(t * ones, du), dual_change, None if room is None else du - dg)

    _, change = direction(primal * 0.0, tuple(map(jnp.zeros_like, per_t)))
    gap, count = point.gap(norms, off), norms.total(off * ones)
    centre = (_advance(W, off, point, change)[1].gap(norms, off) / gap) ** 2 * gap
    centre /= count if room is None else count + jnp.sum(off)
    second = W.undo(change.primal).times(W.apply(change.dual))
    target = _masked(off, W.undo(W.divide(second.like(centre - second.head, -second.tail))))
    lift: Any = 0
    if room is not None and change.room is not None:
        lift = jnp.where(off, (centre + change.room * change.dual.tail) / room, 0)
    z, change = direction(target, settle(target.tail, lift))
    reach, point = _advance(W, off, point, change)
    return reach * z, point


def _masked(off: Array, v: Cones) -> Cones:
    return v.like(jnp.where(off, v.head, 0), jnp.where(off, v.tail, 0))


def _advance(W: Scaling, off: Array, point: Iterate, change: Iterate) -> tuple[Array, Iterate]:
    """The primal step's length, and the point after the longest steps that stay well inside."""
    scaled = W.undo(change.primal), W.apply(change.dual)
    primal, dual = (jnp.max(jnp.where(off, W.overshoot(v), 0)) for v in scaled)
    if point.room is not None and change.room is not None:
        primal = jnp.maximum(primal, jnp.max(jnp.where(off, -change.room / point.room, 0)))
        dual = jnp.maximum(dual, jnp.max(jnp.where(off, -change.dual.tail / point.dual.tail, 0)))
    primal, dual = (STEP_FRACTION / jnp.maximum(v, STEP_FRACTION) for v in (primal, dual))
    room = jax.tree.map(lambda old, move: old + primal * move, point.room, change.room)
    moved = point.primal + change.primal * primal, point.dual + change.dual * dual
    return primal, Iterate(*moved, room)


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
