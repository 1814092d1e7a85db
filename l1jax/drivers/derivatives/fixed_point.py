"""The derivative of a denoiser's answer, as a fixed point of its solver's proximal step.

    x = denoiser(x + τ·Aᴴy, τ),   y = prox of σF* at y + σ(b − Ax)

JAX linearises these. The result need not be symmetric or regular, so it is solved by least squares.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._compile.programs import SOLVER, program
from l1jax._linalg.arithmetic import divide, noise_like, norm, roundoff
from l1jax._linalg.krylov import as_parts, least_squares
from l1jax._pytree import batch_axes
from l1jax.drivers.derivatives.conditions import Pair, vary
from l1jax.drivers.derivatives.refinement import Given
from l1jax.operators.norm import spectral_norm
from l1jax.solvers.plug_and_play import proximal_step

# The linear solve aims this far under the solve's `tol`, and takes at most this many iterations
# for each entry of x and y, up to that many.
MARGIN, ITERATIONS_PER_ENTRY, MOST_ITERATIONS = 1e-3, 40, 20_000
# It is verified if its residual is under this share of the right-hand side.
VERIFIED = 1e-3
# A Jacobian that rounding changes by more than this cannot be used.
STEADY = 3e-3


@program(size=SOLVER)
def follow_fixed_point(given: Given, changes: dict[int, Array]) -> Pair:
    """The change of x and y, for changes of the leaves at the given positions."""
    if given.solution.x.ndim == 2:
        batched = [jnp.ndim(a) > n for a, n in given._ranked_leaves()]
        axes = batch_axes(given), {index: 0 if batched[index] else None for index in changes}
        return jax.vmap(follow_fixed_point, axes)(given, changes)

    # A failed trial may hold NaN, which would reach the gradient of whatever the trials share.
    x, y, moving = given.solution.x, given.solution.y, given.has_answer
    given = given._replace(problem=given.problem._replace(b=jnp.where(moving, given.problem.b, 0)))

    def proximal(given: Given, x: Array, y: Array) -> tuple[Callable[[Array], Array], Array, Array]:
        """The denoiser, the point that it is given, and τ."""
        assert given.solver is not None
        prox, tau = proximal_step(given.solver, given.problem, given.solution.x, given.solution.y)
        return lambda v: prox(v, tau), x + tau * given.problem.adjoint(y), tau

    length = spectral_norm(lax.stop_gradient(given.problem.A)).upper
    length = jnp.where(length > 0, length, 1)
    denoiser, v, tau = proximal(*lax.stop_gradient((given, x, y)))
    unit = lax.stop_gradient(jnp.where(norm(x) > 0, norm(x), 1))
    units, sigma = (unit, unit / (tau * length)), 1 / (tau * length**2)
    shift = _off_singularity(denoiser, v)

    def residual(given: Given, scaled: Array) -> Array:
        """In units that balance x and y."""
        x, y = (unit * v for unit, v in zip(units, unflatten(scaled), strict=True))
        (denoiser, v, _), problem = proximal(given, x, y), given.problem
        dual = problem.fidelity.prox_conjugate(y + sigma * (problem.b - problem.A @ x), sigma) - y
        return jnp.where(
            moving, as_parts(((denoiser(v + shift) - x) / unit, dual / units[1]))[0], 0
        )

    point, unflatten = as_parts((x / units[0], y / units[1]))
    goal = jnp.maximum(MARGIN * given.tol, 8 * roundoff(given.tol))
    most = min(ITERATIONS_PER_ENTRY * point.size, MOST_ITERATIONS)

    def solve(matrix: Callable[[Array], Array], rhs: Array) -> Array:
        transposed, size = jax.linear_transpose(matrix, rhs), jnp.max(jnp.abs(rhs))
        rhs *= divide(1, size)
        found = least_squares(matrix, rhs, goal, most, lambda v: transposed(v)[0])
        left = rhs - matrix(found)
        fits = (norm(left) <= VERIFIED * norm(rhs)) | (
            norm(transposed(left)[0]) <= 10 * goal * norm(left)
        )
        return jnp.where(fits, size, jnp.nan) * found

    matrix = jax.linearize(lambda scaled: residual(given, scaled), point)[1]
    rhs = -vary(lambda changed: residual(changed, point), given, changes)[1]
    dx, dy = unflatten(lax.custom_linear_solve(matrix, rhs, solve, solve))
    return units[0] * dx, units[1] * dy


def _off_singularity(prox: Callable[[Array], Array], v: Array) -> Array:
    """A small shift of v, if JAX's derivative of `prox` there is NaN or all rounding. Else zero.

    A formula can be singular where its function is smooth, as an SVD is at equal singular values.
    """
    eps, (noise, probe) = roundoff(v), noise_like(2 * v.size, v.dtype).reshape(2, -1)
    noise *= jnp.where(jnp.any(v != 0), jnp.max(jnp.abs(v)), eps)

    def slopes(v: Array) -> Array:
        return jnp.append(jax.jvp(prox, (v,), (probe,))[1], jax.vjp(prox, v)[1](probe)[0])

    here, near = lax.map(slopes, jnp.stack([v, v + 16 * eps * noise]))
    return jnp.where(norm(here - near) <= STEADY * norm(probe), 0, 4 * eps**0.5 * noise)
