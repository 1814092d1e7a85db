"""What the greedy methods share: the sparsity, hard thresholding, and a fit on a support."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, norm, roundoff, sqrt
from l1jax._linalg.krylov import conjugate_residuals, minimum_norm
from l1jax._linalg.selection import are_largest
from l1jax.operators.entries import column_squares
from l1jax.problems import Problem
from l1jax.solvers.base import State
from l1jax.solvers.uncertified import Iterate, Uncertified

# LSQR loses orthogonality, so a fit may take this many steps for each column.
STEPS_PER_COLUMN = 10


class Greedy(Uncertified):
    """An iterate's `work` is b − Ax, and its error is the norm of that."""

    sparsity: float | Array

    requirement = "a whole sparsity from 0 to n"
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
        fixed = {"length": sqrt(jnp.mean(squares))}
        return at(problem, self._threshold(x)), fixed, products + 1

    def admissible(self, problem: Problem, state: State) -> Array:
        k = self.setting("sparsity", state)
        return (k >= 0) & (k <= state.x.size) & (k == jnp.round(k))

    def _largest(self, v: Array, times: int = 1) -> Array:
        """A mask of v's largest entries, `times` as many as the sparsity."""
        return are_largest(jnp.abs(v), times * jnp.round(self.sparsity).astype(jnp.int32))

    def _threshold(self, v: Array) -> Array:
        return jnp.where(self._largest(v), v, 0)


def at(problem: Problem, x: Array) -> Iterate:
    """The iterate at x, for one product."""
    r = problem.b - problem.A @ x
    return Iterate(x, r, norm(r))


def fit(problem: Problem, state: State, support: Array, start: Array) -> tuple[Array, Array]:
    """The least-squares x on a support that is nearest to `start`, and the products spent.

    LSQR needs only products, so the support may have any size. The derivative is the exact fit's.
    """
    eps, scale = roundoff(problem.b), divide(1, state.fixed["length"])
    most, unit = STEPS_PER_COLUMN * jnp.sum(support), norm(problem.b)

    def forward(x: Array) -> Array:
        return scale * (problem.A @ jnp.where(support, x, 0)).astype(problem.b.dtype)

    def adjoint(y: Array) -> Array:
        return jnp.where(support, scale * problem.adjoint(y), 0)

    def gradient(x: Array) -> Array:
        return adjoint(forward(x) - scale * problem.b)

    def solve(_: Any, x: Array) -> tuple[Array, Array]:
        rhs = (problem.b - problem.A @ x) * divide(1, unit)
        options: dict[str, Any] = {"cutoff": 4 * eps, "accuracy": 0.25, "longest": jnp.inf}
        change, _, steps = minimum_norm(forward, adjoint, rhs, x, most=most, **options)
        return x + unit * scale * change, steps.astype(unit.dtype)

    def solve_normal(matrix: Callable[[Array], Array], rhs: Array) -> Array:
        def iterate(matrix: Callable[[Array], Array], rhs: Array) -> Array:
            return conjugate_residuals(matrix, jnp.where(support, rhs, 0), 4 * eps, most)

        return lax.custom_linear_solve(matrix, rhs, iterate, iterate)

    start = jnp.where(support, start, 0)
    x, steps = lax.custom_root(gradient, start, solve, solve_normal, has_aux=True)
    return x, 2 * lax.stop_gradient(steps).astype(jnp.int32) + 1
