"""First-order steps on a working set: proximal gradients, extrapolated as in `ProximalCG`.

Each costs one product with G. They are all that a well-conditioned support needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, inner
from l1jax.solvers.subspace import Overlaps, bent, coefficients
from l1jax.solvers.working_set.quadratic import Offset, Quadratic, times
from l1jax.solvers.working_set.sparse import SparseGram

# Steps for each slot in the set, before Newton's method takes over. A Newton step costs about as
# much as a fifth of them.
STEPS_PER_SLOT = 0.5
MOST_STEPS, BRIEF_STEPS = 600, 25
# On members with less spread than this, a few steps find the scale, and more would be wasted.
PARALLEL, PARALLEL_STEPS = 0.5, 8


class _Carry(NamedTuple):
    found: Offset
    point: Array  # the extrapolated offset, and c − G·point
    g: Array
    move: Array  # the last move, and its image under G
    image: Array
    length: Array


@program(size=2)
def first_order(
    gram: Array | SparseGram, quadratic: Quadratic, sigma: Array, *, brief: bool
) -> Offset:
    """Descend from the origin. It is `brief` if such steps have already proved slow on all of A.

    It takes half as many once a round has needed Newton's method, which leaves a positive `sigma`.
    """
    c, origin, penalty, threshold, _, budget, spread = quadratic
    usual = min(int(STEPS_PER_SLOT * c.size), MOST_STEPS)
    most = jnp.minimum(budget, BRIEF_STEPS if brief else jnp.where(sigma > 0, usual // 2, usual))
    most = jnp.where(spread < PARALLEL, jnp.minimum(most, PARALLEL_STEPS), most)

    def step(carry: _Carry) -> _Carry:
        d = penalty.prox_offset(origin, carry.point, carry.g, carry.length, threshold)
        change = d - carry.point
        image = times(gram, change)
        fit = Overlaps(
            inner(change, image), inner(change, carry.image), inner(carry.move, carry.image)
        )
        squared = inner(change, change)
        bend = penalty.curvature(origin + d, threshold * penalty.finite_w)
        own, other = coefficients(
            squared / carry.length,
            inner(change, carry.move) / carry.length,
            fit,
            bent(bend, change, carry.move),
        )
        g = carry.g - image
        found = Offset(d, g, quadratic.excess(d, g), carry.found.steps + 1)
        move, image = own * change + other * carry.move, own * image + other * carry.image
        length = jnp.sqrt(carry.length * divide(squared, fit.own, carry.length))
        return _Carry(found, carry.point + move, carry.g - image, move, image, length)

    zero, unknown = jnp.zeros_like(c), jnp.full_like(threshold, jnp.inf)
    start = _Carry(
        Offset(zero, c, unknown, jnp.int32(0)), zero, c, zero, zero, jnp.full_like(threshold, 0.8)
    )
    found = lax.while_loop(
        lambda s: (s.found.excess > 1) & (s.found.steps < most), step, start
    ).found
    return quadratic.unless_worse(found)
