"""Restarted Halpern iteration of a step T, on any pytree of vectors.

The iteration z⁺ = (1 − a)·(2T(z) − z) + a·z₀, with a = 1/(k + 2), drives ‖z − T(z)‖ to zero at the
rate 1/k. Restarting it whenever that has fallen makes the rate linear on sharp problems (Lu and
Yang, 2024). It damps iterates that circle, as they do near an exact recovery. While they drift
instead, as on most images, over-relaxed steps go twice as far, and may take its place.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._pytree import select

# Steps in a block, which is a whole cycle if they are relaxed. The last one is not, so that the
# modes that flip at each step die out before the certificate.
BLOCK, RELAXATION = 10, 1.95
# Iterates circle if a block takes them under this share of the way that its steps add up to.
# Halpern iteration then goes on while each cycle cuts the fixed-point residual to that share.
CIRCLING, WORTHWHILE = 0.45, 0.5
# It restarts when that residual has fallen to the first fraction; or to the second and rises
# again; or when the cycle is the third fraction of all steps so far.
SUFFICIENT, NECESSARY, OVERDUE = 0.2, 0.8, 0.2


class Cycle(NamedTuple):
    """The iteration's state."""

    point: Any
    output: Any  # T(point)
    anchor: Any
    halpern: Array  # or else the steps are relaxed
    age: Array
    first: Array  # the fixed-point residuals after this cycle's first block, and its last
    last: Array
    relaxes: Array

    @classmethod
    def at(cls, start: Any, dtype: Any, relaxes: bool) -> Self:
        """A first cycle. Unless it `relaxes`, all are Halpern's."""
        unknown = jnp.full((), jnp.inf, dtype)
        return cls(
            start,
            start,
            start,
            jnp.array(not relaxes),
            jnp.int32(0),
            unknown,
            unknown,
            jnp.array(relaxes),
        )

    def mapped(self, function: Callable[[Any], Any]) -> "Cycle":
        """With `function` applied to each of its three points."""
        point, output, anchor = map(function, self[:3])
        return self._replace(point=point, output=output, anchor=anchor)

    def after(self, T: Callable[[Any], Any], steps: Array) -> "Cycle":
        """The cycle after at most `BLOCK` more steps."""

        def step(index: Array, pair: tuple[Any, Any]) -> tuple[Any, Any]:
            age = (self.age + index + 1).astype(self.first.dtype)
            anchoring = jnp.where(self.halpern | (age == 1), 1 / age, 0)
            reach = jnp.where(self.halpern, 2, jnp.where(index == steps - 1, 1, RELAXATION))
            reach = (1 - anchoring) * reach.astype(anchoring.dtype)
            point = jax.tree.map(
                lambda v, t, a: (1 - anchoring - reach) * v + reach * t + anchoring * a,
                *pair,
                self.anchor,
            )
            return point, T(point)

        point, output = lax.fori_loop(0, steps, step, (self.point, self.output))
        return self._replace(point=point, output=output, age=self.age + steps)

    def restarted(self, residual: Array, travelled: Array, steps: Array) -> tuple["Cycle", Array]:
        """The cycle with the output as its anchor if a restart is due, and whether it was.

        The output is `residual` from the point and `travelled` from the anchor, after `steps`.
        """
        first = jnp.where(self.age <= BLOCK, residual, self.first)
        rising = (residual <= NECESSARY * first) & (residual > self.last)
        overdue = self.age >= OVERDUE * steps + BLOCK
        due = ~self.halpern | (residual <= SUFFICIENT * first) | rising | overdue
        circling = travelled < CIRCLING * RELAXATION * BLOCK * residual
        following = jnp.where(self.halpern, residual < WORTHWHILE * first, circling) | ~self.relaxes
        anchor, halpern, age = select(due, (self.output, following, 0 * self.age), self[2:5])
        return Cycle(
            self.point, self.output, anchor, halpern, age, first, residual, self.relaxes
        ), due
