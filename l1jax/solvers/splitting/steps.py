"""Two primal-dual steps T for min penalty(Dx) + F(b − Ax). Each costs two products.

    x⁺ = x + M⁻¹(Aᴴy − Dᴴz + μ),   M = σ_z·DᴴD + (σ_y‖A‖² + σ_μ)·I,   x̄ = 2x⁺ − x
    y⁺ = prox of σ_y·F* at y + σ_y(b − Ax̄)
    z⁺ = projection of z + σ_z·Dx̄ on the dual set
    μ⁺ = σ_μ·(clip(v) − v) with v = x̄ − μ/σ_μ, the multiplier of the bounds

If a few of A's singular values stand far above the rest, ‖A‖²·I would make every step short. It is
then replaced by the tighter bound on AᴴA of `outliers.py`, whose terms of rank one M takes in by
Sherman and Morrison's formula. The other steps stay as they are, so this serves every fidelity.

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
from jax import Array, lax

from l1jax._compile.kernels import at
from l1jax._linalg.arithmetic import divide, inner, matmul, norm, roundoff, run_if
from l1jax._linalg.scatter import set_at
from l1jax.operators.outliers import Outliers, find_outliers, without
from l1jax.operators.spectrum import Eigenbasis, Inverse, Spectrum, spectrum_of
from l1jax.problems.repair import Repair, ThroughD, is_small
from l1jax.problems.stacked import Stacked
from l1jax.solvers.splitting.layout import layout_of

# The first σ_z, in units of z's bound over the first Dx, which counts as at least this share of
# ‖D‖‖x‖. Then the first σ_y‖A‖² over σ_z‖D‖², and σ_μ over σ_y‖A‖².
FIRST_SIZE, FAINTEST, FIRST_RATIO, BOUND_RATIO = 5, 1e-3, 0.2, 0.5
DIRECT_SIZE = 2  # in place of the first, for direct steps

Solve = Callable[[Array], Array]


class Metric(NamedTuple):
    """What M is made of."""

    spectrum: Spectrum | Eigenbasis | None  # of DᴴD
    A_norm: Array  # without the outliers
    outliers: Outliers | None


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


def first_guess(problem: Stacked, metric: Metric, repair: Repair) -> tuple[Array, int]:
    """A gradient step from the best constant, which may be most of b; and the products spent."""
    given = problem.original

    def step(r: Array) -> Array:
        if metric.outliers is None:
            return given.adjoint(r) / metric.A_norm**2
        rest = without(metric.outliers.left, r)
        return given.adjoint(rest) / metric.A_norm**2 + metric.outliers.fitting(r)

    if not isinstance(repair, ThroughD):
        return step(given.b), 1
    # A constant that A all but erases would be so large as to take most of x's digits.
    seen = jax.vmap(norm)(repair.images) * problem.norms[0] < roundoff(given.b) ** -0.5
    constant = matmul(seen * matmul(repair.images.conj(), given.b), repair.null)
    constant = constant.real if problem.real else constant
    return constant + step(given.b - given.A @ constant), 2


def first_sizes(problem: Stacked, metric: Metric, x: Array, direct: bool) -> Sizes:
    """Sizes that suit the units of x, A, D and the weights."""
    given, A_norm, D_norm = problem.original, metric.A_norm, problem.norms[1]
    rough = jnp.maximum(norm(problem.D @ x), FAINTEST * D_norm * norm(x))
    bound = given.penalty.typical_weight() * problem.D.shape[0] ** 0.5
    z = divide((DIRECT_SIZE if direct else FIRST_SIZE) * bound, rough, 1)
    y = FIRST_RATIO * z * (D_norm / A_norm) ** 2
    return Sizes(y / (1 + y * given.fidelity.ball.softness), z)


def metric_of(problem: Stacked, direct: bool) -> tuple[Metric, Any]:
    """The parts of M, and the products spent."""
    A, A_norm = problem.original.A, problem.norms[0]
    spectrum: Spectrum | Eigenbasis | None = None
    if not direct and not (spectrum := spectrum_of(problem.D)) and is_small(problem):
        spectrum = Eigenbasis.of(problem.D, problem.real)
    if A.row_frame or A.column_frame:
        return Metric(spectrum, A_norm, None), 0
    outliers, products = find_outliers(A, A_norm, problem.b.dtype, problem.real)
    return Metric(spectrum, outliers.rest, outliers), products


def step_of(
    problem: Stacked, metric: Metric, sizes: Sizes, direct: bool
) -> Callable[[Vectors], Vectors]:
    """T, with M factored. It takes z in the problem's layout."""
    if direct:
        return functools.partial(_direct_step, problem, metric, sizes)
    (spectrum, A_norm, outliers), D_norm = metric, problem.norms[1]
    shift = (sizes.y * A_norm**2 + _bound_size(problem, metric, sizes)) / sizes.z
    inverse = Inverse(1 / (D_norm**2 + shift)) if spectrum is None else spectrum.inverse(shift)
    solve: Any = inverse._replace(factor=inverse.factor / sizes.z)
    if outliers is not None:
        solve = _with_outliers(solve, outliers, sizes.y)
    return functools.partial(_step, problem, metric, sizes, solve)


