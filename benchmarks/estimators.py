"""Message passing and the greedy methods: accuracy, thresholds, state evolution and speed.

Everything is in single precision, with defaults.
"""

import argparse
import functools
import warnings

import jax
import numpy as np
import scipy.special

import l1jax
from benchmarks.learned import LAYERS, matrix, oracle, sampler
from benchmarks.timing import print_table, race
from l1jax import learned, trials
from l1jax.solvers import AMP, HTP, NIHT, OMP, VAMP, CoSaMP

M, NONZEROS = 250, 50
COLUMNS = [(n, snr) for snr in (40, 20) for n in (500, 1000, 2000)]
sweep = functools.partial(trials.sweep, key=jax.random.key(0), progress=False)


def _iterate(problem, state):
    return state.x


def _nothing(problem, state):
    return None


def _errors(n, snr, train):
    matrix_key, test_key, key = jax.random.split(jax.random.key(0), 3)
    A = matrix(matrix_key, M, n, None)
    sample = sampler(A, snr, NONZEROS / n)
    b, x = sample(test_key, batch=2000)
    problem = l1jax.BasisPursuit(A, b)
    yield "least squares on the true support", oracle(A, b, x), x
    for solver in (VAMP(), AMP()):
        yield f"{solver}, to the end", l1jax.solve_batch(problem, solver).x, x
        unrolled = l1jax.unroll(problem, solver, LAYERS, record=_nothing)
        yield f"{solver}, {LAYERS} steps", unrolled.x, x
    yield "HTP, told each sparsity", l1jax.solve_batch(problem, HTP(np.sum(x != 0, 1))).x, x
    if train:
        yield "LVAMP", learned.train(learned.LVAMP(A, LAYERS), sample, key=key)[0](b), x


def accuracy(train=True):
    table = {}
    for n, snr in COLUMNS:
        for label, found, x in _errors(n, snr, train):
            table.setdefault(label, []).append(f"{trials.nmse_db(found, x):.1f}")
        theory = trials.state_evolution(VAMP(), delta=M / n, density=NONZEROS / n, snr=snr)
        table.setdefault("VAMP's state evolution", []).append(f"{theory[-1]:.1f}")
    print_table(
        f"NMSE in dB on 2,000 signals, with m = {M} and {NONZEROS} nonzeros on average",
        ["method", *(f"n = {n}, {snr} dB" for n, snr in COLUMNS)],
        ([label, *row] for label, row in table.items()),
    )


def recovery():
    points = [(0.1, 0.26), (0.2, 0.40), (0.3, 0.53)]
    grid = [{"n": 1000, "density": density, "delta": delta} for density, delta in points]
    found = sweep(grid, 400, signal=trials.bernoulli_signal, solver=VAMP())
    rows = ([*point, f"{rate:.1%}"] for point, rate in zip(points, found.rate, strict=True))
    print_table("VAMP without noise, 400 trials at n = 1000", ["density", "m/n", "recovered"], rows)


def evolution(n=4000, steps=24):
    rows = []
    for delta, density, snr in [(0.5, 0.1, 40), (0.25, 0.05, 40), (0.5, 0.1, 20), (0.5, 0.2, 30)]:
        A = matrix(jax.random.key(0), round(delta * n), n, None)
        b, x = sampler(A, snr, density)(jax.random.key(1), batch=100)
        rows.append([delta, density, snr])
        for solver in (AMP(), VAMP()):
            found = l1jax.unroll(l1jax.BasisPursuit(A, b), solver, steps, record=_iterate).history
            errors = np.sum((found - x[:, None]) ** 2, -1)
            energies = np.sum(x**2, -1, keepdims=True)
            measures = errors.sum(0) / energies.sum(), np.median(errors / energies, 0)
            theory = trials.state_evolution(
                solver, delta=delta, density=density, snr=snr, steps=steps
            )
            rows[-1] += [f"{np.abs(10 * np.log10(v) - theory).max():.2f}" for v in measures]
    title = f"State evolution's worst miss in dB, over {steps} steps of 100 trials at n = {n}"
    print_table(title, ["m/n", "density", "SNR", "AMP", "its median", "VAMP", "its median"], rows)


def _told(method):
    return lambda problem, k: l1jax.solve(problem, method(k))


