"""What a signal asks of a dual vector g = Aᴴy, once A's columns have absorbed the weights."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, is_complex
from l1jax._pytree import Pytree
from l1jax.problems.groups import Groups
from l1jax.problems.penalties.norms import WeightedNorms


class Pattern(Pytree):
    """g = `signs` on the `fixed` entries S, and off them, norms.pull(g + shift) < 1.

    `shift` is 1 where x ≥ 0 holds an entry at zero that costs nothing to raise: there g < 0.
    """

    signs: Array
    fixed: Array
    norms: WeightedNorms  # without weights
    shift: Any

    @classmethod
    def of(cls, x: Array, penalty: WeightedNorms) -> Self:
        """The pattern of x."""
        norms, groups = WeightedNorms(None, penalty.nonneg, False, penalty.groups), penalty.groups
        if groups is None and not is_complex(x):
            signs = jnp.sign(x)
        else:  # a square could overflow
            signs = norms.direction(x * divide(1, norms.pool(abs(x.real) + abs(x.imag))))
        free = penalty.w == 0
        flat = norms.occupied(signs) | free
        if not penalty.nonneg:
            return cls(jnp.where(free, 0, signs), flat, norms, 0.0)
        held = flat & (x == 0)
        if groups is not None:
            alone = groups.count + jnp.arange(x.size, dtype=jnp.int32)
            labels = jnp.where(held, alone, groups.entry_labels())
            norms = norms._replace(groups=Groups(labels, groups.count + x.size))
        return cls(jnp.where(free, 0, signs), x != 0, norms, held.astype(x.dtype))

    def height(self, g: Array) -> Array:
        """The largest of the norms off S."""
        return jnp.max(self.norms.pull(jnp.where(self.fixed, 0, g + self.shift)))

    def clip(self, g: Array, level: Array) -> Array:
        """The nearest vector to g that is `signs` on S, and at most `level` high."""
        inside = level * self.norms.project_dual(jnp.where(self.fixed, 0, g + self.shift) / level)
        return jnp.where(self.fixed, self.signs, inside - self.shift)
