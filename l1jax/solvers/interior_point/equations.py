"""The cone program's equations Lu + lam·y = b, and the linear system of a Newton step."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from l1jax._linalg.arithmetic import roundoff, run_if
from l1jax._linalg.cholesky import factorise, orthonormalise
from l1jax._linalg.products import matmul
from l1jax.solvers.interior_point.cones import Cones, Scaling, each, half_lines
from l1jax.solvers.interior_point.form import Block, Form

# A Cholesky pivot under this many machine epsilons calls for QR, which costs several times more.
LEAST_PIVOT = 1000
# Double precision does without a Q of more entries than this, which every step would have to clear.
LARGE_Q = 2**20

Solve = Callable[[Array], tuple[Array, list[Cones]]]


def variables(form: Form, u: list[Cones]) -> Array:
    """x, out of the primal cone vectors."""

    def signed(v: Cones) -> Array:
        return v.tail if len(v.tail) else v.head[:1] - sum(v.head[1:])

    return form.join([signed(v) for v in u[: len(form.blocks)]])


def apply(form: Form, u: list[Cones]) -> Array:
    """Lu."""
    image = matmul(form.matrix, variables(form, u))
    return image + jnp.append(u[-1].head, u[-1].tail) if form.ball else image


def transposed(form: Form, y: Array) -> list[Cones]:
    """Lᵀy."""

    def as_cones(g: Array, block: Block) -> Cones:
        if block.components == 2:
            return Cones(jnp.zeros_like(g[0]), g)
        return half_lines(g if block.nonneg else jnp.concatenate([g, -g]))

    cones = each(as_cones, form.split(matmul(y, form.matrix)), form.blocks)
    return [*cones, Cones(y[:1], y[1:, None])] if form.ball else cones


def normal_solver(form: Form, scalings: list[Scaling]) -> Solve:
    """Factor N = LW²Lᵀ + lam·I. The function returned takes e to dy = N⁻¹e and WLᵀdy.

    Forming N squares the condition number. When that is too much, as it is near the end in single
    precision, a QR factorisation of WLᵀ takes over, whose Q gives WLᵀdy without cancellation.
    """
    parts = zip(scalings, form.split(form.matrix), strict=False)
    normal = matmul(form.join([W.squared(v) for W, v in parts]), form.matrix.T)
    diagonal = form.softness
    if form.ball:
        W = scalings[-1]
        axis = W.stretch * jnp.append(W.axis.head, W.axis.tail)
        normal += 2 * axis[:, None] * axis
        diagonal += W.stretch**2 * jnp.ones_like(axis).at[0].set(-1)
    normal += jnp.diag(diagonal)
    cholesky, eps = factorise(normal), roundoff(normal)

    def moved(y: Array) -> list[Cones]:
        return each(Scaling.apply, scalings, transposed(form, y))

    if form.spare_digits:
        return lambda e: (dy := cholesky.solve(e), moved(dy))
    (factor, scale), (flat, unravel) = cholesky, ravel_pytree([W.axis for W in scalings])
    kept = 0 if eps < 1e-10 and flat.size * scale.size > LARGE_Q else flat.size

    def moves(y: Array) -> Array:
        return ravel_pytree(moved(y))[0]

    def by_qr(_: tuple[Array, Array]) -> tuple[Array, Array]:
        ridge = jnp.where(normal.diagonal() > 0, eps, 1) + scale * jnp.sqrt(form.softness)
        factor, q = orthonormalise(jnp.hstack([jax.vmap(moves)(jnp.diag(scale)), jnp.diag(ridge)]))
        return factor, q[:, :kept]

    delicate = ~(jnp.min(factor.diagonal()) ** 2 > LEAST_PIVOT * eps)
    factor, q = run_if(delicate, by_qr, (factor, jnp.zeros((scale.size, kept), flat.dtype)))

    def solve(e: Array) -> tuple[Array, list[Cones]]:
        half = solve_triangular(factor, scale * e, lower=True)
        dy = scale * solve_triangular(factor, half, lower=True, trans=1)
        change = run_if(delicate, lambda _: matmul(half, q), moves(dy)) if kept else moves(dy)
        return dy, unravel(change)

    return solve
