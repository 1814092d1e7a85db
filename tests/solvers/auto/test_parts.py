"""Auto's parts, one at a time."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import cg
from sklearn.linear_model import Lasso

import l1jax
from l1jax.problems.fidelity import Ball
from l1jax.solvers.auto import halpern
from l1jax.solvers.auto.descent import descend
from l1jax.solvers.auto.point import Job, Point
from l1jax.solvers.auto.sets import ladder
from l1jax.solvers.auto.steering import next_threshold
from l1jax.solvers.auto.subspace import Move, extrapolate
from l1jax.solvers.interior_point.cones import Cones, Scaling
from tests.reference import certificate, draw, optimum, random_problem, sparse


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


def descent_alone(problem):
    start = Point.of(problem, jnp.zeros(problem.A.shape[1]), problem.fidelity.gradient(problem.b))
    return descend(problem, Job(start, *map(jnp.int32, (0, 0, -1)), jnp.float64(1e-9), 1000))


def test_the_descent_proves_an_easy_problem_and_abandons_a_hard_one(rng):
    easy, hard = (random_problem(rng, "BasisPursuit", m=60, n=200, k=k) for k in (5, 50))
    job = descent_alone(easy)
    assert job.halt == l1jax.Status.CONVERGED
    assert max(certificate(easy, job.point.x, job.point.y)) < 1e-9
    job = descent_alone(hard)
    assert job.halt != l1jax.Status.CONVERGED
    assert job.steps < 200


@pytest.mark.parametrize("model", ["BasisPursuit", "L1L1"])
def test_halpern_iteration_converges_from_zero(model, rng):
    problem = random_problem(rng, model, k=12)
    state, _ = halpern.start(problem, jnp.zeros(48), jnp.zeros(20))
    x = halpern.answer(problem, halpern.run(problem, state, 20_000))[0]
    assert problem.objective(x) == pytest.approx(optimum(problem), rel=1e-7)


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
        assert np.count_nonzero(solution.x) > ladder.sizes(problem)[0]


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
