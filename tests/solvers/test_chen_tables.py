"""Algorithm 3 at n = 8192 against Tables 1–4 of Chen et al. (2015)."""

import jax
import numpy as np
import pytest

import l1jax
from l1jax import trials
from tests.crosses import usually

N, TRIALS = 8192, 8
SIZES = {4: 164, 8: 82}
STEPS = {4: {1: 387, 3: 394, 5: 397}, 8: {1: 776, 3: 758, 5: 727}}
ERRORS = {4: {1: 6.06e-2, 3: 1.90e-2, 5: 1.13e-3}, 8: {1: 1.02e-1, 3: 2.97e-2, 5: 1.94e-3}}
SIGMA = {1: 0.05, 3: 1.0, 5: 5.0}


@jax.jit(static_argnums=1)
def trial(seed, ratio, theta, sigma, tol):
    keys = jax.random.split(jax.random.key(seed), 3)
    A = trials.partial_dct(keys[0], N // ratio, N)
    x = trials.sparse_signal(keys[1], N, SIZES[ratio], theta=theta)
    b = trials.add_white_noise(keys[2], A @ x, sigma)
    problem = l1jax.BPDN(A, b, sigma * (N // ratio) ** 0.5)
    solution = l1jax.solve(problem, l1jax.solvers.Proximity(), tol=tol, stop="change")
    return solution.steps, trials.relative_error(solution.x, x)


@pytest.mark.parametrize("theta", usually([1, 3, 5], 3))
@pytest.mark.parametrize("ratio", usually([4, 8], 4))
def test_tables(ratio, theta):
    steps, errors = np.transpose([trial(s, ratio, theta, 0.0, 1e-15) for s in range(TRIALS)])
    assert steps.mean() == pytest.approx(STEPS[ratio][theta], rel=0.1)
    assert errors.mean() < 1e-13  # the tables print means
    _, errors = np.transpose([trial(s, ratio, theta, SIGMA[theta], 1e-5) for s in range(TRIALS)])
    assert errors.mean() == pytest.approx(ERRORS[ratio][theta], rel=0.25)
