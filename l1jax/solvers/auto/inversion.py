"""Basis pursuit with independent columns, where Ax = b leaves no choice: x = A⁺b, Aᴴy = w·sign(x).

A blur is such an operator, and may be too ill-conditioned for any method that squares it.
"""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from l1jax._numerics import matmul, modulus, phase
from l1jax._programs import SOLVER, program
from l1jax._pytree import select
from l1jax.operators.structure import as_matrix
from l1jax.problems import Problem
from l1jax.problems.certificate import estimate
from l1jax.solvers.auto.point import Job, Point, claim

# Entries under this many times the largest effect of rounding are zero.
MARGIN = 30


def workspace(problem: Problem) -> int:
    """Roughly the bytes that the stage needs."""
    m, n = problem.A.shape
    return 4 * m * n * problem.b.dtype.itemsize


@program(size=SOLVER)
def invert(problem: Problem, job: Job) -> Job:
    """The stage. If the columns turn out to be dependent, it changes nothing."""
    A, b, penalty = problem.A, problem.b, problem.penalty
    q, r = jnp.linalg.qr(as_matrix(A).astype(b.dtype))
    x = solve_triangular(r, matmul(b, q.conj()))
    rounding = solve_triangular(r, matmul(b - A @ x, q.conj()))
    x += rounding
    x = penalty.project(jnp.where(modulus(x) > MARGIN * jnp.max(modulus(rounding)), x, 0))
    signs = (penalty.finite_w * phase(x)).astype(b.dtype)
    point = Point.of(problem, x, matmul(q, solve_triangular(r, signs, trans="C")))
    solved = estimate(problem, *point, job.tol).error <= job.tol
    return job.after(select(solved, point, job.point), 1, A.shape[1] + 3, claim(solved))
