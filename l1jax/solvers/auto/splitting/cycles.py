"""How steps T are combined, and how their sizes adapt.

While the iterates drift, as they do on most images, over-relaxed steps go twice as far as Halpern
iteration. When they circle instead, as near an exact recovery, relaxation does not damp them and a
cycle of Halpern iteration does. After each cycle, each σ moves towards the ratio of how far its
dual vector and its image of x have gone.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import divide, norm, sqrt
from l1jax._pytree import select
from l1jax.problems.stacked import Stacked
from l1jax.solvers.auto.halpern import is_restart_due
from l1jax.solvers.auto.splitting.layout import layout_of
from l1jax.solvers.auto.splitting.steps import Metric, Sizes, Vectors, step_of

# Steps in a block, which is a whole cycle if they are relaxed. The last one is not, so that the
# modes that flip at each step die out before the certificate.
BLOCK, RELAXATION = 10, 1.95
# Iterates circle if a block takes them under this share of the way that its steps add up to.
# Halpern iteration then goes on while each cycle cuts the fixed-point residual to that share.
CIRCLING, WORTHWHILE = 0.45, 0.5
# A restart takes this power of each σ's correction. A larger one adapts sooner, but oscillates.
ADAPTATION = 0.4
# σ_z aims at this multiple of its ratio, or for direct steps that one. More favours x over z.
BIAS, DIRECT_BIAS = 0.7, 3


class Cycle(NamedTuple):
    """The iteration's state."""

    point: Vectors
    output: Vectors  # T(point)
    anchor: Vectors
    sizes: Sizes
    halpern: Array
    age: Array
    first: Array  # the fixed-point residuals after this cycle's first block, and its last
    last: Array

    @classmethod
    def at(cls, start: Vectors, sizes: Sizes) -> Self:
        """A first cycle."""
        unknown = jnp.full_like(sizes.z, jnp.inf)
        return cls(start, start, start, sizes, jnp.array(False), jnp.int32(0), unknown, unknown)


def run_block(problem: Stacked, metric: Metric, cycle: Cycle, steps: Array, direct: bool) -> Cycle:
    """At most `BLOCK` steps."""
    T, layout = step_of(problem, metric, cycle.sizes, direct), layout_of(problem)
    point, output, anchor = (v._replace(z=layout.spread(v.z)) for v in cycle[:3])

    def step(index: Array, pair: tuple[Vectors, Vectors]) -> tuple[Vectors, Vectors]:
        age = (cycle.age + index + 1).astype(cycle.first.dtype)
        pull = jnp.where(cycle.halpern | (age == 1), 1 / age, 0)
        reach = jnp.where(cycle.halpern, 2, jnp.where(index == steps - 1, 1, RELAXATION))
        reach = (1 - pull) * reach.astype(pull.dtype)
        point = jax.tree.map(
            lambda v, t, a: (1 - pull - reach) * v + reach * t + pull * a, *pair, anchor
        )
        return point, T(point)

    pair = lax.fori_loop(0, steps, step, (point, output))
    point, output = (v._replace(z=layout.gather(v.z)) for v in pair)
    return cycle._replace(point=point, output=output, age=cycle.age + steps)


def restart_if_due(problem: Stacked, cycle: Cycle, steps: Array, direct: bool) -> Cycle:
    """Make the output the anchor, with new sizes. `steps` have been taken in all."""
    (point, output, anchor, sizes, halpern, age, *_), (A_norm, D_norm) = cycle, problem.norms

    def distance(other: Vectors) -> tuple[Array, tuple[Array, ...]]:
        """From the output to `other`: in all, and in y, its image of x, z and its image of x."""
        x, y, z, _ = jax.tree.map(jnp.subtract, output, other)
        dy, dA, dz = norm(y), A_norm * norm(x), norm(z)
        dD = D_norm * norm(x) if direct else norm(problem.D @ x)
        squared = dz**2 / sizes.z + sizes.z * dD**2
        return sqrt(squared + (0 if direct else dy**2 / sizes.y + sizes.y * dA**2)), (
            dy,
            dA,
            dz,
            dD,
        )

    (residual, _), (travelled, (dy, dA, dz, dD)) = distance(point), distance(anchor)
    first = jnp.where(age <= BLOCK, residual, cycle.first)
    due = ~halpern | is_restart_due(residual, first, cycle.last, age, steps)
    circling = travelled < CIRCLING * RELAXATION * BLOCK * residual

    def adapted(size: Array, dual: Array, primal: Array) -> Array:
        ratio = jnp.where(dual > 0, divide(dual, size * primal, 1), 0)
        return size * jnp.clip(ratio, 0.01, 100) ** ADAPTATION

    bias = DIRECT_BIAS if direct else BIAS
    new = Sizes(adapted(sizes.y, dy, dA), adapted(sizes.z, bias * dz, dD))
    following = jnp.where(halpern, residual < WORTHWHILE * first, circling)
    state = select(due, (output, new, following, 0 * age), (anchor, sizes, halpern, age))
    return Cycle(point, output, *state, first, residual)