def _with_outliers(solve: Solve, outliers: Outliers, size: Array) -> Solve:
    """The solve with size·Σ wⱼwⱼᴴ added to its matrix. That takes some Σ qⱼqⱼᴴ off the inverse.

    The loops go over the outliers that there are, so an A with none pays nothing.
    """

    def updated(rows: Array, count: Array, v: Array) -> Array:
        return lax.fori_loop(
            0, count, lambda j, u: u - inner(at(rows, j), v) * at(rows, j), solve(v)
        )

    def add(j: Array, rows: Array) -> Array:
        w = at(outliers.right, j)
        u = updated(rows, j, w)
        return set_at(rows, j, u * lax.rsqrt(1 / size + inner(w, u)))

    rows = lax.fori_loop(0, outliers.number, add, jnp.zeros_like(outliers.right))
    return functools.partial(updated, rows, outliers.number)


def dual_estimate(problem: Stacked, metric: Metric, point: Vectors) -> tuple[Array, Any]:
    """y for the certificate, and the products spent.

    Aᴴ magnifies y's error along an outlier, so that part is taken from Aᴴy = Dᴴz − μ instead.
    """
    if (outliers := metric.outliers) is None:
        return point.y, 0

    def corrected(y: Array) -> Array:
        g = problem.original.adjoint(y) - problem.pull(point.z)
        return y + outliers.cancelling(g if point.mu is None else g + point.mu)

    return run_if(outliers.number > 0, corrected, point.y), jnp.minimum(outliers.number, 1)


def _bound_size(problem: Stacked, metric: Metric, sizes: Sizes) -> Any:
    return BOUND_RATIO * sizes.y * metric.A_norm**2 if problem._ends else 0


def _step(problem: Stacked, metric: Metric, sizes: Sizes, solve: Solve, point: Vectors) -> Vectors:
    given, (x, y, z, mu) = problem.original, point
    g = given.adjoint(y) - layout_of(problem).pull(z)
    move = solve(g if mu is None else g + mu)
    y = given.fidelity.prox_conjugate(y + sizes.y * (given.b - given.A @ (x + 2 * move)), sizes.y)
    return _with_duals(problem, metric, sizes, point, move, y)


def _direct_step(problem: Stacked, metric: Metric, sizes: Sizes, point: Vectors) -> Vectors:
    given, (x, _, z, mu), (A_norm, D_norm) = problem.original, point, problem.norms
    tau = 1 / (sizes.z * D_norm**2 + _bound_size(problem, metric, sizes))
    move, sigma = (
        tau * ((0 if mu is None else mu) - layout_of(problem).pull(z)),
        1 / (tau * A_norm**2),
    )
    y = given.fidelity.prox_conjugate(sigma * (given.b - given.A @ (x + move)), sigma)
    return _with_duals(problem, metric, sizes, point, move + tau * given.adjoint(y), y)


def has_direct_step(problem: Any) -> bool:
    """Whether A is orthogonal, which a real x does not leave a complex one."""
    A = problem.original.A
    return bool(A.row_frame and A.column_frame) and problem.x_dtype == problem.b.dtype


def _with_duals(
    problem: Stacked, metric: Metric, sizes: Sizes, point: Vectors, move: Array, y: Array
) -> Vectors:
    ahead, mu = point.x + 2 * move, point.mu
    z = layout_of(problem).ascend(point.z, sizes.z, ahead)
    if mu is not None:
        size = _bound_size(problem, metric, sizes)
        mu = size * (problem.penalty.project(ahead - mu / size) - (ahead - mu / size))
    return Vectors(point.x + move, y, z, mu)
