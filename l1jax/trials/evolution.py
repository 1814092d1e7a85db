"""State evolution: the error of message passing at each step, as n grows."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._compile.programs import program
from l1jax._promotion import promoting
from l1jax.solvers import AMP, VAMP
from l1jax.solvers.fields import at_step
from l1jax.solvers.message_passing.amp import minimax_threshold
from l1jax.solvers.message_passing.denoisers import Posterior, soft
from l1jax.solvers.message_passing.linear import linear_step
from l1jax.solvers.message_passing.vamp import LEAST, MOST, damped_variance

# The nodes for a mean over a denoiser's input, and for one over A's singular values.
INPUT_NODES, SPECTRUM_NODES = 4096, 512
# Variances stay within these, where double precision resolves them.
SMALLEST, LARGEST = 1e-31, 1e100


@promoting
def state_evolution(
    solver: AMP | VAMP, *, delta: float, density: float, snr: float | None = None, steps: int = 16
) -> np.ndarray:
    """The NMSE in dB after each step of `AMP` or `VAMP` from x = 0, as n grows.

    A has independent Gaussian entries, and x is real: standard normal with probability `density`,
    and otherwise zero. What `VAMP` learns is followed too. Its `noise`, if given, is for an A of
    unit columns. At a finite n, errors near a threshold are larger.

    Args:
        solver: a parameter may have one value for each step, as in `unroll`.
        delta: m/n.
        density: the share of x that is not zero.
        snr: ‖Ax‖²/‖noise‖² in dB, or None for no noise.
        steps: how many.

    >>> print(state_evolution(VAMP(), delta=0.5, density=0.1, snr=40)[-1].round())
    -46.0
    """
    if not isinstance(solver, AMP | VAMP):
        raise TypeError(f"solver must be solvers.AMP() or solvers.VAMP(), not {solver!r}.")
    delta, density = _number(delta, "delta"), _number(density, "density")
    if delta <= 0 or not 0 < density <= 1:
        raise ValueError(
            f"delta is m/n and must be positive, and density must lie in (0, 1]; they are {delta} "
            f"and {density}. Divide m and the number of nonzeros by n."
        )
    steps = _inputs.count(steps, "steps")
    if any(np.shape(value) not in ((), (steps,)) for value in jax.tree.leaves(solver)):
        raise ValueError(f"Give each of the solver's parameters one value, or {steps}: {solver!r}.")
    noise = 0.0 if snr is None else 10 ** (-_number(snr, "snr") / 10)
    with _in_double():
        if isinstance(solver, AMP) and solver.threshold is None:
            solver = AMP(minimax_threshold(delta, False))
        is_amp = isinstance(solver, AMP)
        if not np.all(solver.threshold > 0 if is_amp else solver._has_valid_fields()):  # type: ignore[union-attr, operator]
            raise ValueError(f"{solver!r} needs {solver.requirement}.")
        errors = (_amp if is_amp else _vamp)(solver, delta, density, noise, steps=steps)
        return 10 * np.log10(np.asarray(errors))


def vamp_threshold(delta: np.ndarray) -> np.ndarray:
    """The k/m under which VAMP recovers most Bernoulli–Gaussian signals, for each m/n = `delta`.

    Without noise, the error falls to zero if and only if m/n exceeds mmse(t)/t for every t.
    """
    densities = 1 / (1 + np.exp(-np.linspace(-10, 6, 65)))
    with _in_double():
        needed = np.asarray(_needed_ratios(densities))
    return np.interp(delta, np.append(needed, 1), np.append(densities / needed, 1))


@contextlib.contextmanager
def _in_double() -> Iterator[None]:
    """On the CPU if JAX has it, since an accelerator may lack that precision."""
    with jax.enable_x64(True), jax.default_device(_inputs.cpu_device()):
        yield


def _number(value: Any, name: str) -> float:
    array = _inputs.read_real(value, name)
    if _inputs.is_traced(array) or array.size != 1:
        raise ValueError(f"{name} must be one concrete number. Make a call for each value.")
    _inputs.require_finite(array, name)
    return float(array.item())


class _Channel(NamedTuple):
    """q = x + Gaussian noise, for an x of mean square 1, as a quadrature over |q|."""

    q: Array
    zero: Array  # each node's weight where x is zero
    nonzero: Array
    gain: Array  # given q, a nonzero x has the mean gain·q and the variance gain·t
    t: Array

    @classmethod
    def of(cls, density: Array, t: Array) -> "_Channel":
        """Nodes are evenly spaced in log |q|, since the two deviations may be decades apart."""
        t = jnp.clip(t, SMALLEST, LARGEST)
        total = t + 1 / density
        logs = jnp.linspace(jnp.log(t) / 2 - 18, jnp.log(total) / 2 + 2.5, INPUT_NODES)
        q, spacing = jnp.exp(logs), logs[1] - logs[0]
        zero, nonzero = (
            spacing * q * jnp.exp(-(q**2) / (2 * v)) * jnp.sqrt(2 / (np.pi * v)) for v in (t, total)
        )
        return cls(q, (1 - density) * zero, density * nonzero, 1 / (density * total), t)

    def error(self, estimate: Array) -> Array:
        """The mean squared error of an odd function of q."""
        wrong = (estimate - self.gain * self.q) ** 2 + self.gain * self.t
        return jnp.sum(self.zero * estimate**2 + self.nonzero * wrong)


@program
def _amp(solver: AMP, delta: Array, density: Array, noise: Array, *, steps: int) -> Array:
    def step(error: Array, index: Array) -> tuple[Array, Array]:
        channel = _Channel.of(density, (error + noise) / delta)
        threshold = at_step(solver, index).threshold * jnp.sqrt(channel.t)  # type: ignore[operator]
        return (error := channel.error(soft(channel.q, threshold))), error

    return lax.scan(step, jnp.float64(1), jnp.arange(steps))[1]


@program
def _vamp(solver: VAMP, delta: Array, density: Array, noise: Array, *, steps: int) -> Array:
    """The solver's own updates, on expected values. Counts are shares of n."""
    rank = jnp.minimum(delta, 1)
    s, counts = _marchenko_pastur(rank / jnp.maximum(delta, 1))
    counts, noise = rank * counts, noise * rank / delta

    def step(carry: tuple[Any, Array], index: Array) -> tuple[tuple[Any, Array], Array]:
        (beliefs, error), own = carry, at_step(solver, index)  # the error is r's
        every = jnp.append(s, 0)
        spectrum = every, every**2 * error + noise, jnp.append(counts, delta - rank)
        beliefs = own._fit_misfit(beliefs, *spectrum, np.inf)
        gains, (t,) = linear_step(s, beliefs.tau, beliefs.noise, 1, counts)
        measured = jnp.sum(counts * (error * (1 - gains * s) ** 2 + noise * gains**2))
        channel = _Channel.of(density, (1 - rank) * error + measured)
        weights = channel.zero + channel.nonzero
        beliefs, posterior = own._fit_prior(beliefs, channel.q, t, weights, np.inf)
        a = jnp.clip(jnp.sum(weights * posterior.slope), LEAST, MOST)
        held, beliefs = own._after_denoising(beliefs, t, a)
        new = channel.error((posterior.mean - a * channel.q) / (1 - a))
        return (beliefs, damped_variance(held, error, new)), channel.error(posterior.mean)

    units = jnp.sqrt(density), jnp.sqrt(density / rank)
    first = at_step(solver, 0)._first_beliefs(rank, 1 + noise, *units)
    return lax.scan(step, (first, jnp.float64(1)), jnp.arange(steps))[1]


def _marchenko_pastur(ratio: Array) -> tuple[Array, Array]:
    """The singular values of a Gaussian matrix with this ratio of sides, and their shares."""
    angles = (np.arange(SPECTRUM_NODES) + 0.5) * np.pi / SPECTRUM_NODES
    squares = 1 + ratio + 2 * jnp.sqrt(ratio) * np.cos(angles)
    weights = jnp.divide(np.sin(angles) ** 2, squares)
    return jnp.sqrt(squares), weights / jnp.sum(weights)


@program
def _needed_ratios(densities: Array) -> Array:
    def ratio(density: Array, t: Array) -> Array:
        channel, log_odds = _Channel.of(density, t), jnp.log(density / (1 - density))
        return channel.error(Posterior.of(channel.q, t, log_odds, 1 / density).mean) / t

    def largest(density: Array) -> Array:
        return jnp.max(jax.vmap(ratio, (None, 0))(density, jnp.geomspace(1e-6, 1, 100) / density))

    return lax.map(largest, densities)
