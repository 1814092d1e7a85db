"""Least squares on a given support."""

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, inverse_lengths, norm, roundoff
from l1jax._linalg.krylov import minimum_norm
from l1jax.operators.entries import column_squares, is_explicit
from l1jax.problems import Lasso, Problem
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.status import Status

# LSQR loses orthogonality, so a fit may take this many steps for each column.
STEPS_PER_COLUMN = 10


class Refit(Solver):
    """For a lasso whose weights are all 0 or infinite, and which is therefore least squares.

    One `step` is a whole run of LSQR (Paige and Saunders, 1982) on the free columns. It does not
    square their condition number, as a Gram matrix does. With other weights it stalls at once.
    """

    models = (Lasso,)
    first_order = False
    self_checking = True
    check_every = 1

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        return State.start(*starting_point(problem, x, y))

    def step(self, problem: Problem, state: State) -> State:
        A, b, weights = problem.A, problem.b, problem.penalty.w
        applies = jnp.all((weights == 0) | jnp.isinf(weights))
        squares, products = column_squares(A)
        squares = squares if is_explicit(A) else jnp.mean(squares)  # estimates would do harm
        scales = jnp.where(weights == 0, inverse_lengths(squares), 0)
        columns = jnp.sum(weights == 0, dtype=jnp.int32)
        most = applies * jnp.minimum(STEPS_PER_COLUMN * columns, state.max_steps - state.steps)
        fit, steps = least_squares(problem, scales, b, most)
        x = jnp.where(applies, scales * fit, state.x)
        new = state.advance(
            x,
            problem.fidelity.gradient(b - A @ x),
            products=products + 2 * steps + 1,
            halt=jnp.where(applies, Status.CONVERGED, Status.STALLED),
        )
        return new._replace(steps=state.steps + jnp.maximum(steps, 1))


def least_squares(problem: Problem, scales: Array, rhs: Array, most: Array) -> tuple[Array, Array]:
    """The shortest v for which A·(scales·v) is nearest to `rhs`, by LSQR; and the steps taken."""
    b, unit = problem.b, norm(problem.b)
    v, _, steps = minimum_norm(
        lambda v: (problem.A @ (scales * v)).astype(b.dtype),
        lambda r: scales * problem.adjoint(r),
        rhs * divide(1, unit),
        jnp.zeros(scales.shape, problem.x_dtype),
        cutoff=4 * roundoff(b),
        accuracy=0.25,
        longest=jnp.inf,
        most=most,
    )
    return unit * v, steps
