"""The relative error up to which a solved trial is a success, unless the user gives one."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, norm, roundoff
from l1jax.trials.experiment import Experiment
from l1jax.trials.grid import Point
from l1jax.trials.noise import add_white_noise

# Well inside the phase transition, ℓ1 leaves an error of one or two times the relative noise.
NOISE_FACTOR = 3
# x = 0 has an error of 1, and must not count as a success.
LARGEST = 0.5
# The noise at a point is measured on its first trials, however many the sweep runs.
SAMPLE = 15
# White noise has a root mean square under this many times its median size. Any more is outliers.
OUTLYING = 3


def noiseless_threshold(experiment: Experiment) -> float:
    """That of the precision, for an experiment at some point."""
    A, x, problem, _ = experiment.shapes()
    estimate = A if problem is None else problem.b
    single = all(a.dtype.kind not in "fc" or roundoff(a) > 1e-10 for a in (estimate, x))
    return 1e-2 if single else 1e-4


def default_thresholds(experiment: Experiment, points: list[Point]) -> list[float]:
    """For each point, a multiple of the relative noise there, to two digits."""
    least = noiseless_threshold(experiment.at(points[0]))

    def level(point: Point) -> float:
        if experiment.noise is None:
            return 0
        if experiment.noise is add_white_noise and "snr" in point:
            return 10 ** (-point["snr"] / 20)
        return float(_noise_level(experiment.at(point)._replace(estimators=None, statistics=())))

    levels = np.nan_to_num(list(map(level, points)))
    return [float(f"{value:.2g}") for value in np.clip(NOISE_FACTOR * levels, least, LARGEST)]


@program
def _noise_level(experiment: Experiment) -> Array:
    """The median of ‖noise‖/‖b − mean(b)‖, as in `snr`. A robust model removes outliers."""

    def one(index: Array) -> Array:
        x, keys = experiment.draw_signal(index)
        clean, b = experiment.draw_data(experiment.draw_operator(x, keys), x, keys)
        noise = b - clean
        size = jnp.minimum(norm(noise), OUTLYING * jnp.median(jnp.abs(noise)) * noise.size**0.5)
        return divide(size, norm(clean - clean.mean()), divide(size, norm(clean)))

    return jnp.nanmedian(lax.map(one, jnp.arange(SAMPLE, dtype=jnp.int32)))
