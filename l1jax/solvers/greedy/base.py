"""What the greedy methods share: the sparsity, and hard thresholding."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, norm, scaled_to_one, sqrt
from l1jax._linalg.selection import are_largest
from l1jax.operators.entries import column_squares
from l1jax.problems import Problem
from l1jax.solvers.base import State
from l1jax.solvers.uncertified import Iterate, Uncertified


class Greedy(Uncertified):
    """An iterate's `work` is b − Ax, and its error is the norm of that."""

    sparsity: float | Array

    options = ("groups",)
    requirement = "a whole sparsity from 0 to n, or to the number of groups"
    caveat = (
        "A greedy method can cycle under noise, or if sparsity is too large for the measurements."
    )
    _patience = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        if not _inputs.is_traced(self.sparsity):
            for value in np.unique(self.sparsity):
                _inputs.count(value, "sparsity", least=0)

    def _start(self, problem: Problem, x: Array) -> tuple[Iterate, dict[str, Any], Any]:
        squares, products = column_squares(problem.A)
        fixed = {"scale": divide(1, sqrt(jnp.mean(squares)))}
        return at(problem, self._threshold(problem, x)), fixed, products + 1

    def admissible(self, problem: Problem, state: State) -> Array:
        k = self.setting("sparsity", state)
        most = state.x.size if problem.groups is None else problem.groups.count
        return (k >= 0) & (k <= most) & (k == jnp.round(k))

    def _largest(self, problem: Problem, v: Array, times: int = 1) -> Array:
        """A mask of v's largest entries or groups, `times` as many as the sparsity."""
        count, groups = times * jnp.round(self.sparsity).astype(jnp.int32), problem.groups
        if groups is None:
            return are_largest(jnp.abs(v), count)
        return groups.spread(are_largest(groups.sums(jnp.abs(scaled_to_one(v)) ** 2), count))

    def _threshold(self, problem: Problem, v: Array) -> Array:
        return jnp.where(self._largest(problem, v), v, 0)


def support_of(problem: Problem, x: Array) -> Array:
    """A mask of x's nonzero entries, or of the groups that have one."""
    groups = problem.groups
    return x != 0 if groups is None else groups.spread(groups.sums(jnp.abs(x)) > 0)


def at(problem: Problem, x: Array) -> Iterate:
    """The iterate at x, for one product."""
    r = problem.b - problem.A @ x
    return Iterate(x, r, norm(r))
