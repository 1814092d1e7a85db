"""Two primal-dual steps T for min penalty(Dx) + F(b − Ax). Each costs two products.

    x⁺ = x + M⁻¹(Aᴴy − Dᴴz + μ),   M = σ_z·DᴴD + (σ_y‖A‖² + σ_μ)·I,   x̄ = 2x⁺ − x
    y⁺ = prox of σ_y·F* at y + σ_y(b − Ax̄)
    z⁺ = prox of σ_z·penalty* at z + σ_z·Dx̄
    μ⁺ = σ_μ·(clip(v) − v) with v = x̄ − μ/σ_μ, the multiplier of the bounds

If a few of A's singular values stand far above the rest, ‖A‖²·I would make every step short. It is
then replaced by the tighter bound on AᴴA of `outliers.py`, whose terms of rank one M takes in by
Sherman and Morrison's formula. The other steps stay as they are, so this serves every fidelity.

For a large D that no fast transform makes diagonal, ‖D‖²·I stands for DᴴD. In a sum each term has
its own σ_z, and all but one have that bound, which for a tight frame is exact.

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
from l1jax._linalg.arithmetic import divide, inner, norm, roundoff, run_if
from l1jax._linalg.products import matmul
from l1jax._linalg.scatter import set_at
from l1jax.operators.base import Operator
from l1jax.operators.norm import spectral_norm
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

    spectrum: Spectrum | Eigenbasis | None  # of one term's DᴴD
    D_norms: Array  # of each term
    A_norm: Array  # without the outliers
    outliers: Outliers | None


class Vectors(NamedTuple):
    """What T acts on."""

    x: Array
    y: Array
    z: Any
    mu: Array | None


class Sizes(NamedTuple):
    """σ_y, and each term's σ_z."""

    y: Array
    z: Array


class Maps(NamedTuple):
    """The data and the proximity operators that T applies. For a tangent they are linear."""

    b: Array
    y: Callable[[Array], Array]
    z: Callable[[list[Any]], list[Any]]
    x: Callable[[Array], Array]
    g: Any = 0  # a further term of Aᴴy − Dᴴz

    @classmethod
    def of(cls, problem: Stacked, sizes: Sizes) -> "Maps":
        """The problem's own."""
        given, blocks = problem.original, layout_of(problem).blocks
        return cls(
            given.b,
            lambda v: given.fidelity.prox_conjugate(v, sizes.y),
            lambda z: [block.project(z[k], sizes.z[k]) for k, block in enumerate(blocks)],
            problem.penalty.project,
        )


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

    def size(D: Operator, penalty: Any, D_norm: Array) -> Array:
        rough = jnp.maximum(norm(D @ x), FAINTEST * D_norm * norm(x))
        bound = penalty.typical_weight() * D.shape[0] ** 0.5
        return divide((DIRECT_SIZE if direct else FIRST_SIZE) * bound, rough, 1)

    z = jnp.stack([size(*term, metric.D_norms[k]) for k, term in enumerate(problem.terms)])
    y = FIRST_RATIO * inner(z, (metric.D_norms / metric.A_norm) ** 2)
    return Sizes(y / (1 + y * problem.original.fidelity.softness), z)


def inverted_term(problem: Stacked) -> int:
    """The term whose DᴴD is in M as it is: a gradient, or else one that is no tight frame."""
    ranks = [2 if D.column_frame else spectrum_of(D) is None for D, _ in problem.terms]
    return ranks.index(min(ranks))


