"""A noisy sweep whose solver holds weights: `python -m tests.trials.noisy_sweep PATH` saves one."""

import sys

import jax
import numpy as np

import l1jax
from l1jax import trials
from tests.learned import own

SCALES = np.random.default_rng(0).uniform(500, 1000, 8).astype(np.float32)


def identity(key, m, n):
    return np.eye(m, n)


def run(count, scales=SCALES, **options):
    """It takes x to b, less a little shrinkage."""
    solver = own.WithDict({"step": 1e-3, "scales": scales})
    options |= {"ensemble": identity, "problem": l1jax.Lasso, "solver": solver, "max_steps": 30}
    grid = {"n": 8, "m": 8, "k": 4, "snr": [20, 30], "lam": 0.01}
    return trials.sweep(grid, count, key=jax.random.key(7), progress=False, **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run(5, checkpoint=sys.argv[1])
