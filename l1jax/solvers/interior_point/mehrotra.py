"""Mehrotra's predictor–corrector step, for any linear equations between the cones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax.solvers.interior_point.cones import Cones, Scaling, each

# How much of the way to the cones' boundary a step goes. Closer is faster, until an iterate
# lands so near a corner that the next steps are short.
BOUNDARY_FRACTION = 0.99

# Takes the scaled du + ds, the share of the residuals to remove, and whether it is the corrector.
# Returns the scaled du and ds, and the change of the free variables.
Direction = Callable[[list[Cones], Array, Array], tuple[list[Cones], list[Cones], Any]]


class Iterate(NamedTuple):
    """Primal and dual vectors for each block of cones, and the free variables."""

    u: list[Cones]
    s: list[Cones]
    free: Any

    def gap(self) -> Array:
        """Σ⟨u, s⟩: the duality gap of a feasible iterate."""
        return jnp.sum(jnp.stack([jnp.sum(v) for v in each(Cones.dot, self.u, self.s)]))


def predict_and_correct(
    iterate: Iterate, scalings: list[Scaling], direction: Direction
) -> tuple[Iterate, Array, list[Cones]]:
    """The next iterate, the step's length, and the predictor's scaled du.

    Residuals shrink at the rate of the gap, which lets a weight or epsilon be 0.
    """
    u, s, free = iterate
    mu = iterate.gap() / sum(v.head.size for v in u)

    def solve(carry: Any, correcting: Array) -> tuple[Any, list[Cones]]:
        centring, du, ds = carry[:3]

        def target(W: Scaling, du: Cones, ds: Cones) -> Cones:
            curvature = du.times(ds)
            return W.divide(du.like(centring * mu - curvature.head, -curvature.tail)) - W.point

        du, ds, change = direction(each(target, scalings, du, ds), 1 - centring, correcting)
        overshoots = each(Scaling.overshoot, scalings * 2, du + ds)
        overshoot = jnp.max(jnp.stack([jnp.max(v) for v in overshoots]))
        return ((1 - 1 / jnp.maximum(overshoot, 1)) ** 3, du, ds, change, overshoot), du

    zero, zeros = jnp.zeros_like(mu), [v * 0.0 for v in u]
    first = (zero, zeros, zeros, jax.tree.map(jnp.zeros_like, free), zero)
    (_, du, ds, change, overshoot), both = lax.scan(solve, first, jnp.arange(2, dtype=jnp.int32))
    length = 1 / jnp.maximum(overshoot / BOUNDARY_FRACTION, 1)
    moved = Iterate(
        each(lambda W, v, dv: v + W.apply(dv) * length, scalings, u, du),
        each(lambda W, v, dv: v + W.undo(dv) * length, scalings, s, ds),
        jax.tree.map(lambda v, dv: v + length * dv, free, change),
    )
    return moved, length, jax.tree.map(lambda pair: pair[0], both)
