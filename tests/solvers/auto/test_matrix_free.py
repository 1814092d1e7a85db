"""Auto on operators that it may only apply."""

import jax
import numpy as np
import pytest
import scipy.sparse

import l1jax
from l1jax import trials
from l1jax.operators import Convolution, FunctionOperator, Identity, PartialDCT, PartialFFT, hstack
from tests.crosses import usually
from tests.reference import MODELS, assert_optimal, build, certificate, draw, sparse

SIGMA = {1: 0.05, 3: 1.0, 5: 5.0}


def chen(theta, dtype, n=8192):
    keys = jax.random.split(jax.random.key(theta))
    x = trials.sparse_signal(keys[0], n, round(0.02 * n), theta=theta)
    A = trials.partial_dct(keys[1], n // 4, n)
    return A, x, (A @ x).astype(dtype)


@pytest.mark.parametrize("theta", SIGMA)
def test_basis_pursuit_is_exact_in_few_products(theta):
    A, x, b = chen(theta, np.float64)
    solution = l1jax.solve(l1jax.BasisPursuit(A, b))
    assert solution.converged
    assert solution.products <= 150
    assert trials.relative_error(solution.x, x) < 1e-12
    np.testing.assert_array_equal(solution.x != 0, x != 0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("theta", SIGMA)
def test_chens_problems_converge_in_both_precisions(theta, dtype, rng):
    A, _, b = chen(theta, dtype)
    for sigma in (0, SIGMA[theta]):
        noisy = b + (sigma * draw(rng, b.size)).astype(dtype)
        solution = l1jax.solve(l1jax.BPDN(A, noisy, sigma * b.size**0.5))
        assert solution.converged
        assert solution.x.dtype == dtype
        assert solution.products <= 150


AWKWARD = {
    "low frequencies": lambda: PartialDCT(96, range(32)),
    "blur": lambda: Convolution(np.exp(-(np.arange(-4, 5) ** 2) / 2), 96, "valid"),
    "spikes and sines": lambda: hstack([Identity(48), PartialDCT(48, range(48)).H]),
}


@pytest.mark.filterwarnings("ignore::l1jax.ConvergenceWarning")
@pytest.mark.parametrize("model", usually(["BasisPursuit", "Lasso"], "BasisPursuit"))
@pytest.mark.parametrize("name", AWKWARD)
def test_where_random_matrix_assumptions_fail(name, model, rng):
    A, converged = AWKWARD[name](), 0
    for k in (2, 6, 12, 30):
        problem = build(model, A, A @ sparse(rng, 96, k))
        solution = l1jax.solve(problem)
        converged += bool(solution.converged)
        if solution.converged:
            assert_optimal(problem, solution)
        else:
            assert solution.status == l1jax.Status.MAX_STEPS
            assert max(certificate(problem, solution.x, solution.y)) > 1e-6
    assert converged >= 2


@pytest.mark.parametrize("model", usually(MODELS, "BPDN", "L1L1"))
def test_every_model_with_complex_data_and_weights(model, rng):
    A = PartialFFT(64, rng.permutation(64)[:24])
    for k in (3, 20):
        b = A @ sparse(rng, 64, k, True)
        weights = np.append([0, np.inf], rng.uniform(0.5, 2, 62))
        problem = build(model, A, b, weights=weights)
        assert_optimal(problem, l1jax.solve(problem))


def test_impulsive_noise_is_removed_exactly(rng):
    A, x = PartialDCT(1024, rng.permutation(1024)[:400]), np.abs(sparse(rng, 1024, 20))
    solution = l1jax.solve(l1jax.L1L1(A, A @ x + sparse(rng, 400, 20), 0.6, nonneg=True))
    np.testing.assert_allclose(solution.x, x, atol=1e-12)
    assert solution.products < 200


def test_an_operator_that_declares_nothing(rng):
    matrix = draw(rng, (30, 80))
    problem = l1jax.BasisPursuit(FunctionOperator(lambda x: matrix @ x, (30, 80)), draw(rng, 30))
    assert_optimal(problem, l1jax.solve(problem, max_steps=100_000))


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimised")
def test_a_large_sparse_matrix_is_equilibrated(rng):
    matrix = scipy.sparse.random_array(
        (1500, 3000), density=0.004, rng=rng, data_sampler=rng.standard_normal
    )
    rows, columns = 10 ** rng.uniform(-4, 4, (1500, 1)), 10 ** rng.uniform(-2, 2, 3000)
    b = matrix @ sparse(rng, 3000, 900)  # too dense for the first stage
    problem = l1jax.BasisPursuit(rows * matrix * columns, rows[:, 0] * b, weights=columns)
    solution, clean = (
        l1jax.solve(p, tol=1e-4)
        for p in (problem, l1jax.BasisPursuit(matrix, b, weights=0 * columns + 1))
    )
    assert problem.objective(solution.x) == pytest.approx(np.abs(clean.x).sum(), rel=1e-3)
