"""Proximal conjugate gradients for basis pursuit with an ill-conditioned operator."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from l1jax._linalg.arithmetic import modulus, norm, roundoff
from l1jax._linalg.cholesky import whiten
from l1jax._linalg.products import matmul
from l1jax.operators import Dense, Frame
from l1jax.operators.structure import as_matrix
from l1jax.problems import Problem
from l1jax.problems.fidelity import ROUNDINGS
from l1jax.solvers.base import Solver, State
from l1jax.solvers.proximal_cg.solver import ProximalCG

# δ² is this many roundings of AAᴴ. A smaller one whitens more of A, but magnifies the rounding in
# b, and the factorisation may fail.
DAMPING = 4


class WhitenedCG(Solver):
    """`ProximalCG` on L⁻¹Ax = L⁻¹b, from zero.

    With LLᴴ = AAᴴ + δ²I, the new rows are nearly orthonormal, apart from those that A all but
    erases. Any L gives the same problem, so its rounding does not limit the accuracy.
    """

    check_every = None
    first_order = False
    self_checking = True

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        A, eps = problem.A, roundoff(problem.b)
        matrix = as_matrix(A)
        gram = matmul(matrix, matrix.T.conj())
        delta = jnp.sqrt(DAMPING * eps * jnp.max(jnp.sum(modulus(gram), 1)))
        factor, matrix = whiten(gram + delta**2 * jnp.eye(len(gram), dtype=gram.dtype), matrix)
        factor = factor.astype(problem.b.dtype)
        b = solve_triangular(factor, problem.b, lower=True)
        # The steps take the frame as a hint for their size, and do not rely on it.
        white = problem._replace(A=Dense(matrix)._replace(frame=Frame.ORTHONORMAL), b=b)
        state = ProximalCG().init(white)
        noise = ROUNDINGS * eps * norm(problem.b) / (delta * jnp.max(modulus(b)))
        return state._replace(
            work=state.work._replace(noise=jnp.maximum(noise, state.work.noise)),
            fixed={**state.fixed, "problem": white, "factor": factor},
            products=jnp.int32(min(A.shape) if A.complex_linear else A.shape[1]),
        )

    def step(self, problem: Problem, state: State) -> State:
        return ProximalCG().step(state.fixed["problem"], state)._replace(products=state.products)

    def finish(self, problem: Problem, state: State) -> State:
        y = solve_triangular(state.fixed["factor"], state.y, trans="C", lower=True)
        return state._replace(y=y)

    def workspace(self, problem: Problem) -> int:
        m, n = problem.A.shape
        return 3 * m * (m + n) * problem.b.dtype.itemsize
