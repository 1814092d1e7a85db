"""Nesterov's method on a smoothed ℓ1 norm."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, inner, modulus, norm, real_product, roundoff
from l1jax._linalg.products import matmul
from l1jax._pytree import select, static
from l1jax.operators import Dense
from l1jax.problems import BPDN, BasisPursuit, Problem
from l1jax.problems.certificate import is_violated
from l1jax.solvers.base import Solver, State, require_factorable, starting_point
from l1jax.solvers.status import RUNNING, Status

WINDOW = 10  # objectives whose mean judges the end of a stage
FIRST_SMOOTHING = 0.9  # of the largest entry of the starting point
FIRST_VARIATION = 0.1
# Newton steps on a projection's multiplier, for rows that are not orthogonal. Each costs O(m).
NEWTON_STEPS = 12


class _Work(NamedTuple):
    x: Array  # before its projection on the penalty's domain
    r: Array  # b − Ax, in the eigenvectors of AAᴴ
    p: Array  # the stage's start, less the weighted sum of its gradient steps
    r_p: Array
    k: Array  # steps in this stage
    stage: Array
    recent: Array  # the last smoothed objectives, newest first
    calm: Array  # whether the last step met the stage's test


class NESTA(Solver):
    """The method of Becker, Bobin and Candès (2011). It minimises f, the Huber function of width μ
    that smooths ‖x‖₁, over Q = {‖Ax − b‖ ≤ epsilon}. At step k of a stage that began at x⁰,

        u = projection on Q of x − μ∇f(x)
        z = projection on Q of x⁰ − μ·Σᵢ (i + 1)/2·∇f(xⁱ)
        x⁺ = (2z + (k + 1)·u)/(k + 3)

    The error in f is O(1/(μk²)). A stage ends when f is within a share δ of its mean over the last
    ten steps, twice running. Over the stages, μ and δ fall geometrically to `mu` and `variation`.

    The smoothed answer is not sparse, and its ℓ1 norm may be nμ/4 too large. The certificate judges
    the problem itself, so a large `mu` ends `STALLED`. `nonneg`, `real` and infinite weights are
    smoothed too. A step costs two products. Unless A's rows are orthonormal, AAᴴ is also
    diagonalised once.

    Attributes:
        mu: the last μ, in the units of x. By default small enough for `tol`.
        variation: the last δ. If it is given, the solve ends with the last stage, as published.
            By default it is tol², and the last stage repeats until the certificate holds.
        stages: 1 turns continuation off.
        max_bytes: the memory that the diagonalisation may take.
    """

    mu: float | Array | None = None
    variation: float | Array | None = None
    stages: float | Array = 5.0
    max_bytes: int = static(default=_inputs.MAX_BYTES)

    caveat = "NESTA minimises a smoothed norm, and is often near the optimum without a certificate."
    models = (BasisPursuit, BPDN)
    pluggable = False
    _needs = "weights, to smooth it"
    requirement = "mu > 0, variation > 0 and stages ≥ 1"

    def require_support(self, problem: Problem) -> None:
        super().require_support(problem)
        if not problem.A.row_frame:
            m, n = problem.A.shape
            needed = m * (4 * m + n) * problem.A.dtype.itemsize
            require_factorable(problem, "NESTA", needed, self.max_bytes)

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        self.require_support(problem)
        start, y = starting_point(problem, x, y)
        fixed, products = _diagonalise(problem, self.max_bytes)
        r = _rotate(fixed, problem.b - problem.A @ start)
        u, r = _project(problem, fixed, r)
        x = start + problem.A.H @ _rotate_back(fixed, u)
        sizes, unit = modulus(x), problem.penalty.typical_weight()
        fixed["largest"] = jnp.where(sizes.max() > 0, sizes.max(), 1) / unit
        fixed["typical"] = jnp.where(sizes.max() > 0, sizes.mean(), 1) / unit
        zero = jnp.zeros_like(sizes[0])
        work = _Work(x, r, x, r, zero, zero + 1, jnp.zeros(WINDOW, zero.dtype), jnp.array(False))
        return State.start(start, y, work=work, fixed=fixed, products=products + 2)

    def step(self, problem: Problem, state: State) -> State:
        (x, r, p, r_p, k, stage, recent, was_calm), fixed = state.work, state.fixed
        mu, variation = self._schedule(state, stage)
        sparse = problem.penalty.prox(x, mu)
        slope = x - sparse  # μ∇f(x)
        value = problem.penalty.value(sparse) + inner(slope, slope) / (2 * mu)

        image = _rotate(fixed, problem.A @ slope)
        p, r_p = p - (k + 1) / 2 * slope, r_p + (k + 1) / 2 * image
        to_u, r_u = _project(problem, fixed, r + image)
        to_z, r_z = _project(problem, fixed, r_p)

        # u and z are never formed, so that one product serves both projections.
        def mix(z: Array, u: Array) -> Array:
            return u + 2 / (k + 3) * (z - u)

        x = mix(p, x - slope) + problem.A.H @ _rotate_back(fixed, mix(to_z, to_u))
        r = mix(r_z, r_u)

        mean = jnp.sum(recent) / jnp.clip(k, 1, WINDOW)
        calm = (k > 0) & (jnp.abs(value - mean) <= variation * mean)
        ends = calm & was_calm  # once is not enough: an oscillating f crosses its mean
        onward = _Work(x, r, p, r_p, k + 1, stage, jnp.append(value, recent[:-1]), calm)
        afresh = _Work(x, r, x, r, 0 * k, stage + 1, 0 * recent, jnp.array(False))
        over = ends & (stage >= self.stages) & (self.variation is not None)
        # A part of b that is out of A's reach proves the problem infeasible.
        infeasible = is_violated(problem, fixed["beyond"], state.tol)
        return state.advance(
            problem.penalty.project(x),
            _rotate_back(fixed, jnp.where(infeasible, fixed["beyond"], to_u / mu)),
            work=select(ends, afresh, onward),
            products=2,
            halt=jnp.where(over, Status.STALLED, RUNNING),
        )

    def _schedule(self, state: State, stage: Array) -> tuple[Array, Array]:
        """μ and δ of a stage."""
        tol, eps = state.tol, roundoff(state.tol)
        defaults = {"mu": tol * state.fixed["typical"], "variation": jnp.maximum(tol**2, eps)}
        mu, variation = (self.setting(name, state._replace(fixed=defaults)) for name in defaults)
        left = jnp.maximum(1 - stage / self.setting("stages", state), 0)
        first = jnp.maximum(FIRST_SMOOTHING * state.fixed["largest"], mu)
        return mu * (first / mu) ** left, variation * (FIRST_VARIATION / variation) ** left

    def admissible(self, problem: Problem, state: State) -> Array:
        mu, variation = self._schedule(state, self.setting("stages", state))
        return (mu > 0) & (variation > 0) & (self.stages >= 1)


def _diagonalise(problem: Problem, max_bytes: int) -> tuple[dict[str, Any], int]:
    """AAᴴ's eigenvalues and eigenvectors, b's part in its null space, and the products spent."""
    A, m = problem.A, problem.A.shape[0]
    if A.row_frame:
        length: Any = A.exact_norm()
        spectrum = jnp.where(length > 0, length, 1) ** 2
        return {"spectrum": spectrum, "basis": None, "beyond": jnp.zeros_like(spectrum)}, 0
    matrix = A.to_dense(max_bytes)
    spectrum, basis = jnp.linalg.eigh(matmul(matrix, matrix.conj().T))
    floor = 4 * roundoff(A) * jnp.where(spectrum[-1] > 0, spectrum[-1], 1)  # for dependent rows
    fixed = {"spectrum": jnp.maximum(spectrum, floor), "basis": basis}
    fixed["beyond"] = jnp.where(spectrum > floor, 0, _rotate(fixed, problem.b))
    return fixed, m if isinstance(A, Dense) else min(A.shape)


def _rotate(fixed: dict[str, Any], r: Array) -> Array:
    return r if fixed["basis"] is None else matmul(r.conj(), fixed["basis"]).conj()


def _rotate_back(fixed: dict[str, Any], r: Array) -> Array:
    return r if fixed["basis"] is None else matmul(fixed["basis"], r)


def _project(problem: Problem, fixed: dict[str, Any], r: Array) -> tuple[Array, Array]:
    """The v for which adding Aᴴv projects a point of residual r on Q, and the residual left."""
    spectrum = fixed["spectrum"]
    if fixed["basis"] is None or isinstance(problem, BasisPursuit):
        left = problem.fidelity.prox(r, 1.0)
        return (r - left) / spectrum, left

    # The residual left is r/(1 + t·s). The reciprocal of its norm is concave in the multiplier t,
    # so Newton's steps rise from 0 to where that norm is epsilon.
    s, length = spectrum / spectrum[-1], norm(r)
    shares = real_product(r, r) * divide(1, length) ** 2
    epsilon = problem.fidelity.ball.radius
    goal = jnp.clip(divide(epsilon, length, 1), roundoff(r), 1)

    def newton(_: Array, t: Array) -> Array:
        terms = shares / (1 + t * s) ** 2
        total = jnp.where(length > 0, jnp.sum(terms), 1)
        rate = jnp.sum(terms / total * s / (1 + t * s))
        return jnp.maximum(t + divide(jnp.sqrt(total) / goal - 1, rate), 0)

    t = lax.fori_loop(0, NEWTON_STEPS, newton, jnp.zeros_like(length))
    left = r / (1 + t * s)
    return t / spectrum[-1] * left, left
