"""ADMM that alternates a projection on Ax = b with soft thresholding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, inverse_lengths, norm, roundoff
from l1jax._linalg.cholesky import whiten
from l1jax._linalg.products import matmul
from l1jax._pytree import static
from l1jax.operators import Dense, Operator
from l1jax.problems import BasisPursuit, Problem
from l1jax.solvers.base import Solver, State, require_factorable, starting_point

# Rows of AAᴴ computed at once for a matrix-free A. More use more memory for little gain.
GRAM_ROWS_AT_ONCE = 32


class _Work(NamedTuple):
    q: Array
    g: Array  # Aᴴy


class ProjectionADMM(Solver):
    """ADMM for basis pursuit, split as min ‖z‖₁ subject to Ax = b and x = z.

        x⁺ = projection of z − q on Ax = b
        z⁺ = prox of ‖·‖₁/ρ at x⁺ + q
        q⁺ = q + x⁺ − z⁺

    It converges for every ρ > 0, and reports the sparse iterate z. Orthonormal rows need no
    factorisation. Otherwise the m×m matrix AAᴴ is factored once, and a step costs two products
    and O(m²); the n×n projector is never formed.

    Attributes:
        rho: ρ. By default √m over the norm of the least-norm solution of Ax = b.
        max_bytes: the memory that the factorisation may take.
    """

    rho: float | Array | None = None
    max_bytes: int = static(default=_inputs.MAX_BYTES)

    models = (BasisPursuit,)
    requirement = "rho > 0"

    def require_support(self, problem: Problem) -> None:
        super().require_support(problem)
        if not problem.A.row_frame:
            needed = 3 * problem.A.shape[0] ** 2 * problem.A.dtype.itemsize
            require_factorable(problem, "ProjectionADMM", needed, self.max_bytes)

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        self.require_support(problem)
        z, y = starting_point(problem, x, y)
        A, m = problem.A, problem.A.shape[0]
        whitener = divide(1, A.exact_norm()) if A.row_frame else _whitener(A)
        size = norm(A.H @ _solve(whitener, problem.b))
        rho = divide(m**0.5 * problem.penalty.typical_weight(), size, 1)
        products = 2 if A.row_frame else 2 + (m if isinstance(A, Dense) else 2 * m)
        state = State.start(z, y, fixed={"rho": rho, "whitener": whitener}, products=products)
        g = A.H @ y
        return state._replace(work=_Work(g / self.setting("rho", state), g))

    def step(self, problem: Problem, state: State) -> State:
        (q, g), rho, whitener = state.work, self.setting("rho", state), state.fixed["whitener"]
        v = state.x - q
        # The projection is v + Aᴴy/ρ. Correcting the last y, instead of solving for it afresh,
        # keeps the factorisation's rounding and its regularisation out of the fixed point.
        y = state.y + rho * _solve(whitener, problem.b - problem.A @ (v + g / rho))
        g = problem.A.H @ y
        x = v + g / rho
        z = problem.penalty.prox(x + q, 1 / rho)
        return state.advance(z, y, work=_Work(q + x - z, g), products=2)

    def admissible(self, problem: Problem, state: State) -> Array:
        return self.setting("rho", state) > 0


def _solve(whitener: Array, r: Array) -> Array:
    """(AAᴴ)⁻¹r. The whitener of orthonormal rows is a number."""
    if whitener.ndim == 0:
        return whitener * (whitener * r)
    return matmul(matmul(whitener, r).conj(), whitener).conj()


def _whitener(A: Operator) -> Array:
    """T with TᴴT = (AAᴴ)⁻¹, regularised just enough for rows that depend on each other."""
    m = A.shape[0]
    identity = jnp.eye(m, dtype=A.dtype)
    if isinstance(A, Dense):
        gram = matmul(A.matrix, A.matrix.conj().T)
    else:
        gram = lax.map(lambda e: A @ (A.H @ e), identity, batch_size=min(m, GRAM_ROWS_AT_ONCE)).T
    scale = inverse_lengths(gram.diagonal().real)
    gram = scale[:, None] * gram * scale + 4 * m * roundoff(A) * identity
    return whiten(gram, scale * identity)[1]
