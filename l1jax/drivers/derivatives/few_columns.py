"""A large matrix's problem on a copy of the few columns that its solution may use."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, roundoff
from l1jax.operators import Dense
from l1jax.problems import Problem

# From a matrix with this many entries, one column in that many is copied. A smaller ratio covers
# more supports, and makes every copy larger.
LEAST_ENTRIES, RATIO = 2**20, 16


def count(problem: Problem) -> int:
    """How many to copy, or 0 if the problem has no such form."""
    plain = problem.groups is None and problem.bounds is None and problem.own_penalty is None
    large = isinstance(problem.A, Dense) and problem.A.matrix.size >= LEAST_ENTRIES
    return problem.A.shape[1] // RATIO if plain and large else 0


def choose(problem: Problem, x: Array, y: Array) -> Array:
    """Those of the support, and then those closest to entering it."""
    return jnp.sort(lax.top_k(jnp.where(x != 0, jnp.inf, _pulls(problem, y)), count(problem))[1])


def restrict(problem: Any, columns: Array) -> Problem:
    """The problem with all other entries held at zero."""
    # This reads the matrix row by row. Plain indexing walks down each column, a page at a time.
    everywhere = jnp.broadcast_to(columns, (problem.A.shape[0], columns.size))
    A = Dense(jnp.take_along_axis(problem.A.matrix, everywhere, 1, mode="promise_in_bounds"))
    return problem._replace(
        A=A, weights=None if problem.weights is None else problem.weights[columns]
    )


def expand(x: Array, columns: Array, n: int) -> Array:
    """Its x, in the whole problem."""
    return jnp.zeros(n, x.dtype).at[columns].add(x)


def suffice(problem: Problem, y: Array, columns: Array) -> Array:
    """Whether its y leaves each other entry at zero, by far more than the rounding of Aᴴy."""
    return jnp.max(_pulls(problem, y).at[columns].set(0)) < 1 - roundoff(y) ** 0.4


def _pulls(problem: Problem, y: Array) -> Array:
    return divide(problem.penalty.pull(problem.adjoint(y)), problem.penalty.w, jnp.inf)
