"""Any of the five models as one real, well-scaled cone program.

    min Σ wⱼtⱼ + (lam/2)·‖y‖²   subject to   Mx + r + lam·y = b,   tⱼ ≥ |xⱼ|,   epsilon ≥ ‖r‖

Complex data is split into real and imaginary parts, and ℓ1/ℓ1 becomes basis pursuit on [A, νI].
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from l1jax._linalg.arithmetic import (
    divide,
    is_complex,
    modulus,
    noise_like,
    norm,
    real_dtype,
    roundoff,
    run_if,
)
from l1jax._linalg.cholesky import factorise
from l1jax._linalg.products import matmul
from l1jax._linalg.svd import svd
from l1jax._pytree import Pytree, static
from l1jax.operators import Dense
from l1jax.operators.structure import as_matrix
from l1jax.problems import Problem
from l1jax.solvers.equilibration import equilibrate


class Block(NamedTuple):
    """Variables of one kind. Their columns in M are ordered by component."""

    size: int
    components: int
    nonneg: bool


class Form(Pytree):
    """The cone program, and the way back from it.

    With a ball, row 0 of `matrix` is zero and `b[0]` is epsilon: that equation fixes the head of
    the ball's cone.
    """

    matrix: Array
    b: Array
    costs: tuple[Array, ...]
    softness: Array  # lam for each row
    row_norms: Array
    start: Array  # a regularised least-norm solution
    excess: Array  # how far b is from any feasible point's reach, over ‖b‖
    x_scale: Array
    y_map: Array
    blocks: tuple[Block, ...] = static()
    ball: bool = static()
    spare_digits: bool = static()  # the data is coarser than the arithmetic, and no entry is free

    def split(self, v: Array) -> list[Array]:
        """Cut the last axis, which runs over M's columns, into (components, …, count) arrays."""
        ends = list(itertools.accumulate(b.size * b.components for b in self.blocks))
        return [
            jnp.moveaxis(part.reshape(*v.shape[:-1], block.components, block.size), -2, 0)
            for part, block in zip(jnp.split(v, ends[:-1], -1), self.blocks, strict=True)
        ]

    def join(self, parts: list[Array]) -> Array:
        """The inverse of `split`."""
        moved = [jnp.moveaxis(part, 0, -2) for part in parts]
        return jnp.concatenate([part.reshape(*part.shape[:-2], -1) for part in moved], -1)

    def restore(self, problem: Problem, x: Array, y: Array) -> tuple[Array, Array]:
        """The problem's own x and y."""
        x = self.split(x)[0][:, : problem.A.shape[1]] * self.x_scale
        y = matmul(self.y_map, y[int(self.ball) :]).reshape(-1, problem.A.shape[0])
        x, y = (lax.complex(*v) if len(v) == 2 else v[0] for v in (x, y))
        return problem.penalty.project(x), y


def workspace_bytes(problem: Problem) -> int:
    """Roughly the memory that the method needs."""
    m, n = problem.A.shape
    parts = 2 if is_complex(problem.b) else 1
    rows, columns = parts * m, parts * (n if problem.fidelity.slack is None else n + m)
    entries = 4 * rows * columns + 4 * min(rows, columns) ** 2
    return entries * real_dtype(problem.b.dtype).itemsize


