"""The networks against ISTA and FISTA, on fresh data of the standard problem.

A is 250×500 with unit Gaussian columns, and a tenth of x is standard normal. Everything is in
single precision, has 16 layers, and is trained with `train`'s defaults on batches of 64.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import l1jax
from benchmarks.timing import print_table
from l1jax import learned, trials
from l1jax.solvers import FISTA, ISTA, DualADM, Proximity

LAYERS = 16
DENSITY = 0.1
LAMS = np.geomspace(0.025, 0.4, 5, dtype=np.float32)


def sampler(A, snr):
    @jax.jit(static_argnames="batch")
    def sample(key, batch=64):
        signal_key, noise_key = jax.random.split(key)
        x = trials.bernoulli_signal(signal_key, (batch, A.shape[1]), DENSITY, dtype=A.dtype)
        b = jax.vmap(lambda row: A @ row)(x)
        return b if snr is None else trials.add_white_noise(noise_key, b, snr=snr), x

    return sample


def rows(A, snr, test_size, keys, **options):
    sample = sampler(A, snr)
    b, x = sample(keys[0], batch=test_size)
    for solver in (ISTA(), FISTA()):
        nets = (learned.Unrolled(l1jax.Lasso(A, b[0], lam), solver, LAYERS) for lam in LAMS)
        errors = [trials.nmse_db(net(b), x) for net in nets]
        label = f"{type(solver).__name__}, best lam ({LAMS[np.argmin(errors)]:.2g})"
        yield label, 0, f"{min(errors):.1f}", "", ""

    networks = {
        kind.__name__: kind(A, LAYERS)
        for kind in (learned.LISTA, learned.LISTACPSS, learned.ALISTA, learned.LAMP)
    }
    networks["ALISTA, adaptive=False"] = learned.ALISTA(A, LAYERS, adaptive=False)
    problem = l1jax.BasisPursuit(A, b[0])
    for solver in (Proximity(), DualADM()):
        networks[f"Unrolled {type(solver).__name__}"] = learned.Unrolled(problem, solver, LAYERS)
    for label, untrained in networks.items():
        start = time.perf_counter()
        net, _ = learned.train(untrained, sample, key=keys[1], **options)
        seconds = time.perf_counter() - start
        errors = (f"{trials.nmse_db(network(b), x):.1f}" for network in (untrained, net))
        yield label, sum(p.size for p in net.parameters.values()), *errors, f"{seconds:.0f}"


def main(quick=False, seed=0):
    m, n, test_size, options = (20, 40, 100, {"steps": 5}) if quick else (250, 500, 5000, {})
    matrix_key, *keys = jax.random.split(jax.random.key(seed), 3)
    A = trials.gaussian(matrix_key, m, n, unit_columns=True, dtype=jnp.float32)
    for snr in (None, 40):
        noise = "no noise" if snr is None else f"{snr} dB of signal to noise"
        print_table(
            f"NMSE in dB after {LAYERS} layers, {m}×{n}, {noise}, {test_size} test signals",
            ("method", "parameters", "untrained", "trained", "seconds to train"),
            rows(A, snr, test_size, keys, **options),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny size")
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
