"""Iteratively reweighted ℓ1 minimisation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from l1jax import _inputs
from l1jax._compile import executor
from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, modulus, real_product, sqrt
from l1jax._promotion import promoting
from l1jax._pytree import batch_axes, batch_shape
from l1jax.drivers import Solution, solve, solve_batch
from l1jax.problems import Problem
from l1jax.problems.problem import require_problem
from l1jax.solvers import Solver
from l1jax.solvers.base import MAX_STEPS


@promoting
def reweight(
    problem: Problem,
    solver: Solver | None = None,
    *,
    rounds: int = 6,
    offset: Any = 0.1,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
) -> Solution:
    """The method of Candès, Wakin and Boyd (2008), which recovers more than ℓ1 and shrinks less.

    Each round solves the problem, and then takes the weights wᵢ·δ/(δ + wᵢ|xᵢ|), where w are the
    problem's own. δ is `offset` times Σ(wᵢ|xᵢ|)²/Σwᵢ|xᵢ|, the size of a typical nonzero, so the
    data's units do not matter. With groups or analysis, |xᵢ| is what the penalty measures.

    The result is the last round's. Its certificate is for that round's weighted problem: it does
    not say that x is the sparsest, nor that it solves the problem given.

    Args:
        problem: any model, or a batch. Other arguments are `solve`'s.
        rounds: the solves in all, the first of which is of the problem as it is.

    >>> import l1jax
    >>> print(reweight(l1jax.Lasso([[1.0]], [4.0], lam=1.0)).x.round(2))  # the lasso gives 3
    [3.91]
    """
    batch, rounds = batch_shape(require_problem(problem)), _inputs.count(rounds, "rounds")
    if problem.own_penalty is not None:
        raise ValueError(
            "reweight changes the weights of ℓ1 norms, but the penalty has another term. Drop it."
        )
    offset = _inputs.parameter(offset, "offset", problem.b.real.dtype)
    if offset.ndim:
        raise ValueError("offset must be one number. Use jax.vmap to try several.")
    many = batch not in ((), (1,))
    problem = problem if many else problem._single("reweight")
    run = functools.partial(
        solve_batch if many else solve, solver=solver, tol=tol, max_steps=max_steps
    )

    def advance(weights: Array) -> tuple[Array, Solution]:
        solution = run(problem._replace(weights=weights))
        return _weights(problem, solution.x.reshape(*weights.shape[:-1], -1), offset), solution

    nothing = jnp.zeros((*batch_shape(problem), problem.A.shape[1]), problem.x_dtype)
    return executor.repeat(advance, _weights(problem, nothing, offset), rounds)


@program
def _weights(problem: Problem, x: Array, offset: Array) -> Array:
    if x.ndim == 2:
        return jax.vmap(_weights, (batch_axes(problem), 0, None))(problem, x, offset)
    v, groups = x if problem.analysis is None else problem.analysis @ x, problem.groups
    sizes = modulus(v) if groups is None else sqrt(groups.sums(real_product(v, v)))
    own = jnp.ones_like(sizes) if problem.weights is None else problem.weights
    finite = jnp.where(jnp.isinf(own), 0, own)
    costs = finite * sizes
    costs = costs * divide(1, jnp.max(costs))  # so that no square overflows
    delta = offset * divide(jnp.sum(costs**2), jnp.sum(costs), 1)
    return jnp.where(jnp.isinf(own), jnp.inf, finite * delta / (delta + costs))
