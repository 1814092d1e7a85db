"""The largest entries of a vector, for a count that may be traced.

Bisection on their bits takes a pass for each, which costs far less than `lax.top_k` or a sort.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Sizes this many roundings apart count as equal: XLA may compute them again for each use, and
# round them differently.
TIE = 4


def ranks_of(sizes: Array) -> Array:
    """Integers in the order of these numbers, which are not negative: their bit patterns."""
    return lax.bitcast_convert_type(lax.stop_gradient(sizes), np.dtype(f"i{sizes.dtype.itemsize}"))


def next_largest(ranks: Array, count: Array, bits: int) -> Array:
    """The rank that follows the `count` largest in each row, or 0. Ranks have this many bits."""

    def refine(cut: Array, bit: Array) -> tuple[Array, None]:
        above = jnp.sum(ranks >= cut + bit, axis=-1, keepdims=True, dtype=jnp.int32)
        return jnp.where(above > count, cut + bit, cut), None

    powers = 1 << jnp.arange(bits - 1, -1, -1, dtype=ranks.dtype)
    return lax.scan(refine, jnp.zeros_like(ranks[..., :1]), powers)[0]


def are_largest(sizes: Array, count: Array) -> Array:
    """A mask of the `count` largest sizes, but no zeros. Of equal ones, the first come first."""
    ranks = ranks_of(sizes)
    cut = next_largest(ranks, count, 8 * ranks.dtype.itemsize - 1)
    above, tied = ranks - cut > TIE, (jnp.abs(ranks - cut) <= TIE) & (sizes > 0)
    return above | (tied & (jnp.cumsum(tied, dtype=jnp.int32) <= count - jnp.sum(above)))