def metric_of(problem: Stacked, direct: bool) -> tuple[Metric, Any]:
    """The parts of M, and the products spent."""
    A, A_norm, terms = problem.original.A, problem.norms[0], problem.terms
    D, D_norms = terms[inverted_term(problem)][0], problem.norms[1:]
    if len(terms) > 1:
        D_norms = jnp.stack([spectral_norm(each).upper for each, _ in terms]).astype(A_norm.dtype)
        D_norms = jnp.where(D_norms > 0, D_norms, 1)
    spectrum: Spectrum | Eigenbasis | None = None
    if not direct and not (spectrum := spectrum_of(D)) and is_small(problem):
        spectrum = Eigenbasis.of(D, problem.real)
    if A.row_frame or A.column_frame:
        return Metric(spectrum, D_norms, A_norm, None), 0
    outliers, products = find_outliers(A, A_norm, problem.b.dtype, problem.real)
    return Metric(spectrum, D_norms, outliers.rest, outliers), products


def step_of(
    problem: Stacked, metric: Metric, sizes: Sizes, direct: bool, maps: Maps | None = None
) -> Callable[[Vectors], Vectors]:
    """T, with M factored. It takes z in the problem's layout."""
    maps = Maps.of(problem, sizes) if maps is None else maps
    if direct:
        return functools.partial(_direct_step, problem, metric, sizes, maps)
    (spectrum, D_norms, A_norm, outliers), k = metric, inverted_term(problem)
    others = sum(sizes.z[j] * D_norms[j] ** 2 for j in range(len(D_norms)) if j != k)
    shift = (sizes.y * A_norm**2 + bound_size(problem, metric, sizes) + others) / sizes.z[k]
    inverse = (
        Inverse(1 / (D_norms[k] ** 2 + shift)) if spectrum is None else spectrum.inverse(shift)
    )
    solve: Any = inverse._replace(factor=inverse.factor / sizes.z[k])
    if outliers is not None:
        solve = _with_outliers(solve, outliers, sizes.y)
    return functools.partial(_step, problem, metric, sizes, maps, solve)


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


def bound_size(problem: Stacked, metric: Metric, sizes: Sizes) -> Any:
    """σ_μ."""
    return BOUND_RATIO * sizes.y * metric.A_norm**2 if problem._ends else 0


def _step(
    problem: Stacked, metric: Metric, sizes: Sizes, maps: Maps, solve: Solve, point: Vectors
) -> Vectors:
    given, (x, y, z, mu) = problem.original, point
    g = given.adjoint(y) - layout_of(problem).pull(z) + maps.g
    move = solve(g if mu is None else g + mu)
    y = maps.y(y + sizes.y * (maps.b - given.A @ (x + 2 * move)))
    return _with_duals(problem, metric, sizes, maps, point, move, y)


def _direct_step(
    problem: Stacked, metric: Metric, sizes: Sizes, maps: Maps, point: Vectors
) -> Vectors:
    given, (x, _, z, mu) = problem.original, point
    tau = 1 / (inner(sizes.z, metric.D_norms**2) + bound_size(problem, metric, sizes))
    move = tau * ((0 if mu is None else mu) - layout_of(problem).pull(z))
    sigma = 1 / (tau * metric.A_norm**2)
    y = given.fidelity.prox_conjugate(sigma * (given.b - given.A @ (x + move)), sigma)
    return _with_duals(problem, metric, sizes, maps, point, move + tau * given.adjoint(y), y)


def has_direct_step(problem: Any) -> bool:
    """Whether A is orthogonal, which a real x does not leave a complex one."""
    A = problem.original.A
    return bool(A.row_frame and A.column_frame) and problem.x_dtype == problem.b.dtype


def _with_duals(
    problem: Stacked,
    metric: Metric,
    sizes: Sizes,
    maps: Maps,
    point: Vectors,
    move: Array,
    y: Array,
) -> Vectors:
    ahead, mu = point.x + 2 * move, point.mu
    z = [
        jax.tree.map(
            lambda old, new, size=sizes.z[k]: old + size * new, point.z[k], block.image(ahead)
        )
        for k, block in enumerate(layout_of(problem).blocks)
    ]
    if mu is not None:
        size = bound_size(problem, metric, sizes)
        mu = size * (maps.x(ahead - mu / size) - (ahead - mu / size))
    return Vectors(point.x + move, y, maps.z(z), mu)
