"""The networks beside ISTA, FISTA and the support oracle, and ALISTA's memory on a large transform.

A is 250×500, and a tenth of x is standard normal. Everything is in single precision, has 16 layers,
and is trained with `train`'s defaults on batches of 64.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import l1jax
from benchmarks.timing import can_start_processes, peak_mebibytes, print_table
from l1jax import learned, trials
from l1jax.solvers import FISTA, ISTA, DualADM, Proximity

LAYERS = 16
DENSITY = 0.1
LAMS = np.geomspace(0.025, 0.4, 5, dtype=np.float32)
# Each column's condition number, if A is not Gaussian, and its signal-to-noise ratio in dB.
COLUMNS = {"no noise": (None, None), "40 dB": (None, 40), "40 dB, condition 30": (30, 40)}


def sampler(A, snr, density=DENSITY):
    @jax.jit(static_argnames="batch")
    def sample(key, batch=64):
        signal_key, noise_key = jax.random.split(key)
        x = trials.bernoulli_signal(signal_key, (batch, A.shape[1]), density, dtype=A.dtype)
        b = jax.vmap(lambda row: A @ row)(x)
        return b if snr is None else trials.add_white_noise(noise_key, b, snr=snr), x

    return sample


def matrix(key, m, n, condition):
    """Unit Gaussian columns; or their singular vectors, with values that fall geometrically."""
    A = trials.gaussian(key, m, n, unit_columns=True, dtype=jnp.float32)
    if condition is None:
        return A
    left, _, right = np.linalg.svd(A.to_dense(), full_matrices=False)
    values = np.geomspace(1, 1 / condition, m, dtype=np.float32)
    return l1jax.operators.Dense(left * values * (n**0.5 / np.linalg.norm(values)) @ right)


def oracle(A, b, x):
    """Least squares on the true support."""
    A, estimates = np.asarray(A.to_dense(), float), np.zeros(x.shape)
    for estimate, data, support in zip(estimates, np.asarray(b), np.asarray(x != 0), strict=True):
        estimate[support] = np.linalg.solve(A[:, support].T @ A[:, support], data @ A[:, support])
    return estimates


def errors(shape, condition, snr, seed, test_size, options):
    """Each method's number of parameters, and its NMSE."""
    matrix_key, test_key, key = jax.random.split(jax.random.key(seed), 3)
    A = matrix(matrix_key, *shape, condition)
    sample = sampler(A, snr)
    b, x = sample(test_key, batch=test_size)
    yield "least squares on the true support", 0, trials.nmse_db(oracle(A, b, x), x)
    for solver in (ISTA(), FISTA()):
        nets = (learned.Unrolled(l1jax.Lasso(A, b[0], lam), solver, LAYERS) for lam in LAMS)
        yield f"{type(solver).__name__}, best lam", 0, min(trials.nmse_db(n(b), x) for n in nets)

    kinds = learned.LISTA, learned.LISTACPSS, learned.ALISTA, learned.LAMP, learned.LVAMP
    networks = {kind.__name__: kind(A, LAYERS) for kind in kinds}
    networks["ALISTA, adaptive=False"] = learned.ALISTA(A, LAYERS, adaptive=False)
    problem = l1jax.BasisPursuit(A, b[0])
    for solver in (Proximity(), DualADM()):
        networks[f"Unrolled {type(solver).__name__}"] = learned.Unrolled(problem, solver, LAYERS)
    for label, untrained in networks.items():
        net, _ = learned.train(untrained, sample, key=key, **options)
        yield label, sum(p.size for p in net.parameters.values()), trials.nmse_db(net(b), x)


def accuracy(shape, seeds, test_size, options):
    table = {}
    for column, setting in COLUMNS.items():
        for seed in range(seeds):
            for *method, error in errors(shape, *setting, seed, test_size, options):
                table.setdefault(tuple(method), {}).setdefault(column, []).append(float(error))
    print_table(
        f"NMSE in dB after {LAYERS} layers, on {test_size} signals: mean ± half the range of "
        f"{seeds} seeds",
        ("method", "parameters", *COLUMNS),
        (
            (*method, *(f"{np.mean(v):.1f} ± {np.ptp(v) / 2:.1f}" for v in found.values()))
            for method, found in table.items()
        ),
    )


def on_a_transform(n, batch, steps):
    """ALISTA's errors, seconds and peak memory, in a process that does nothing else."""
    A = l1jax.operators.PartialDCT(n, np.random.default_rng(0).permutation(n)[: n // 2])
    sample, start = sampler(A, None), time.perf_counter()
    _, log = learned.train(
        learned.ALISTA(A), lambda key: sample(key, batch), key=jax.random.key(0), steps=steps
    )
    figures = log.validation[0], log.validation.min(), time.perf_counter() - start, peak_mebibytes()
    return n, batch, steps, *(f"{value:.0f}" for value in figures)


def main(quick=False, seeds=3):
    if quick:
        accuracy((20, 40), 1, 100, {"steps": 5})
    else:
        accuracy((250, 500), seeds, 5000, {})
    if can_start_processes("ALISTA on a partial DCT"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            row = process.submit(on_a_transform, 256 if quick else 65536, 4, 40).result()
        header = "n", "batch", "steps", "untrained, dB", "trained, dB", "seconds", "peak MiB"
        print_table("ALISTA on a partial DCT", header, [row])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size")
    parser.add_argument("--seeds", type=int, default=3)
    main(**vars(parser.parse_args()))
