"""Weights of 0 and infinity, which make a lasso least squares on a support."""

import numpy as np
import pytest

import l1jax
from l1jax.solvers.refit import Refit
from tests.crosses import usually
from tests.reference import draw

ANGLES = np.deg2rad(np.linspace(-90, 90, 1801))
STEERING = np.exp(1j * np.pi * np.outer(np.arange(16), np.sin(ANGLES)))


@pytest.mark.parametrize("dtype", usually([np.complex64, np.complex128], np.complex64))
def test_joint_signals_are_refitted_on_neighbouring_columns(dtype, rng):
    for support in ([600, 601, 900, 901, 1200, 1201], [100, 101, 950, 951, 1700, 1701]):
        columns = STEERING[:, support].astype(dtype)
        B = (draw(rng, (4, 3)) @ columns[:, ::2].T + 0.1 * draw(rng, (4, 16))).astype(dtype)
        weights = np.where(np.isin(np.arange(1801), support), 0, np.inf)
        problem = l1jax.Lasso(STEERING.astype(dtype), B, 1.0, weights=weights, joint=True)
        solution = l1jax.solve(problem, max_steps=1000)
        expected = np.linalg.lstsq(columns.astype(complex), B.T)[0].T
        assert solution.converged
        assert np.count_nonzero(solution.x) == expected.size
        assert np.linalg.norm(solution.x[:, support] - expected) < 1e-3 * np.linalg.norm(expected)


def test_other_weights_are_left_to_the_next_solver():
    problem = l1jax.Lasso(np.eye(3), [3.0, 2, 1], 1.0, weights=[0, 1, np.inf])
    state = Refit().step(problem, Refit().init(problem, np.array([1.0, 1, 0])))
    assert state.halt == l1jax.Status.STALLED
    np.testing.assert_array_equal(state.x, [1, 1, 0])
