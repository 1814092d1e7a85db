"""A sweep that keeps its trials: `python -m tests.trials.kept_sweep PATH` saves five of them."""

import sys

import jax
import jax.numpy as jnp

import l1jax
from l1jax import trials

KEY, GRID = jax.random.key(7), {"n": 24, "m": 12, "k": [2, 4], "snr": [10, 30]}
SOLVERS = {
    "oracle": lambda problem, truth: l1jax.debias(problem, truth),
    "threshold": lambda problem, A, b: problem.penalty.prox(A.H @ b / 12, problem.lam),
}
STATISTICS = {
    "fit": lambda x, A, b, sigma: jnp.linalg.norm(A @ x - b) / sigma,
    "extra": lambda x, k: jnp.count_nonzero(x) - k,
}


def scaled_lasso(A, b, sigma):
    return l1jax.Lasso(A, b, 2 * sigma)


def run(count, **options):
    usual = {"problem": scaled_lasso, "solver": SOLVERS, "statistics": STATISTICS}
    options = usual | {"keep_trials": True} | options
    return trials.sweep(GRID, count, key=KEY, progress=False, **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run(5, checkpoint=sys.argv[1])
