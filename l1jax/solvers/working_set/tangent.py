"""Follows a working set's solution as λ changes, for the models whose λ is not given.

While the support and its signs hold, x moves along a line towards least squares at λ = 0, and
‖r‖² = rest² + (λ·slope)². That gives the λ at which ‖r‖ meets epsilon, and basis pursuit's x.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import inner, modulus, real_product, roundoff, sqrt
from l1jax.problems.fidelity import Ball
from l1jax.solvers.exchange.tableau import Tableau
from l1jax.solvers.working_set.quadratic import Offset, Quadratic
from l1jax.solvers.working_set.sparse import SparseGram
from l1jax.solvers.working_set.systems import solve_on_support

# The line is trusted while λ changes by at most this factor.
REACH = 2
# An entry that least squares shrinks to this share of itself was there only because λ > 0.
VANISHING = 1e-3


class Tangent(NamedTuple):
    """Offsets from the origin, as in `Quadratic`."""

    d: Array  # the solution at `threshold`
    threshold: Array
    target: Array  # the model's own λ, as far as this support shows it
    fit: Array  # least squares on the support


@program(size=2)
def follow(
    gram: Array | SparseGram | Tableau,
    quadratic: Quadratic,
    found: Offset,
    fidelity: Ball,
    squared_residual: Array,
) -> Tangent:
    """The tangent at `found`, given ‖r‖² at the origin."""
    (c, origin, penalty, threshold, *_), (d, g, *_) = quadratic, found
    x, ridge = origin + d, jnp.full_like(threshold, c.size * roundoff(c) / 4)
    if isinstance(gram, Tableau):
        move = gram.solve(g)
    else:
        move = jnp.nan_to_num(solve_on_support(gram, quadratic, x, ridge, g))
    squared = squared_residual - inner(c + g, d)
    explained = jnp.clip(inner(g, move), 0, squared)
    target = fidelity.threshold(sqrt(squared - explained), sqrt(explained) / threshold)
    if fidelity.epsilon is not None:
        # If the line never meets epsilon, more columns will join: take ‖r‖ to be a power of λ.
        power = threshold * (fidelity.epsilon**2 / squared) ** (squared / (2 * explained))
        target = jnp.where(target > 0, target, jnp.nan_to_num(power))
    target = jnp.minimum(target, 100 * threshold)

    ahead = d + (1 - target / threshold) * move
    trusted = (target * REACH > threshold) & (target < threshold * REACH)
    if penalty.nonneg:
        trusted &= jnp.all(real_product(origin + ahead, x) >= 0)
    else:
        trusted &= jnp.all((penalty.pool(real_product(origin + ahead, x)) >= 0) | (penalty.w == 0))
    least = jnp.maximum(VANISHING * penalty.size(x), 4 * roundoff(x) * jnp.max(modulus(x)))
    fit = jnp.where(penalty.survives(penalty.project(x + move), least), d + move, -origin)
    return Tangent(jnp.where(trusted, ahead, d), jnp.where(trusted, target, threshold), target, fit)
