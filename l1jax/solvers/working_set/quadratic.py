"""The lasso on a working set, written on its Gram matrix, so that neither m nor n appears.

    min ½dᴴGd − Re⟨c, d⟩ + λ·penalty(origin + d),   with c = Bᴴr at the origin

Solving for the offset d keeps rounding relative to what is left to do. So each round refines the
last one against A itself, although G has the square of A's condition number.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, inner, modulus, real_product, roundoff
from l1jax._linalg.products import matmul
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.solvers.working_set.sparse import SparseGram


class Quadratic(NamedTuple):
    """All but G, in units in which the columns have length 1."""

    c: Array
    origin: Array
    penalty: WeightedNorms
    threshold: Array  # λ
    slack: Array  # how far each entry may be from its optimality condition
    budget: Array
    spread: Array  # see `spread_of`

    def excess(self, d: Array, g: Array) -> Array:
        """The worst misfit over its slack, given g = c − Gd. At most 1 is good enough."""
        misfit = self.penalty.misfit(self.origin + d, g, self.threshold)
        rounding = 4 * (modulus(d) + modulus(self.c)) + jnp.max(modulus(d))
        return jnp.max(misfit / (self.slack + roundoff(g) * rounding))

    def unless_worse(self, found: "Offset") -> "Offset":
        """The result of a method with no guarantee, or the origin if that is better."""
        price = self.penalty.value(self.origin + found.d) - self.penalty.value(self.origin)
        kept = (found.excess <= 1) | (
            self.threshold * price <= inner(self.c + found.g, found.d) / 2
        )
        return found._replace(
            d=jnp.where(kept, found.d, 0),
            g=jnp.where(kept, found.g, self.c),
            excess=jnp.where(kept, found.excess, jnp.inf),
        )


class Offset(NamedTuple):
    """Where a method has got to."""

    d: Array
    g: Array  # c − Gd
    excess: Array
    steps: Array


def times(gram: Array | SparseGram, d: Array) -> Array:
    """Gd, for each signal in d."""
    if isinstance(gram, SparseGram):
        return gram(d)
    if d.size == len(gram):
        return matmul(gram, d)
    return matmul(d.reshape(-1, len(gram)).conj(), gram).conj().ravel()  # G needs no transposing


def spread_of(gram: Array | SparseGram, like: Array) -> Array:
    """The mean squared sine of the angles between members: near 0 if all are nearly parallel.

    Most of G's eigenvalues are then about this small, and a misfit moves x that much further.
    """
    if isinstance(gram, SparseGram):
        return jnp.ones_like(like)
    count = jnp.sum(gram.diagonal().real)
    cosines = divide(jnp.sum(real_product(gram, gram)) - count, count * (count - 1))
    return jnp.clip(1 - cosines, roundoff(like), 1)
