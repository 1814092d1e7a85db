"""A tall matrix's problem, compressed to n + 1 rows.

If [R c] has the Gram matrix of [A b], then ‖Rx − c‖ = ‖Ax − b‖ for every x. So each ℓ2 model keeps
its solution, up to the Gram matrix's rounding, which a certificate against A itself has to judge.
"""

from jax import Array

from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, norm
from l1jax._linalg.cholesky import factorise, gram_of
from l1jax.operators import Dense, Frame
from l1jax.problems.problem import Problem

# Compressing pays from this many rows for each column, if a path has a point for that many columns.
ROWS_PER_COLUMN, COLUMNS_PER_POINT = 8, 40


def is_tall(problem: Problem, points: int) -> bool:
    """Whether to compress it for a path of this many points."""
    (m, n), is_matrix = problem.A.shape, isinstance(problem.A, Dense)
    return is_matrix and m >= ROWS_PER_COLUMN * n and n <= COLUMNS_PER_POINT * points


def compressed(problem: Problem) -> Problem:
    """The problem in R and c."""
    matrix, b = _factor(problem.A, problem.b)
    return problem._replace(A=problem.A._replace(matrix=matrix, frame=Frame.GENERAL), b=b)


def expanded_dual(problem: Problem, x: Array, y: Array) -> Array:
    """The dual vector that the compressed problem's y stands for: as long, along the residual."""
    residual = problem.b - problem.A @ x
    return residual * divide(norm(y), norm(residual))


@program
def _factor(A: Dense, b: Array) -> tuple[Array, Array]:
    found = factorise(gram_of(A.matrix, b[:, None]))
    rows = found.factor.T.conj() / found.scale
    return rows[:, :-1], rows[:, -1]
