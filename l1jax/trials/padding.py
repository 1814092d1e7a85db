"""Lets several m of a sweep share a compiled verdict or solver, by adding rows of zeros."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import real_dtype
from l1jax.operators import Dense, Operator
from l1jax.operators.structure import as_matrix
from l1jax.problems import Problem
from l1jax.trials.functions import Drawn
from l1jax.trials.verdicts.decide import is_taken_as_matrix

# A trial's work is about m²n. Padding may add this share of the whole, and for each size that it
# spares, that much: about what a compilation costs.
MOST_ADDED, COMPILATION = 0.3, 1e10


class Data(NamedTuple):
    """What a trial drew. Plain verdicts need no problem."""

    A: Operator
    x: Array
    problem: Problem | None
    drawn: Drawn | None = None


def can_be_padded(data: Data) -> bool:
    """Whether it is a matrix anyway, and not one that would turn from wide to tall."""
    A, x, problem, _ = data
    if A.shape[0] > A.shape[1]:
        return False
    if problem is None:  # a matrix would lose a real domain, and keep its own precision
        return (
            is_taken_as_matrix(A) and A.complex_linear and x.dtype in (A.dtype, real_dtype(A.dtype))
        )
    plain = isinstance(problem.A, Dense) and not problem.A.row_frame and problem.analysis is None
    return plain and problem.A.shape == A.shape


def padded(data: Data, rows: int) -> Data:
    """With this many rows, unless that is 0."""
    if not rows:
        return data
    A, x, problem, drawn = data
    extra = 0, rows - A.shape[0]
    A = Dense(jnp.pad(as_matrix(A if problem is None else problem.A), (extra, (0, 0))))
    return Data(A, x, problem and problem._replace(A=A, b=jnp.pad(problem.b, extra)), drawn)


def shared_rows(trials: Mapping[int, int], n: int) -> dict[int, int]:
    """The rows for each m, given its number of trials. The cheapest mergers come first."""
    rows = {m: m for m in trials}
    allowed = MOST_ADDED * sum(count * m * m * n for m, count in trials.items())
    while len(sizes := sorted(set(rows.values()))) > 1:
        added, low, high = min(
            (sum(trials[m] for m in rows if rows[m] == low) * (high**2 - low**2) * n, low, high)
            for low, high in itertools.pairwise(sizes)
        )
        if added > min(allowed, COMPILATION):
            break
        rows, allowed = (
            {m: high if size == low else size for m, size in rows.items()},
            allowed - added,
        )
    return rows
