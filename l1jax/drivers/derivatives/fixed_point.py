"""The derivative of a solution as a fixed point of the proximal step, for any penalty or denoiser.

    x = prox(x + τ·Aᴴy, τ),   y = prox of σF* at y + σ(b − Ax)

A penalty's solution meets these for every τ and σ, and a denoiser's for its solver's own τ. JAX
linearises them. The result need not be symmetric or regular, so it is solved by least squares.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from l1jax._linalg.arithmetic import divide, noise_like, norm, roundoff
from l1jax._linalg.krylov import least_squares
from l1jax._pytree import Pytree
from l1jax.drivers.derivatives.active_set import has_answer
from l1jax.drivers.derivatives.optimality import Pair, as_parts, from_parts
from l1jax.drivers.solution import Solution
from l1jax.operators.norm import spectral_norm
from l1jax.problems import Problem
from l1jax.problems.penalties.custom import Custom
from l1jax.solvers import PlugAndPlay
from l1jax.solvers.plug_and_play import proximal_step

# The linear solve aims this far under the solve's `tol`, and takes at most this many iterations
# for each entry of x and y, up to that many.
MARGIN, ITERATIONS_PER_ENTRY, MOST_ITERATIONS = 1e-3, 40, 20_000
# A Jacobian that rounding changes by more than this cannot be used.
STEADY = 3e-3


class Subject(Pytree):
    """All that a solution depends on. A solver counts only if it has a denoiser."""

    problem: Problem
    solver: PlugAndPlay | None


def follow_fixed_point(
    subject: Subject, solution: Solution, tol: Array, vary: Callable[[Callable], Any]
) -> Pair:
    """The change of x and y. `vary(f)` is the change of f(subject)."""
    x, y, problem, moving = solution.x, solution.y, subject.problem, has_answer(solution)
    length = spectral_norm(lax.stop_gradient(problem.A)).upper
    length = jnp.where(length > 0, length, 1)
    units = lax.stop_gradient([jnp.where(norm(v) > 0, norm(v), 1) for v in (x, y)])
    if subject.solver is not None:  # whose τ is given, so y's unit follows from it
        own = lax.stop_gradient(proximal_step(subject.solver, problem, x, y)[1])
        units[1] = units[0] / (own * length)
    tau, sigma = units[0] / (units[1] * length), units[1] / (units[0] * length)

    def proximal(subject: Subject, x: Array, y: Array) -> tuple[Callable[[Array], Array], Array]:
        """The proximity operator, and the point that it is given."""
        prox, step = subject.problem.penalty.prox, tau
        if subject.solver is not None:
            prox, step = proximal_step(subject.solver, subject.problem, solution.x, solution.y)
        return lambda v: prox(v, step), x + step * subject.problem.adjoint(y)

    shift: Any = 0
    if subject.solver is not None or isinstance(problem.penalty, Custom):
        shift = _off_singularity(*proximal(*lax.stop_gradient((subject, x, y))))

    def residual(subject: Subject, scaled: Array) -> Array:
        """In units that balance x and y."""
        x, y = (unit * v for unit, v in zip(units, from_parts(unflatten(scaled)), strict=True))
        (prox, v), problem = proximal(subject, x, y), subject.problem
        misfit = problem.b - problem.A @ x
        primal, dual = (
            prox(v + shift) - x,
            problem.fidelity.prox_conjugate(y + sigma * misfit, sigma) - y,
        )
        return jnp.where(moving, ravel_pytree(as_parts((primal / units[0], dual / units[1])))[0], 0)

    point, unflatten = ravel_pytree(as_parts((x / units[0], y / units[1])))
    goal = jnp.maximum(MARGIN * tol, 8 * roundoff(tol))
    most = min(ITERATIONS_PER_ENTRY * point.size, MOST_ITERATIONS)

    def solve(matrix: Callable[[Array], Array], rhs: Array) -> Array:
        transposed, unit = jax.linear_transpose(matrix, rhs), jnp.max(jnp.abs(rhs))
        found = least_squares(matrix, rhs * divide(1, unit), goal, most, lambda v: transposed(v)[0])
        return unit * found + 0 * transposed(matrix(found))[0].sum()  # a NaN must show

    matrix = jax.linearize(lambda scaled: residual(subject, scaled), point)[1]
    rhs = -vary(lambda changed: residual(changed, point))
    dx, dy = from_parts(unflatten(lax.custom_linear_solve(matrix, rhs, solve, solve)))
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
