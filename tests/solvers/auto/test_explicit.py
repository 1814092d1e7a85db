"""Auto and InteriorPoint on explicit matrices, against independent solvers."""

import numpy as np
import pytest
from sklearn.datasets import load_diabetes, load_digits

import l1jax
from l1jax.operators import Dense
from l1jax.solvers import InteriorPoint
from tests.crosses import models_and_options, usually
from tests.matrices import HARD, M, N
from tests.reference import (
    MODELS,
    assert_optimal,
    build,
    certificate,
    draw,
    highs,
    optimum,
    random_problem,
    sparse,
)


@pytest.mark.parametrize(
    ("model", "option"), models_and_options("plain", "nonneg", "weights", "complex", "real")
)
def test_every_model_and_option_agrees_with_clarabel(model, option, rng):
    for orthonormal in (True, False):
        for k in (3, 14):  # the first stage solves the first, and the fallback the second
            problem = random_problem(rng, model, option, k=k, orthonormal=orthonormal)
            plain = problem._replace(A=Dense(problem.A.matrix))
            best = optimum(problem)
            solution = l1jax.solve(problem if option == "plain" else plain)
            assert_optimal(problem, solution, objective=best)
            assert np.count_nonzero(solution.x) <= 2 * problem.b.size
            assert_optimal(problem, l1jax.solve(plain, InteriorPoint()), objective=best)


def whitened(A, b):
    """The same constraint with orthonormal rows, on which an LP solver can be trusted."""
    scale = np.linalg.norm(A, axis=1) + (np.abs(A).sum(1) == 0)
    U, values, Vt = np.linalg.svd(A / scale[:, None], full_matrices=False)
    rank = np.sum(values > 1e-13 * values[0])
    return Vt[:rank], (b / scale) @ U[:, :rank] / values[:rank]


@pytest.mark.parametrize("name", HARD)
def test_basis_pursuit_on_hard_matrices(name, rng):
    for k in (3, 12, 30):  # below, at and above the phase transition
        A = HARD[name](rng)
        b = A @ sparse(rng, N, k)
        problem = l1jax.BasisPursuit(A, b)
        best = np.abs(highs(*whitened(A, b))).sum()
        assert_optimal(problem, l1jax.solve(problem), objective=best)


@pytest.mark.parametrize("model", usually(MODELS[1:], "BPDN", "Lasso"))
def test_noisy_models_on_hard_matrices(model, rng):
    for name, make in HARD.items():
        A = make(rng)
        b = A @ sparse(rng, N, 10)
        b = b / np.linalg.norm(b) + 0.01 * draw(rng, M) / M**0.5
        problem = build(model, A, b, noise=0.015)
        solution = l1jax.solve(problem)
        if name.startswith("graded"):  # too much for Clarabel, so NumPy's certificate decides
            assert solution.converged
            assert max(certificate(problem, solution.x, solution.y)) <= 1e-6
        else:
            assert_optimal(problem, solution)


@pytest.mark.parametrize("model", usually(["BPDN", "Lasso", "L1L1"], "BPDN"))
def test_tall_real_data(model):
    A, b = load_diabetes(return_X_y=True, scaled=False)
    least = np.linalg.norm(b - A @ np.linalg.lstsq(A, b)[0])
    problem = build(model, A, b, noise=1.01 * least)
    assert_optimal(problem, l1jax.solve(problem))


def test_a_digit_in_a_dictionary_of_digits():
    images = load_digits().data
    problem = l1jax.BasisPursuit(images[1:600].T, images[0])
    best = np.abs(highs(images[1:600].T, images[0])).sum()
    assert_optimal(problem, l1jax.solve(problem), objective=best)


def test_single_precision_above_the_phase_transition(rng):
    for name in ("gaussian", "near duplicates", "positive", "rank 15"):
        A = HARD[name](rng)
        b = A @ sparse(rng, N, 25)
        problem = l1jax.BasisPursuit(A.astype(np.float32), b.astype(np.float32))
        assert_optimal(problem, l1jax.solve(problem), 1e-4, np.abs(highs(A, b)).sum())


def test_interior_point_ends_exactly_sparse_in_few_steps(rng):
    A, x = HARD["condition 1e4"](rng), sparse(rng, N, 5)
    solution = l1jax.solve(l1jax.BasisPursuit(A, A @ x), InteriorPoint(), tol=1e-9)
    np.testing.assert_array_equal(solution.x != 0, x != 0)
    np.testing.assert_allclose(solution.x, x, atol=1e-10)
    assert solution.steps < 15
