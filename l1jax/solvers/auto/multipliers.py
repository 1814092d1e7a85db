"""The proximal method of multipliers, with semismooth Newton steps on all of x.

It is the last resort for a small problem with groups or analysis. It knows the penalty and the
fidelity only by their proximity operators, whose derivatives JAX supplies. Each round solves

    μ⁺(x) − Aᴴy⁺(x) + ρ(x − centre) = 0
    y⁺(x) = prox of σF* at y + σ(b − Ax),   μ⁺(x) = projection of μ + σ‖A‖²x on the dual set

which is the gradient of a strongly convex function. Then x, y⁺ and μ⁺ become the next centre, y
and μ, and σ grows (Rockafellar, 1976). The number of steps hardly depends on A's conditioning.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._cholesky import factorise
from l1jax._flow import in_pieces, pulse
from l1jax._numerics import divide, inner, is_complex, matmul, norm, roundoff
from l1jax._programs import SOLVER, program
from l1jax._pytree import select
from l1jax.operators.structure import as_matrix
from l1jax.problems import Problem
from l1jax.problems.judging import Judge
from l1jax.solvers.auto.point import Job, Point
from l1jax.solvers.equilibration import Equilibration, equilibrate
from l1jax.solvers.infeasibility import Watch, observe
from l1jax.solvers.status import RUNNING, Status

# A round ends once a Newton step promises under this share of what the round has moved.
ACCURACY = 0.01
# In its natural unit σ starts at this, and grows by that factor up to that power of the roundoff.
FIRST, GROWTH, LARGEST = 3, 2, -0.6
# In such units, ρ is this squared over σ. A larger one shortens the steps that x can take.
PROXIMITY = 0.1
# It gives up after this many steps in which the error has not halved, nor σ grown.
PATIENCE = 300
BISECTIONS = 30


class _Given(NamedTuple):
    problem: Problem
    judge: Judge
    scales: Equilibration
    matrix: Array  # of the scaled problem, with a column for each real unknown
    length: Array  # about its norm
    unit: Array  # of σ
    tol: Array
    budget: Array


class _Round(NamedTuple):
    centre: Array
    y: Array
    mu: Array
    d: Array  # x − centre
    sigma: Array


class _Carry(NamedTuple):
    round: _Round
    watch: Watch
    best: tuple[Array, Array]
    error: Array
    mark: Array  # the last marked progress, and the steps since
    idle: Array
    steps: Array
    halt: Array


def iterate(problem: Problem, job: Job) -> Job:
    """The stage, after which there is nothing left to try."""
    (*constants, carry) = _start(problem, job)
    carry = in_pieces(_advance, _Given(problem, *constants), carry)
    return _conclude(problem, job, carry)


def workspace(problem: Problem) -> int:
    """Roughly the bytes that the stage needs."""
    m, n = problem.A.shape
    n *= 2 if problem.x_dtype.kind == "c" else 1
    return 4 * n * (m + n) * problem.b.dtype.itemsize


def _unknowns(v: Array) -> Array:
    return jnp.concatenate([v.real, v.imag], -1) if is_complex(v) else v


def _like(x: Array, unknowns: Array) -> Array:
    return lax.complex(*jnp.split(unknowns, 2, -1)) if is_complex(x) else unknowns


@program(size=SOLVER)
def _start(problem: Problem, job: Job) -> tuple:
    judge, _ = Judge.of(problem)
    found, _ = judge.certificate(problem, *job.point, job.tol)
    scales, _ = equilibrate(problem.A, problem.fidelity, 2, problem.penalty)
    scaled = scales.apply(problem)
    x = jnp.where(norm(job.point.residual) <= norm(problem.b), job.point.x, 0) / scales.columns
    y = jnp.nan_to_num(found.y) / scales.rows
    matrix = as_matrix(scaled.A).astype(problem.b.dtype)
    length = jnp.sqrt(jnp.max(jnp.sum(jnp.abs(matrix) ** 2, 0)))
    length = jnp.where(length > 0, length, 1)
    matrix = jnp.hstack([matrix, 1j * matrix]) if is_complex(x) else matrix
    # A y of zero is no guide, but on x's own entries the weights are.
    least = 0 if problem.groups is None else scaled.penalty.typical_weight() / length
    unit = divide(jnp.maximum(norm(y), least), norm(scaled.b))
    unit = jnp.where(unit > 0, unit, 1)
    mu = scaled.penalty.project_dual(scaled.adjoint(y))
    unknown, zero = jnp.full_like(job.tol, jnp.inf), jnp.int32(0)
    carry = _Carry(
        round=_Round(x, y, mu, jnp.zeros_like(x), FIRST * unit),
        watch=Watch.start(x, y),
        best=(job.point.x, job.point.y),
        error=jnp.nan_to_num(found.error, nan=jnp.inf),
        mark=unknown,
        idle=zero,
        steps=zero,
        halt=jnp.int32(RUNNING),
    )
    return judge, scales, matrix, length, unit, job.tol, job.budget, carry


@program(size=SOLVER)
def _advance(given: _Given, carry: _Carry, allowance: Array) -> tuple[_Carry, Array]:
    start = carry.steps

    def going(carry: _Carry) -> Array:
        return (carry.halt == RUNNING) & (carry.steps < given.budget)

    carry = lax.while_loop(
        lambda c: going(c) & (c.steps - start < allowance), lambda c: _step(given, c), carry
    )
    return carry, pulse(going(carry), carry.steps, carry.error)


def _step(given: _Given, carry: _Carry) -> _Carry:
    """A Newton step with an exact search, and the end of the round if it was a short one."""
    problem, (centre, y, mu, d, sigma) = given.scales.apply(given.problem), carry.round
    sigma_x = sigma * given.length**2
    rho = sigma_x * jnp.maximum((PROXIMITY * given.unit / sigma) ** 2, 10 * roundoff(sigma))

    def image(v: Array) -> Array:
        return matmul(given.matrix, _unknowns(v).astype(y.dtype))

    def duals(dx: Array, change: Array) -> tuple[Array, Array]:
        """y⁺ and μ⁺ after a further move dx, whose image is `change`."""
        pull = problem.fidelity.prox_conjugate(v - sigma * change, sigma)
        return pull, problem.penalty.project_dual(u + sigma_x * dx)

    def slope(t: Array) -> Array:
        pull, push = duals(t * move, t * change)
        return inner(push + rho * (d + t * move), move) - inner(pull, change)

    # The centre's terms round in the same way all through a round.
    v = (y + sigma * (problem.b - image(centre))) - sigma * image(d)
    u = (mu + sigma_x * centre) + sigma_x * d
    move, promise = _newton(given.matrix, duals, d, rho)
    change = image(move)
    t = _root(slope, sigma.dtype)
    d, (pull, push) = d + t * move, duals(t * move, t * change)
    moved = norm(pull - y) ** 2 / sigma + norm(push - mu) ** 2 / sigma_x + rho * norm(d) ** 2
    larger = jnp.minimum(GROWTH * sigma, given.unit * roundoff(sigma) ** LARGEST)
    onward = _Round(centre + d, pull, push, jnp.zeros_like(d), larger)
    new = select(promise <= ACCURACY * moved, onward, carry.round._replace(d=d))
    carry = carry._replace(round=new, idle=jnp.where(new.sigma > sigma, 0, carry.idle))
    x = problem.penalty.prox(centre + d + mu / sigma_x, 1 / sigma_x)
    return _review(given, carry, given.scales.columns * x, given.scales.rows * pull)


def _newton(matrix: Array, duals: Callable, d: Array, rho: Array) -> tuple[Array, Array]:
    """Newton's move, and twice the decrease that it promises."""
    (pull, push), linear = jax.linearize(duals, jnp.zeros_like(d), jnp.zeros_like(matrix[:, 0]))
    gradient = _unknowns(push + rho * d) - matmul(pull.conj(), matrix).real
    identity = jnp.eye(gradient.size, dtype=gradient.dtype)
    pulls, pushes = jax.vmap(linear)(_like(d, identity), matrix.T)
    hessian = _unknowns(pushes) - matmul(pulls.conj(), matrix).real + rho * identity
    move = -factorise(hessian).solve(gradient)
    return _like(d, move), -inner(gradient, move)