def cone_form(problem: Problem, rounding: float = 0.0) -> Form:
    """Equilibrate the problem, and rotate its rows if they are nearly dependent."""
    (m, n), fidelity, nu = problem.A.shape, problem.fidelity.ball, problem.fidelity.slack
    dtype = real_dtype(problem.b.dtype)
    weights = problem.penalty.w * jnp.ones(n, dtype)
    A = jnp.where(jnp.isinf(weights), 0, as_matrix(problem.A)).astype(problem.b.dtype)
    blocks = [Block(n, 2 if problem.x_dtype.kind == "c" else 1, problem.nonneg)]
    if nu is not None:
        A = jnp.hstack([A, nu * jnp.eye(m, dtype=A.dtype)])
        weights = jnp.append(weights, jnp.ones(m, dtype))
        slack = Block(m, 2 if is_complex(A) else 1, False)
        blocks = [slack._replace(size=n + m)] if slack[1:] == blocks[0][1:] else [*blocks, slack]

    (rows, columns), _ = equilibrate(Dense(A), fidelity, passes=2)
    size = jnp.max(modulus(rows * problem.b))
    size = jnp.where(size > 0, size, 1)
    matrix, b = _real_system(A * rows[:, None] * columns, rows * problem.b / size, blocks)

    costs = weights * columns
    priced = (costs > 0) & jnp.isfinite(costs)
    logarithms = jnp.log(jnp.where(priced, costs, 1))
    unit = jnp.exp(jnp.sum(logarithms) / jnp.maximum(jnp.sum(priced, dtype=dtype), 1))
    costs = jnp.where(jnp.isinf(costs), 1, costs / unit)
    radius, softness = fidelity.radius / size, fidelity.softness * unit / size

    # Only an equation would make x fit the rounding of the data.
    eps = max(roundoff(matrix), rounding * fidelity.is_linear)
    matrix, b, basis, gram = _orthogonal_rows(matrix, b, eps)
    row_norms = jnp.sqrt(jnp.sum(matrix**2, 1))
    outside = norm(jnp.where(row_norms == 0, b, 0))
    unreachable = fidelity.is_constraint & (outside >= radius)
    excess = jnp.where(unreachable, divide(outside - radius, norm(b)), 0)
    b = jnp.where(unreachable & (row_norms == 0), 0, b)
    radius = jnp.where(unreachable, 0, radius)

    ridge = jnp.minimum(divide(radius + softness, norm(b)), 1) ** 2
    start = matmul(factorise(gram + ridge * jnp.eye(len(b), dtype=dtype)).solve(b), matrix)
    pad = int(fidelity.epsilon is not None)
    return Form(
        matrix=jnp.pad(matrix, ((pad, 0), (0, 0))),
        b=jnp.append(radius, b) if pad else b,
        costs=tuple(jnp.split(costs, [n])) if len(blocks) == 2 else (costs,),
        softness=jnp.pad(jnp.full_like(b, softness), (pad, 0)),
        row_norms=jnp.pad(row_norms, (pad, 0)),
        start=start,
        excess=excess,
        x_scale=size * columns[:n],
        y_map=unit * jnp.tile(rows * jnp.ones(m, dtype), len(basis) // m)[:, None] * basis,
        blocks=tuple(blocks),
        ball=bool(pad),
        spare_digits=rounding > roundoff(b) and problem.weights is None,
    )


def _real_system(A: Array, b: Array, blocks: list[Block]) -> tuple[Array, Array]:
    if not is_complex(A):
        return A, b
    pieces = jnp.split(A, [blocks[0].size], 1)
    columns = [
        unit * a for a, k in zip(pieces, blocks, strict=False) for unit in (1, 1j)[: k.components]
    ]
    A = jnp.hstack(columns)
    return jnp.vstack([A.real, A.imag]), jnp.append(b.real, b.imag)


def _orthogonal_rows(matrix: Array, b: Array, eps: float) -> tuple[Array, ...]:
    """UᵀM, Uᵀb, U and UᵀMMᵀU, for an orthogonal U that decouples an ill-conditioned M's rows.

    Cholesky's accuracy does not depend on the rows' lengths, so this does what whitening would,
    and leaves ‖Mx − b‖ unchanged. Rows that depend on others become zero.
    """
    rows, columns = matrix.shape

    def rotate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, values, directions = svd(carry[0])
        values = jnp.where(values > 2 * eps * max(rows, columns) ** 0.5 * values[0], values, 0)
        return values[:, None] * directions, basis, jnp.diag(values**2)

    if rows > columns:  # one zero row stands for everything outside M's range
        matrix, basis, gram = rotate((matrix,))
        outside = b
        for _ in range(2):
            outside = outside - matmul(basis, matmul(outside, basis))
        basis = jnp.column_stack([basis, outside * divide(1, norm(outside))])
        return jnp.pad(matrix, ((0, 1), (0, 0))), matmul(b, basis), basis, jnp.pad(gram, (0, 1))

    # Two steps of inverse iteration measure the smallest eigenvalue of the scaled Gram matrix.
    gram = matmul(matrix, matrix.T)
    factor, probe = factorise(gram)[0], noise_like(rows, matrix.dtype)
    growth = norm(cho_solve((factor, True), cho_solve((factor, True), probe))) / norm(probe)
    poor = ~(growth < eps**-0.5)
    plain: tuple[Array, ...] = matrix, jnp.eye(rows, dtype=matrix.dtype), gram
    matrix, basis, gram = run_if(poor, rotate, plain)
    return matrix, matmul(b, basis), basis, gram
