"""Tables 1–6 of Chen, Shen, Suter and Xu, EURASIP J. Adv. Signal Process. 2015:65."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

import l1jax
from examples.papers.chen_printed import PRINTED
from examples.papers.harness import Beside, Ensemble, Row, Run, average, draw, measure
from l1jax import solvers, trials

# The paper's settings for each dynamic range θ.
SIGMA = {1: 0.05, 3: 1.0, 5: 5.0}
BETA_DIVISOR = {False: {1: 2, 3: 8, 5: 64}, True: {1: 2, 3: 8, 5: 8}}  # without and with noise
NESTA_VARIATION = {1: 1e-12, 3: 1e-14, 5: 1e-15}
DENSITY = {4: 0.02, 8: 0.01}  # for each n/m

COLUMNS = {"l2": "ℓ2 error", "l1": "ℓ1 error", "max": "ℓ∞ error", "seconds": "s", "steps": "steps"}


def trial(
    ensemble: Ensemble,
    shape: tuple[int, int, int],
    theta: int,
    noisy: bool,
    method: str | solvers.Solver,
    seed: int,
    tol: float = 1e-15,
    radius: float = 1.0,
) -> Row:
    """One solve by a solver, or by a named method with the paper's settings.

    `tol` bounds the change in x without noise. With noise the bound is always 1e-5. `radius`
    is epsilon over the σ√m that the paper states.
    """
    sigma, m = SIGMA[theta] * noisy, shape[0]
    A, x, b = draw(ensemble, *shape, seed, sigma, float(theta))
    solver: Any = method
    if method == "Algorithm 3":
        solver = solvers.Proximity()
    elif method == "DADM":
        solver = solvers.DualADM(beta=np.abs(b).mean() / BETA_DIVISOR[noisy][theta])
    elif method == "NESTA" and noisy:
        solver = solvers.NESTA(mu=max(0.1 * sigma, 0.01), variation=1e-5)
    elif method == "NESTA":
        solver = solvers.NESTA(mu=1e-10, variation=NESTA_VARIATION[theta])
    # NESTA ends by its own rule, so the rule on x is put out of its reach.
    tol = 1e-20 if isinstance(solver, solvers.NESTA) else 1e-5 if noisy else tol
    return measure(l1jax.BPDN(A, b, radius * sigma * m**0.5), x, solver, tol=tol, stop="change")


def dct_table(number: int, run: Run) -> list[Row]:
    """Tables 1–4."""
    noisy, count = number > 2, run.trials(5, 50)

    def rows() -> Iterator[Row]:
        for (theta, n, ratio, method), printed in PRINTED[number].items():
            if run.size == "full" or n == 8192:
                shape = run.shape(n // ratio, n, round(DENSITY[ratio] * n))
                one = functools.partial(trial, trials.partial_dct, shape, theta, noisy, method)
                mean = average([one(seed) for seed in range(count)])
                yield _row(theta, shape, method, mean, printed)

    title = f"partial DCT, {'with' if noisy else 'no'} noise, mean of {count} trials"
    return run.table(title, rows())


def smaller_epsilon(run: Run) -> list[Row]:
    """Not in the paper: a diagnosis of why Tables 3 and 4 differ from ours.

    Their Algorithm 3 and DADM rows look like solves with a smaller epsilon than the text gives.
    The factor 0.8 was read off Table 3's ℓ1 errors; the steps and Table 4 then test it.
    """
    count = run.trials(5, 50)

    def rows() -> Iterator[Row]:
        for (theta, n, ratio, method), printed in (PRINTED[3] | PRINTED[4]).items():
            if n == 8192 and method != "NESTA":
                shape = run.shape(n // ratio, n, round(DENSITY[ratio] * n))
                one = functools.partial(trial, trials.partial_dct, shape, theta, True, method)
                mean = average([one(seed, radius=0.8) for seed in range(count)])
                yield _row(theta, shape, method, mean, printed)

    return run.table(f"Tables 3 and 4 with epsilon = 0.8·σ√m, mean of {count} trials", rows())


def gaussian_table(number: int, run: Run) -> list[Row]:
    """Tables 5 and 6. A matrix serves several trials, whose products then run as one."""
    noisy, count = number == 6, run.trials(1, 50)
    signals = math.gcd(count, 10)
    matrices = count // signals
    thetas = np.repeat(list(SIGMA), signals)
    sigmas = np.array([SIGMA[theta] * noisy for theta in thetas])

    def rows() -> Iterator[Row]:
        for ratio, density in DENSITY.items():
            shape = run.shape(4096 // ratio, 4096, round(density * 4096))
            batches = []
            for seed in range(matrices):
                problem, x = _draw_batch(*shape, seed, thetas, sigmas)
                tol = 1e-5 if noisy else 1e-14
                batches.append(measure(problem, x, solvers.Proximity(), tol=tol, stop="change"))
            means = average(batches)
            for theta in SIGMA:
                mean = {k: v[thetas == theta].mean() if v.ndim else v for k, v in means.items()}
                printed = PRINTED[number][theta, 4096, ratio, "Algorithm 3"]
                yield _row(theta, shape, "Algorithm 3", mean, printed)

    title = f"Gaussian, {'with' if noisy else 'no'} noise, mean of {count} trials"
    return run.table(f"{title}, {signals} to a matrix", rows())


@functools.partial(jax.jit, static_argnums=(0, 1))
def _draw_batch(
    m: int, n: int, k: int, seed: int, thetas: Array, sigmas: Array
) -> tuple[l1jax.Problem, Array]:
    matrix_key, signal_key, noise_key = jax.random.split(jax.random.key(seed), 3)
    A, keys = trials.gaussian(matrix_key, m, n), jax.random.split(signal_key, thetas.size)
    x = jax.vmap(lambda key, theta: trials.sparse_signal(key, n, k, theta=theta))(keys, thetas)
    b = trials.add_white_noise(noise_key, (A @ x.T).T, sigmas[:, None])
    return l1jax.BPDN(A, b, sigmas * m**0.5), x


def _row(theta: int, shape: tuple[int, ...], method: str, mean: Row, printed: Any) -> Row:
    pairs = zip(COLUMNS.items(), printed, strict=True)
    cells = {label: Beside(mean[key], value) for (key, label), value in pairs}
    return {"θ": theta, "m": shape[0], "n": shape[1], "method": method, **cells}


EXPERIMENTS = {
    f"chen-table-{number}": functools.partial(dct_table if number < 5 else gaussian_table, number)
    for number in PRINTED
} | {"chen-smaller-epsilon-table": smaller_epsilon}
