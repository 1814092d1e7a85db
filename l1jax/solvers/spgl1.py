"""Root finding on the Pareto curve, by spectral projected gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, inner, norm, roundoff, scaled_to_one
from l1jax.problems import BPDN, BasisPursuit, Problem
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.solvers import line_search
from l1jax.solvers.base import Solver, State, starting_point

MEMORY = 3  # misfits that the line search may rise to
SUFFICIENT_DECREASE = 1e-4
# τ moves once a step changes ‖r‖ by less than this share of its distance from epsilon. A larger
# share saves steps, but overshoots the root more often.
STAGNATION = 1e-4
NEAR_STAGNATION = 0.02  # the same within twice epsilon, where an overshoot is easily undone
# τ is drawn back by this share to find a dual vector. Less leaves a residual with fewer good
# digits; more passes more bends of the Pareto curve, each of which needs another Newton step.
RETREAT = 1e-2


class _Work(NamedTuple):
    x: Array
    r: Array  # b − Ax
    g: Array  # Aᴴr
    tau: Array
    size: Array  # α
    cut: Array  # the last projection's threshold over α, which starts the next
    recent: Array  # the last values of ‖r‖, newest first
    age: Array  # steps since τ moved
    bound: Array  # the best lower bound on ‖x‖₁ since the first retreat; before it, −1
    y: Array  # the dual vector of that bound


class SPGL1(Solver):
    """The method of van den Berg and Friedlander (2008). It finds the τ at which the least
    ‖b − Ax‖ over ‖x‖₁ ≤ τ equals epsilon. With r = b − Ax and y = r/‖Aᴴr‖∞,

        x⁺ = projection of x + α·Aᴴr on ‖x‖₁ ≤ τ
        τ⁺ = τ + (‖r‖ − epsilon)·‖y‖,  whenever ‖r‖ has stopped falling

    α starts at the Barzilai–Borwein step, and is halved, at one product each time, until the
    misfit is enough below the largest of its last three values. No bound on ‖A‖ is needed.

    A residual that vanishes, as in basis pursuit, gives no usable y. So if x becomes feasible that
    way without a certificate, it is kept as the answer while τ is drawn back by 1%, and from there
    each subproblem is solved to `tol` and τ moves to its dual bound. Those Newton steps converge
    from below. They are an addition to the published method; `stop="change"` ends before them.
    """

    models = (BasisPursuit, BPDN)
    pluggable = False
    _needs = "pull, to project on a level set"

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        x, y = starting_point(problem, x, y)
        r = problem.b - problem.A @ x
        g = problem.adjoint(r)
        direction = scaled_to_one(g)
        image = problem.A @ direction
        tau, size = problem.penalty.value(x), divide(norm(direction), norm(image), 1) ** 2
        zero, recent = jnp.zeros_like(tau), jnp.full(MEMORY, norm(r))
        work = _Work(x, r, g, tau, size, zero, recent, jnp.int32(MEMORY), zero - 1, y)
        return State.start(x, y, work=work, products=3)

    def step(self, problem: Problem, state: State) -> State:
        work, tries = _descend(problem, _move_tau(problem, state.work, state.tol))
        y, dual, free = _dual(problem, work)
        careful = work.bound >= 0
        better = careful & (dual > work.bound) & (free <= state.tol / 2)
        work = work._replace(
            bound=jnp.where(better, dual, work.bound), y=jnp.where(better, y, work.y)
        )
        x = jnp.where(careful & ~_is_feasible(problem, work, state.tol), state.x, work.x)
        proven = problem.penalty.value(x) <= (1 + state.tol) * work.bound
        return state.advance(x, jnp.where(proven, work.y, y), work=work, products=tries + 1)


def _gauge(problem: Problem, g: Array) -> Array:
    """‖g‖∞, or the penalty's like of it. g has the units of A times b, too large to square."""
    size = jnp.max(jnp.abs(lax.stop_gradient(g)))
    return size * problem.penalty.gauge(g * divide(1, size))


def _dual(problem: Problem, work: _Work) -> tuple[Array, Array, Array]:
    """y, its lower bound on ‖x‖₁, and its correlation with the entries of weight zero."""
    scale = divide(1, _gauge(problem, work.g))
    y = jnp.where(scale > 0, scale, 1) * work.r
    dual = scale * (inner(problem.b, work.r) - problem.fidelity.conjugate(work.r))
    return y, dual, problem.penalty.free_violation(scale * work.g)


