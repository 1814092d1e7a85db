"""Vector approximate message passing, which learns a Bernoulli–Gaussian prior as it goes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import (
    divide,
    is_complex,
    norm,
    roundoff,
    sqrt,
)
from l1jax._pytree import static
from l1jax.problems import Problem
from l1jax.solvers.base import State, require_factorable
from l1jax.solvers.message_passing.basis import Basis, is_matrix_free, mean_square
from l1jax.solvers.message_passing.denoisers import Posterior
from l1jax.solvers.message_passing.linear import likelihood_factors, linear_step
from l1jax.solvers.uncertified import Iterate, Uncertified

# Where learning starts: the nonzeros for each measurement, and the noise's power over b's.
FIRST_SPARSITY, FIRST_NOISE = 0.35, 1e-3
# The density and the denoiser's mean slope are kept between these.
LEAST, MOST = 1e-6, 0.999


class Beliefs(NamedTuple):
    """In units in which x and A's singular values have a mean square of 1."""

    tau: Array  # the variance of r's error
    noise: Array
    density: Array
    variance: Array


class VAMP(Uncertified):
    """The method of Rangan, Schniter and Fletcher (2019), for an x that is zero or else normal.

    With A = U·diag(s)·Vᴴ, a step takes an estimate r, whose error has the variance τ, through

        d = 1/(1 + σ²/(s²τ)),  ζ = n/Σd,  q = r + ζ·V(d·(Uᴴb/s − Vᴴr)),  t = τ(ζ − 1)
        x = η(q; t),  a = the mean of η′,  r⁺ = (x − aq)/(1 − a),  τ⁺ = ta/(1 − a)

    η is the posterior mean of x, seen through noise of variance t. Each step first refits τ and σ²
    to the residual, and the prior to q by expectation maximisation (Vila and Schniter, 2013).
    On such signals it needs far fewer measurements than basis pursuit, if V is like a random
    rotation. `trials.state_evolution` predicts its error. x is not exactly sparse.

    An operator with orthogonal rows stays matrix-free, and any other is made dense. Unless
    `variance` is given, columns of very different lengths are scaled to one. It reads A and b of
    any model, and has no certificate. `solve` stops it once x settles.

    Attributes:
        density: the share of x that is not zero. It is learned if None, as are the next two.
        variance: the mean of |x|² over the nonzeros.
        noise: σ², the noise's variance in each measurement.
        damping: the share of r that a step keeps, times τ⁺/τ if that is under 1. So it acts only
            once the error has stopped falling, and steadies a small problem.
        max_bytes: the memory that the decomposition may take.
    """

    density: float | Array | None = None
    variance: float | Array | None = None
    noise: float | Array | None = None
    damping: float | Array = 0.2
    max_bytes: int = static(default=_inputs.MAX_BYTES)

    requirement = "0 < density < 1, variance > 0, noise ≥ 0 and 0 ≤ damping < 1"
    caveat = (
        "VAMP need not settle on a small problem, near its threshold, or if A's rows are far from "
        "a random subspace. More damping may help."
    )
    _patience = 100

    def require_support(self, problem: Problem) -> None:
        super().require_support(problem)
        if not is_matrix_free(problem):
            (m, n), size = problem.A.shape, problem.b.dtype.itemsize
            require_factorable(problem, "VAMP", 4 * m * n * size, self.max_bytes)

    def workspace(self, problem: Problem) -> int:
        return 2 * super().workspace(problem)

    def _start(self, problem: Problem, x: Array) -> tuple[Iterate, dict[str, Any], Any]:
        basis = Basis.of(problem, equilibrate=self.variance is None)
        misfit = basis.misfit(problem, r := x * divide(1, basis.x_unit))
        delta = basis.s.size / x.size
        first = self._first_beliefs(delta, mean_square(misfit), basis.x_unit, basis.b_unit)
        products = 1 if is_matrix_free(problem) else 1 + min(problem.A.shape)
        work = r.astype(misfit.dtype), first
        return Iterate(x, work, norm(problem.b)), {"basis": basis}, products

    def _iterate(self, problem: Problem, state: State, old: Iterate) -> tuple[Iterate, Any]:
        (r, beliefs), basis, n = old.work, state.fixed["basis"], old.x.size
        misfit = basis.misfit(problem, r)
        s, squares, counts = basis.spectrum(misfit)
        beliefs = self._fit_misfit(beliefs, s, squares, counts, problem.A.shape[0])
        gains, t = linear_step(basis.s, beliefs.tau, beliefs.noise, n)
        q = r + basis.back(problem, gains * misfit)
        # Of a complex q, a real x sees half of the coordinates.
        seen, share = (q.real, 0.5) if is_complex(q) and problem.real else (q, 1)
        beliefs, posterior = self._fit_prior(beliefs, seen, share * t[0], 1 / n, n)
        a = jnp.clip(share * jnp.mean(posterior.slope), LEAST, MOST)
        held, new = self._after_denoising(beliefs, t[0], a)
        r = held * r + (1 - held) * (posterior.mean - a * q) / (1 - a)
        error = norm(problem.b) * sqrt(t[0] * a * jnp.any(basis.x_unit))
        return Iterate(basis.x_unit * posterior.mean, (r, new), error), 2

    def admissible(self, problem: Problem, state: State) -> Array:
        return self._has_valid_fields()

    def _has_valid_fields(self) -> Array:
        valid = (jnp.asarray(self.damping) >= 0) & (self.damping < 1)
        valid &= self.density is None or (self.density > 0) & (self.density < 1)
        valid &= self.variance is None or self.variance > 0
        return valid & (self.noise is None or self.noise >= 0)

    def _first_beliefs(self, delta: Any, tau: Array, x_unit: Any, b_unit: Any) -> Beliefs:
        def given(value: Any, unit: Any, otherwise: Any) -> Array:
            found = otherwise if value is None else divide(value, unit**2, 1)
            return jnp.asarray(found, tau.dtype)

        density = given(self.density, 1, FIRST_SPARSITY * delta)
        variance = given(self.variance, x_unit, 1 / density)
        noise, floor = given(self.noise, b_unit, FIRST_NOISE), roundoff(tau) ** 2
        return Beliefs(tau + floor, noise + floor, density, variance)

    def _fit_misfit(self, old: Beliefs, s: Array, squares: Array, counts: Any, m: float) -> Beliefs:
        """σ² errs low by a standard error, so that error in x is not taken for noise."""
        on_tau, on_noise = likelihood_factors(s, squares, old.tau, old.noise, counts)
        floor, noise = roundoff(s) ** 2, old.noise
        if self.noise is None:
            noise = noise * on_noise / (1 + (2 / m) ** 0.5) + floor
        return old._replace(tau=old.tau * on_tau + floor, noise=noise)

    def _fit_prior(
        self, old: Beliefs, q: Array, t: Array, weights: Any, n: float
    ) -> tuple[Beliefs, Posterior]:
        """The prior that explains q better, and the posterior under it."""

        def posterior(beliefs: Beliefs) -> Posterior:
            log_odds = jnp.log(beliefs.density) - jnp.log1p(-beliefs.density)
            return Posterior.of(q, t, log_odds, beliefs.variance)

        found, new = posterior(old), old
        density = jnp.clip(jnp.sum(weights * found.chance), max(0.5 / n, LEAST), MOST)
        if self.density is None:
            new = new._replace(density=density)
        if self.variance is None:
            new = new._replace(variance=jnp.sum(weights * found.square) / density + LEAST)
        return new, posterior(new)

    def _after_denoising(self, old: Beliefs, t: Array, a: Array) -> tuple[Array, Beliefs]:
        """The share of r to keep, and the new beliefs."""
        tau = t * a / (1 - a)
        held = jnp.asarray(self.damping, tau.dtype) * jnp.minimum(tau / old.tau, 1)
        return held, old._replace(tau=damped_variance(held, old.tau, tau))


def damped_variance(held: Array, old: Array, new: Array) -> Array:
    """That of a mixture of two estimates, if the old one's error is the new one's plus noise."""
    return new + held**2 * jnp.maximum(old - new, 0)
