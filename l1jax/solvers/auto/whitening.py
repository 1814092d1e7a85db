"""The descent on R⁻ᴴAx = R⁻ᴴb, for basis pursuit with an ill-conditioned operator such as a blur.

With RᴴR = AAᴴ + δ²I, the new rows are nearly orthonormal, apart from those that A all but erases.
R comes from a QR factorisation, so A's condition number is never squared.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from l1jax._numerics import modulus, norm, real_product, roundoff
from l1jax._programs import program
from l1jax._pytree import select
from l1jax.operators import Dense, Frame
from l1jax.operators.structure import as_matrix
from l1jax.problems import Problem
from l1jax.problems.certificate import estimate
from l1jax.problems.fidelity import ROUNDINGS
from l1jax.solvers.auto import descent
from l1jax.solvers.auto.point import Job, Point, claim

# δ is this power of the machine epsilon, times A's longest row. A smaller one whitens more of A,
# and magnifies the rounding in b.
DAMPING = 0.45


def descend(problem: Problem, job: Job) -> Job:
    """The stage. If it fails, it leaves the point as it was."""
    white, start, factor, noise = _whiten(problem, job)
    return _restore(problem, job, descent.descend_once(white, start, noise), factor)


def workspace(problem: Problem) -> int:
    """Roughly the bytes that the stage needs."""
    m, n = problem.A.shape
    return 3 * m * (m + n) * problem.b.dtype.itemsize


@program
def _whiten(problem: Problem, job: Job) -> tuple[Problem, Job, Array, Array]:
    """The new problem, its job, R, and the noise in its b as the descent measures it."""
    matrix, eps = as_matrix(problem.A), roundoff(problem.b)
    delta = eps**DAMPING * jnp.sqrt(jnp.max(jnp.sum(real_product(matrix, matrix), 1)))
    stacked = jnp.vstack([matrix.T.conj(), delta * jnp.eye(len(matrix), dtype=matrix.dtype)])
    factor = jnp.linalg.qr(stacked, mode="r")
    matrix = solve_triangular(factor, matrix, trans="C")
    factor = factor.astype(problem.b.dtype)
    b = solve_triangular(factor, problem.b, trans="C")
    # The descent takes the frame as a hint for its step size, and does not rely on it.
    white = problem._replace(A=Dense(matrix)._replace(frame=Frame.ORTHONORMAL), b=b)
    start = Point.of(white, jnp.zeros_like(job.point.x), b / norm(b))
    noise = ROUNDINGS * eps * norm(problem.b) / (delta * jnp.max(modulus(b)))
    return white, job._replace(point=start), factor, noise


@program
def _restore(problem: Problem, job: Job, white: Job, factor: Array) -> Job:
    point = Point.of(problem, white.point.x, solve_triangular(factor, white.point.y))
    solved = estimate(problem, *point, job.tol).error <= job.tol
    products = (min(problem.A.shape) if problem.A.complex_linear else problem.A.shape[1]) + 2
    return job.after(
        select(solved, point, job.point), white.steps - job.steps, products, claim(solved)
    )