def _is_feasible(problem: Problem, work: _Work, tol: Array) -> Array:
    return problem.fidelity.violation(work.r) <= tol / 2 * problem.fidelity.scale(problem.b, tol)


def _move_tau(problem: Problem, work: _Work, tol: Array) -> _Work:
    """Take a Newton step on τ if the subproblem is solved well enough, or else draw τ back."""
    tau, misfit, careful = work.tau, work.recent[0], work.bound >= 0
    epsilon = problem.fidelity.ball.radius
    correlation = _gauge(problem, work.g)
    _, dual, free = _dual(problem, work)
    newton = divide(misfit * (misfit - epsilon), correlation)
    share = jnp.where(misfit < 2 * epsilon, NEAR_STAGNATION, STAGNATION)
    stagnant = jnp.abs(work.recent[1] - misfit) <= share * jnp.abs(misfit - epsilon)
    solved = (tau + newton - dual <= tol / 4 * dual) & (free <= tol / 4)
    moves = jnp.where(careful, solved & (dual > tau), stagnant & (work.age > 1))

    # A residual this faint has too few digits for y, and a retreat would give it many more.
    blurred = jnp.minimum(100 * roundoff(tol) / tol, RETREAT / 10)
    faint = jnp.maximum(epsilon / 2, (tol + blurred) * norm(problem.b))
    unproven = tau > (1 + tol / 2) * work.bound
    retreats = _is_feasible(problem, work, tol) & (misfit <= faint) & unproven & (work.age > 0)
    target = jnp.where(careful, dual, jnp.maximum(tau + newton, tau / 2))
    inside = (1 - RETREAT) * problem.penalty.value(work.x)
    return work._replace(
        tau=jnp.where(retreats, inside, jnp.where(moves, target, tau)),
        age=jnp.where(moves | retreats, 0, work.age),
        bound=jnp.where(retreats, jnp.maximum(work.bound, 0), work.bound),
    )


def _descend(problem: Problem, work: _Work) -> tuple[_Work, Array]:
    """One projected gradient step with its line search, and the products that the search took."""
    penalty = problem.penalty

    def project(size: Array, threshold: Array) -> Array:
        v = work.x + size * work.g
        return penalty.prox(v, _refine_threshold(penalty, penalty.pull(v), work.tau, threshold))

    def trial(fraction: Array) -> tuple[Array, tuple[Array, Array]]:
        size = fraction * work.size
        sizes = penalty.pull(work.x + size * work.g)
        threshold = _threshold(penalty, sizes, work.tau, size * work.cut)
        d = project(size, threshold) - work.x
        image = problem.A @ d
        bar = work.recent.max() ** 2 - 2 * SUFFICIENT_DECREASE * inner(work.g, d)
        lower = inner(work.r - image, work.r - image) <= bar
        return lower | (size * inner(image, image) <= inner(d, d)), (threshold, image)

    fraction, (threshold, image), tries = line_search.backtrack(
        trial, work.size, (work.cut, work.r)
    )
    size = fraction * work.size
    x = project(size, threshold)
    image = line_search.known_product(problem.A, x - work.x, image)
    r = work.r - image
    return work._replace(
        x=x,
        r=r,
        g=problem.adjoint(r),
        size=line_search.spectral_size(x - work.x, inner(image, image), size),
        cut=threshold / size,
        recent=jnp.append(norm(r), work.recent[:-1]),
        age=work.age + 1,
    ), tries


def _refine_threshold(penalty: WeightedNorms, sizes: Array, tau: Array, threshold: Array) -> Array:
    """A Newton step towards the threshold at which soft thresholding leaves the norm τ."""
    w = penalty.finite_w
    kept = jnp.where(sizes > threshold * w, w, jnp.zeros_like(sizes))
    mass = penalty.total(kept * w)
    # At τ = 0 nothing is kept, and the threshold stays.
    return jnp.maximum(
        divide(penalty.total(kept * sizes) - tau, mass, jnp.where(tau > 0, 0, threshold)), 0
    )


def _threshold(penalty: WeightedNorms, sizes: Array, tau: Array, guess: Array) -> Array:
    """That threshold, without sorting.

    The norm is convex and piecewise linear in the threshold, so after their first, Newton's steps
    rise to the root and reach it exactly (Michelot's method).
    """

    def rise(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return pair[1], _refine_threshold(penalty, sizes, tau, pair[1])

    first = _refine_threshold(penalty, sizes, tau, guess)
    return lax.while_loop(lambda pair: pair[1] > pair[0], rise, (first * 0 - 1, first))[0]