def _root(slope: Callable[[Array], Array], dtype: Any) -> Array:
    """Where a rising function crosses zero, between 0 and 2."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        t = (bracket[0] + bracket[1]) / 2
        return select(slope(t) > 0, (bracket[0], t), (t, bracket[1]))

    return lax.fori_loop(0, BISECTIONS, halve, (jnp.zeros((), dtype), jnp.full((), 2, dtype)))[1]


def _review(given: _Given, carry: _Carry, x: Array, y: Array) -> _Carry:
    problem, tol = given.problem, given.tol
    point = Point.of(problem, x.astype(problem.x_dtype), y)
    found, _ = given.judge.certificate(problem, *point, tol)
    best, error = select(
        found.error < carry.error, (point[:2], found.error), (carry.best, carry.error)
    )
    progress = found.error < carry.mark / 2
    idle = jnp.where(progress, 0, carry.idle + 1)
    watch, proven = observe(problem, carry.watch, y, point.g)
    halt = jnp.where((idle >= PATIENCE) | jnp.isnan(found.error), Status.STALLED, RUNNING)
    halt = jnp.where(proven & (found.infeasibility > tol), Status.INFEASIBLE, halt)
    return carry._replace(
        watch=watch,
        best=best,
        error=error,
        mark=jnp.where(progress, found.error, carry.mark),
        idle=idle,
        steps=carry.steps + 1,
        halt=jnp.where(error <= 0.9 * tol, Status.CONVERGED, halt).astype(jnp.int32),
    )


@program
def _conclude(problem: Problem, job: Job, carry: _Carry) -> Job:
    """A is copied once, and each step's certificate takes about four products."""
    halt = jnp.where(carry.halt == Status.CONVERGED, Status.STALLED, carry.halt)
    products = 2 * min(problem.A.shape) + 4 * carry.steps + 2
    return job.after(Point.of(problem, *carry.best), carry.steps, products, halt)
