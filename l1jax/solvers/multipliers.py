"""The last resort for a small problem with groups or analysis."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, inner, is_complex, matmul, norm, roundoff
from l1jax._linalg.cholesky import factorise
from l1jax._pytree import select
from l1jax.operators.structure import as_matrix
from l1jax.problems import Problem
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.equilibration import Equilibration, equilibrate
from l1jax.solvers.semismooth import step_length

# A round ends once a Newton step promises under this share of what the round has moved.
ACCURACY = 0.01
# In its natural unit σ starts at this, and grows by that factor up to that power of the roundoff.
FIRST, GROWTH, LARGEST = 3, 2, -0.6
# In such units, ρ is this squared over σ. A larger one shortens the steps that x can take.
PROXIMITY = 0.1


class _Setting(NamedTuple):
    scales: Equilibration
    matrix: Array  # of the scaled problem, with a column for each real unknown
    length: Array  # about its norm
    unit: Array  # of σ


class _Round(NamedTuple):
    centre: Array
    y: Array
    mu: Array
    d: Array  # x − centre
    sigma: Array


class Multipliers(Solver):
    """The proximal method of multipliers, with semismooth Newton steps on all of x.

    It knows the penalty and the fidelity only by their proximity operators, whose derivatives JAX
    supplies. Each round solves

        μ⁺(x) − Aᴴy⁺(x) + ρ(x − centre) = 0
        y⁺(x) = prox of σF* at y + σ(b − Ax),   μ⁺(x) = projection of μ + σ‖A‖²x on the dual set

    which is the gradient of a strongly convex function. Then x, y⁺ and μ⁺ become the next centre,
    y and μ, and σ grows (Rockafellar, 1976). The number of steps hardly depends on A's
    conditioning. A step is one Newton step, on a dense copy of A.
    """

    options = ("groups", "analysis")
    check_every = 1
    first_order = False

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        start, dual = starting_point(problem, x, y)
        scales, _ = equilibrate(problem.A, problem.fidelity, 2, problem.penalty)
        scaled, useful = (
            scales.apply(problem),
            norm(problem.b - problem.A @ start) <= norm(problem.b),
        )
        x, y = jnp.where(useful, start, 0) / scales.columns, dual / scales.rows
        matrix = as_matrix(scaled.A).astype(problem.b.dtype)
        length = jnp.sqrt(jnp.max(jnp.sum(jnp.abs(matrix) ** 2, 0)))
        length = jnp.where(length > 0, length, 1)
        matrix = jnp.hstack([matrix, 1j * matrix]) if is_complex(x) else matrix
        # A y of zero is no guide, but on x's own entries the weights are.
        least = 0 if problem.groups is None else scaled.penalty.typical_weight() / length
        unit = divide(jnp.maximum(norm(y), least), norm(scaled.b))
        unit = jnp.where(unit > 0, unit, 1)
        mu = scaled.penalty.project_dual(scaled.adjoint(y))
        return State.start(
            start,
            dual,
            work=_Round(x, y, mu, jnp.zeros_like(x), FIRST * unit),
            fixed={"setting": _Setting(scales, matrix, length, unit)},
            products=min(problem.A.shape) + 2,
        )

    def step(self, problem: Problem, state: State) -> State:
        (scales, matrix, length, unit), (centre, y, mu, d, sigma) = (
            state.fixed["setting"],
            state.work,
        )
        scaled, sigma_x = scales.apply(problem), sigma * length**2
        rho = sigma_x * jnp.maximum((PROXIMITY * unit / sigma) ** 2, 10 * roundoff(sigma))

        def image(v: Array) -> Array:
            return matmul(matrix, _unknowns(v).astype(y.dtype))

        def duals(dx: Array, change: Array) -> tuple[Array, Array]:
            """y⁺ and μ⁺ after a further move dx, whose image is `change`."""
            pull = scaled.fidelity.prox_conjugate(v - sigma * change, sigma)
            return pull, scaled.penalty.project_dual(u + sigma_x * dx)

        def slope(t: Array) -> Array:
            pull, push = duals(t * move, t * change)
            return inner(push + rho * (d + t * move), move) - inner(pull, change)

        # The centre's terms round in the same way all through a round.
        v = (y + sigma * (scaled.b - image(centre))) - sigma * image(d)
        u = (mu + sigma_x * centre) + sigma_x * d
        move, promise = _newton(matrix, duals, d, rho)
        change = image(move)
        t = step_length(slope, 2, sigma.dtype, passes=4)
        d, (pull, push) = d + t * move, duals(t * move, t * change)
        moved = norm(pull - y) ** 2 / sigma + norm(push - mu) ** 2 / sigma_x + rho * norm(d) ** 2
        larger = jnp.minimum(GROWTH * sigma, unit * roundoff(sigma) ** LARGEST)
        onward = _Round(centre + d, pull, push, jnp.zeros_like(d), larger)
        work = select(promise <= ACCURACY * moved, onward, state.work._replace(d=d))
        x = scales.columns * scaled.penalty.prox(centre + d + mu / sigma_x, 1 / sigma_x)
        return state.advance(x.astype(problem.x_dtype), scales.rows * pull, work=work, products=0)

    def workspace(self, problem: Problem) -> int:
        m, n = problem.A.shape
        n *= 2 if problem.x_dtype.kind == "c" else 1
        return 4 * n * (m + n) * problem.b.dtype.itemsize


def _unknowns(v: Array) -> Array:
    return jnp.concatenate([v.real, v.imag], -1) if is_complex(v) else v


def _like(x: Array, unknowns: Array) -> Array:
    return lax.complex(*jnp.split(unknowns, 2, -1)) if is_complex(x) else unknowns


def _newton(matrix: Array, duals: Callable, d: Array, rho: Array) -> tuple[Array, Array]:
    """Newton's move, and twice the decrease that it promises."""
    (pull, push), linear = jax.linearize(duals, jnp.zeros_like(d), jnp.zeros_like(matrix[:, 0]))
    gradient = _unknowns(push + rho * d) - matmul(pull.conj(), matrix).real
    identity = jnp.eye(gradient.size, dtype=gradient.dtype)
    pulls, pushes = jax.vmap(linear)(_like(d, identity), matrix.T)
    hessian = _unknowns(pushes) - matmul(pulls.conj(), matrix).real + rho * identity
    move = -factorise(hessian).solve(gradient)
    return _like(d, move), -inner(gradient, move)
