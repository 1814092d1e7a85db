import numpy as np
import pytest

import l1jax
from l1jax.solvers import DualADM, PrimalADM, ProjectionADMM, Proximity
from tests.crosses import models_and_options
from tests.reference import assert_optimal, iterate, optimum, random_problem


@pytest.mark.parametrize(
    ("model", "option"), models_and_options("plain", "weights", "complex", "nonneg", "real")
)
def test_every_model_and_option_agrees_with_clarabel(model, option, rng):
    for orthonormal in (True, False):
        problem = random_problem(rng, model, option, orthonormal=orthonormal)
        if option != "plain":  # the declaration only sets the norm: do not compile for it again
            problem = problem._replace(A=l1jax.operators.Dense(problem.A.matrix))
        best = optimum(problem)
        solvers = [Proximity(), PrimalADM(), DualADM()]
        for solver in solvers + [ProjectionADMM()] * (model == "BasisPursuit"):
            solution = l1jax.solve(problem, solver, max_steps=200_000)
            assert_optimal(problem, solution, objective=best)


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def arrays(problem):
    A = np.asarray(problem.A.matrix)
    return A, np.asarray(problem.b), np.zeros(A.shape[1]), np.zeros(A.shape[0])


def test_proximity_without_continuation_is_algorithm_1(rng):
    problem = random_problem(rng, "BPDN", orthonormal=True)
    A, b, u, v = arrays(problem)
    alpha, beta, epsilon, w = 8.0, 7.0, float(problem.epsilon), b
    for _ in range(25):
        u = soft(u - beta / alpha * A.T @ (A @ u + v - w), 1 / alpha)
        p = A @ u + v - b
        w = b + p * min(1, epsilon / np.linalg.norm(p))
        v = A @ u + v - w
    state = iterate(Proximity(alpha, beta, continuation=False), problem, 25)
    np.testing.assert_allclose(state.x, u, atol=1e-12)


def test_primal_adm_is_equation_2_13(rng):
    problem = random_problem(rng, "Lasso", orthonormal=True)
    A, b, x, y = arrays(problem)
    mu, beta = float(problem.lam), 2 * b.size / np.abs(b).sum()
    for _ in range(10):
        r = mu * beta / (1 + mu * beta) * (y / beta - (A @ x - b))
        x = soft(x - 0.8 * A.T @ (A @ x + r - b - y / beta), 0.8 / beta)
        y = y - 1.199 * beta * (A @ x + r - b)
    np.testing.assert_allclose(iterate(PrimalADM(), problem, 10).x, x, atol=1e-12)


@pytest.mark.parametrize("orthonormal", [True, False])
def test_dual_adm_is_equation_2_25_or_2_32(orthonormal, rng):
    problem = random_problem(rng, "Lasso", orthonormal=orthonormal)
    A, b, x, y = arrays(problem)
    mu, beta = float(problem.lam), 0.3
    for _ in range(10):
        z = np.clip(A.T @ y + x / beta, -1, 1)
        if orthonormal:
            y = beta / (mu + beta) * (A @ z - (A @ x - b) / beta)
        else:
            g = mu * y + A @ x - b + beta * A @ (A.T @ y - z)
            y = y - (g @ g) / (g @ (mu * g + beta * A @ (A.T @ g))) * g
        x = x - 1.618 * beta * (z - A.T @ y)
    solver = DualADM(beta, y_step="proximal" if orthonormal else "steepest")
    np.testing.assert_allclose(iterate(solver, problem, 10).x, x, atol=1e-11)


def test_projection_admm_is_equation_30(rng):
    problem = random_problem(rng, "BasisPursuit")
    A, b, z, _ = arrays(problem)
    q = z
    for _ in range(10):
        x = z - q + np.linalg.pinv(A) @ (b - A @ (z - q))
        z = soft(x + q, 1 / 5)
        q = q + x - z
    np.testing.assert_allclose(iterate(ProjectionADMM(5), problem, 10).x, z, atol=1e-10)


def test_projection_admm_factors_a_matrix_free_operator(rng):
    A = l1jax.operators.Convolution(rng.standard_normal(20), 48, "valid")
    problem = l1jax.BasisPursuit(A, A @ np.eye(48)[20])
    assert_optimal(problem, l1jax.solve(problem, ProjectionADMM()))


@pytest.mark.parametrize(
    "solver",
    [
        Proximity(alpha=1, beta=1),
        Proximity(alpha=-1),
        PrimalADM(gamma=1.5),
        DualADM(gamma=1.7),
        ProjectionADMM(rho=0),
    ],
    ids=repr,
)
def test_parameters_without_a_proof_are_refused(solver, rng):
    with pytest.raises(ValueError, match="needs"):
        l1jax.solve(random_problem(rng, "BasisPursuit", orthonormal=True), solver)


def test_an_unsuitable_solver_names_those_that_suit(rng):
    with pytest.raises(ValueError, match=r"cannot solve Lasso.*Auto.*DualADM"):
        l1jax.solve(random_problem(rng, "Lasso"), ProjectionADMM())
