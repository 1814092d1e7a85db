"""Auto's parts, one at a time."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import cg
from sklearn.linear_model import Lasso

import l1jax
from l1jax.problems.fidelity import Ball
from l1jax.solvers.interior_point.cones import Cones, Scaling
from l1jax.solvers.proximal_cg.continuation import next_threshold
from l1jax.solvers.subspace import Move, extrapolate
from l1jax.solvers.working_set import ladder
from tests.reference import draw, sparse


def test_extrapolated_gradient_steps_are_conjugate_gradients(rng):
    A, b = draw(rng, (60, 10)) / 60**0.5, draw(rng, 60)
    x, move = np.zeros(10), Move(np.zeros(10), np.zeros(60))
    for _ in range(4):
        dx = 0.9 * (b - A @ x) @ A
        move = extrapolate(Move(dx, -A @ dx), move, 1.0, 0.9)
        x = x + move.x
    np.testing.assert_allclose(x, cg(A.T @ A, b @ A, maxiter=4)[0], atol=1e-12)


def test_the_threshold_is_steered_towards_the_constraint():
    def steer(fidelity, residual, correlation=0.0, noise=0.0):
        return next_threshold(
            fidelity, *map(jnp.array, (1.0, correlation, noise, residual, 2.0, 0.01))
        )

    ball = Ball(jnp.array(3.0), None)
    assert steer(ball, 4.0) < steer(ball, 3.0) == 1 < steer(ball, 2.0)
    assert steer(Ball(None, jnp.array(0.01)), 4.0) == 0.01
    assert steer(Ball(None, jnp.array(0.01)), 4.0, correlation=1.0) == 0.3
    assert steer(Ball(None, jnp.array(0.01)), 4.0, correlation=1.0, noise=0.4) == 0.5


@pytest.mark.parametrize("share", [0.1, 0.002])
def test_working_sets_find_the_lasso_solution(share, rng):
    A = draw(rng, (260, 2048))
    b = A @ sparse(rng, 2048, 15) + 0.3 * draw(rng, 260)
    problem = l1jax.Lasso(A, b, share * np.abs(b @ A).max())
    solution = l1jax.solve(problem, tol=1e-9)
    expected = Lasso(float(problem.lam) / 260, fit_intercept=False, tol=1e-12, max_iter=10**5)
    np.testing.assert_allclose(solution.x, expected.fit(A, b).coef_, atol=1e-6)
    if share == 0.1:
        assert solution.products < solution.steps
    else:  # the support outgrows the first set
        assert np.count_nonzero(solution.x) > ladder.sizes(problem, True)[0]


def test_working_sets_recover_exactly(rng):
    A, x = draw(rng, (260, 2048)), sparse(rng, 2048, 15)
    solution = l1jax.solve(l1jax.BasisPursuit(A, A @ x))
    np.testing.assert_allclose(solution.x, x, atol=1e-13)
    assert solution.products < solution.steps


@pytest.mark.parametrize("tail", [0, 2, 5])
def test_nesterov_todd_scaling(tail, rng):
    u, s = (Cones(4 + rng.random(3), jnp.array(rng.uniform(-1, 1, (tail, 3)))) for _ in range(2))
    W = Scaling.between(u, s)
    for found, expected in ((W.undo(u), W.apply(s)), (W.point.times(W.divide(u)), u)):
        np.testing.assert_allclose(found.head, expected.head)
        np.testing.assert_allclose(found.tail, expected.tail)
    edge = W.point + u * (-1 / W.overshoot(u * -1.0))
    np.testing.assert_allclose(edge.head, np.linalg.norm(edge.tail, axis=0), atol=1e-12)