def transitions(n=400):
    methods = {method.__name__: _told(method) for method in (NIHT, HTP, CoSaMP)}
    methods |= {"OMP": OMP(), "AMP": AMP(), "VAMP": VAMP(), "basis pursuit": trials.recovers}
    grid = {"n": n, "m": [n // 4, n // 2], "rho": np.arange(0.16, 0.77, 0.04)}
    rows = (
        [name, *(f"{rho:.2f}" for rho in result.transition("rho").midpoint)]
        for name, result in sweep(grid, 40, solver=methods).items()
    )
    title = f"The k/m at which half are recovered, from 40 trials at each of 16, at n = {n}"
    print_table(title, ["method", "m/n = 0.25", "m/n = 0.5"], rows)


def numpy_vamp(A, b, steps):
    """`VAMP()`'s steps on rows of b."""
    (m, n), one = A.shape, np.ones((len(b), 1), A.dtype)
    left, s, right = np.linalg.svd(A, full_matrices=False)
    mean = functools.partial(np.mean, axis=-1, keepdims=True)
    gain, size = np.sqrt(mean(s**2)), np.sqrt(mean(b**2))
    s, c, r = s / gain, b @ left / size, np.zeros((len(b), n), A.dtype)
    tau, noise, density = one, 1e-3 * one, 0.35 * m / n * one
    variance = 1 / density

    def posterior(squares, t, density, variance):
        share = variance / (variance + t)
        evidence = squares * (share / t)
        odds = np.log(density / (1 - density)) - np.log1p(variance / t) / 2
        return share, evidence, scipy.special.expit(odds + evidence / 2)

    for _ in range(steps):
        misfit = c - s * (r @ right.T)
        weights = 1 / (s**2 * tau + noise)
        surprise = (weights * misfit) ** 2
        tau = tau * mean(s**2 * surprise) / mean(s**2 * weights)
        noise = noise * mean(surprise) / mean(weights) / (1 + (2 / m) ** 0.5)
        gains = s * tau / (s**2 * tau + noise)
        kept = m / n * mean(s * gains)
        q, t = r + (gains * misfit / kept) @ right, tau * (1 / kept - 1)
        share, evidence, chance = posterior(squares := q * q, t, density, variance)
        density = mean(chance)
        variance = share * t * mean(chance * (evidence + 1)) / density
        share, evidence, chance = posterior(squares, t, density, variance)
        x, a = share * chance * q, share * mean(chance * (1 + (1 - chance) * evidence))
        new = t * a / (1 - a)
        held = 0.2 * np.minimum(new / tau, 1)
        r = held * r + (x - a * q) * ((1 - held) / (1 - a))
        tau = new + held**2 * np.maximum(tau - new, 0)
    return x * (size / gain)


def speed():
    A = matrix(jax.random.key(0), M, 500, None)
    b, x = map(np.asarray, sampler(A, 40)(jax.random.key(1), batch=1000))
    A = np.asarray(A.matrix)
    calls = {
        "NumPy": lambda: numpy_vamp(A, b, LAYERS),
        "unroll": lambda: l1jax.unroll(l1jax.BasisPursuit(A, b), VAMP(), LAYERS, record=_nothing).x,
        "solve_batch, no early stop": lambda: (
            l1jax.solve_batch(l1jax.BasisPursuit(A, b), VAMP(), tol=1e-20, max_steps=LAYERS).x
        ),
        "solve_batch": lambda: l1jax.solve_batch(l1jax.BasisPursuit(A, b), VAMP()).x,
    }
    seconds = race(calls)
    rows = (
        [k, f"{1e3 * v:.0f}", f"{seconds['NumPy'] / v:.1f}", f"{trials.nmse_db(calls[k](), x):.2f}"]
        for k, v in seconds.items()
    )
    title = f"{LAYERS} steps of VAMP on 1,000 trials with one {M}×500 matrix, its SVD included"
    print_table(title, ["method", "ms", "speed-up", "NMSE, dB"], rows)


PARTS = {part.__name__: part for part in (accuracy, recovery, evolution, transitions, speed)}


def main(parts=()):
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("ignore", l1jax.ConvergenceWarning)
        for name in parts or PARTS:
            PARTS[name]()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}")
    main(**vars(parser.parse_args()))
