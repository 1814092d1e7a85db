"""Symmetric matrices that act on a block of rows group by group."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import real_product
from l1jax.problems.groups import Groups


class Weights(NamedTuple):
    """Θ on a block of rows: `along` a unit `axis` in each group, and `across` it.

    With no axis, it is `across` for each row. With no groups, each row is one.
    """

    across: Any
    along: Any = None
    axis: Array | None = None
    groups: Groups | None = None

    def times(self, v: Array) -> Array:
        """Θv."""
        if self.axis is None:
            return self.across * v
        share = real_product(self.axis, v)
        share = share if self.groups is None else self.groups.spread(self.groups.sums(share))
        return self.across * (v - share * self.axis) + self.along * share * self.axis

    def mapped(self, function: Callable[[Array], Array]) -> "Weights":
        """A function of the eigenvalues."""
        along = None if self.axis is None else function(self.along)
        return self._replace(across=function(self.across), along=along)

    def floored(self, zero: Array, least: Array) -> "Weights":
        """With `zero` for each eigenvalue that is 0, and `least` added to all."""
        return self.mapped(lambda value: jnp.where(value > 0, value, zero) + least)
