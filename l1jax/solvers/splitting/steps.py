"""Two primal-dual steps T for min penalty(Dx) + F(b − Ax). Each costs two products.

    x⁺ = x + M⁻¹(Aᴴy − Dᴴz + μ),   M = σ_z·DᴴD + (σ_y‖A‖² + σ_μ)·I,   x̄ = 2x⁺ − x
    y⁺ = prox of σ_y·F* at y + σ_y(b − Ax̄)
    z⁺ = projection of z + σ_z·Dx̄ on the dual set
    μ⁺ = σ_μ·(clip(v) − v) with v = x̄ − μ/σ_μ, the multiplier of the bounds

For a large D that no fast transform makes diagonal, ‖D‖²·I stands for DᴴD.

If A is orthogonal, as in denoising, there is also a direct step, at about half the cost. It takes
M = (σ_z‖D‖² + σ_μ)·I, and y⁺ in place of y, which is an exact proximal step on F(b − Ax). It is as
good at first, but slow to settle z.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, matmul, norm, roundoff
from l1jax.operators.spectrum import Eigenbasis, Inverse, Spectrum, spectrum_of
from l1jax.problems.repair import Repair, ThroughD, is_small
from l1jax.problems.stacked import Stacked
from l1jax.solvers.splitting.layout import layout_of

# The first σ_z, in units of z's bound over the first Dx, which counts as at least this share of
# ‖D‖‖x‖. Then the first σ_y‖A‖² over σ_z‖D‖², and σ_μ over σ_y‖A‖².
FIRST_SIZE, FAINTEST, FIRST_RATIO, BOUND_RATIO = 5, 1e-3, 0.2, 0.5
DIRECT_SIZE = 2  # in place of the first, for direct steps

Metric = Spectrum | Eigenbasis | None


class Vectors(NamedTuple):
    """What T acts on."""

    x: Array
    y: Array
    z: Array
    mu: Array | None


class Sizes(NamedTuple):
    """σ_y and σ_z."""

    y: Array
    z: Array


def first_guess(problem: Stacked, repair: Repair) -> tuple[Array, int]:
    """A gradient step from the best constant, which may be most of b; and the products spent."""
    given, step = problem.original, problem.norms[0] ** -2
    if not isinstance(repair, ThroughD):
        return step * given.adjoint(given.b), 1
    # A constant that A all but erases would be so large as to take most of x's digits.
    seen = jax.vmap(norm)(repair.images) * problem.norms[0] < roundoff(given.b) ** -0.5
    constant = matmul(seen * matmul(repair.images.conj(), given.b), repair.null)
    constant = constant.real if problem.real else constant
    return constant + step * given.adjoint(given.b - given.A @ constant), 2


def first_sizes(problem: Stacked, x: Array, direct: bool) -> Sizes:
    """Sizes that suit the units of x, A, D and the weights."""
    given, (A_norm, D_norm) = problem.original, problem.norms
    rough = jnp.maximum(norm(problem.D @ x), FAINTEST * D_norm * norm(x))
    bound = given.penalty.typical_weight() * problem.D.shape[0] ** 0.5
    z = divide((DIRECT_SIZE if direct else FIRST_SIZE) * bound, rough, 1)
    y = FIRST_RATIO * z * (D_norm / A_norm) ** 2
    return Sizes(y / (1 + y * given.fidelity.ball.softness), z)


def metric_of(problem: Stacked) -> Metric:
    """What inverts M."""
    spectrum = spectrum_of(problem.D)
    return (
        Eigenbasis.of(problem.D, problem.real) if not spectrum and is_small(problem) else spectrum
    )


def step_of(
    problem: Stacked, metric: Metric, sizes: Sizes, direct: bool
) -> Callable[[Vectors], Vectors]:
    """T, with M factored. It takes z in the problem's layout."""
    if direct:
        return functools.partial(_direct_step, problem, sizes)
    A_norm, D_norm = problem.norms
    shift = (sizes.y * A_norm**2 + _bound_size(problem, sizes)) / sizes.z
    inverse = Inverse(1 / (D_norm**2 + shift)) if metric is None else metric.inverse(shift)
    return functools.partial(
        _step, problem, sizes, inverse._replace(factor=inverse.factor / sizes.z)
    )


def _bound_size(problem: Stacked, sizes: Sizes) -> Any:
    return BOUND_RATIO * sizes.y * problem.norms[0] ** 2 if problem._ends else 0


def _step(problem: Stacked, sizes: Sizes, inverse: Inverse, point: Vectors) -> Vectors:
    given, (x, y, z, mu) = problem.original, point
    g = given.adjoint(y) - layout_of(problem).pull(z)
    move = inverse(g if mu is None else g + mu)
    y = given.fidelity.prox_conjugate(y + sizes.y * (given.b - given.A @ (x + 2 * move)), sizes.y)
    return _with_duals(problem, sizes, point, move, y)


def _direct_step(problem: Stacked, sizes: Sizes, point: Vectors) -> Vectors:
    given, (x, _, z, mu), (A_norm, D_norm) = problem.original, point, problem.norms
    tau = 1 / (sizes.z * D_norm**2 + _bound_size(problem, sizes))
    move, sigma = (
        tau * ((0 if mu is None else mu) - layout_of(problem).pull(z)),
        1 / (tau * A_norm**2),
    )
    y = given.fidelity.prox_conjugate(sigma * (given.b - given.A @ (x + move)), sigma)
    return _with_duals(problem, sizes, point, move + tau * given.adjoint(y), y)


def has_direct_step(problem: Any) -> bool:
    """Whether A is orthogonal, which a real x does not leave a complex one."""
    A = problem.original.A
    return bool(A.row_frame and A.column_frame) and problem.x_dtype == problem.b.dtype


def _with_duals(problem: Stacked, sizes: Sizes, point: Vectors, move: Array, y: Array) -> Vectors:
    ahead, mu = point.x + 2 * move, point.mu
    z = layout_of(problem).ascend(point.z, sizes.z, ahead)
    if mu is not None:
        size = _bound_size(problem, sizes)
        mu = size * (problem.penalty.project(ahead - mu / size) - (ahead - mu / size))
    return Vectors(point.x + move, y, z, mu)
