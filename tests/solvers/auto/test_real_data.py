"""Tables, dictionaries and blurs, with defaults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso

import l1jax
from benchmarks import data
from benchmarks.peers import signals
from benchmarks.peers.cases import lasso_gap
from l1jax.operators import Convolution, Diagonal, FunctionOperator
from l1jax.operators.entries import gram_line
from l1jax.solvers.proximal_cg import WhitenedCG
from tests.crosses import usually
from tests.reference import certificate, draw, optimum, sparse
from tests.solvers.auto.endings import solve_noting_stages


@pytest.mark.exhaustive
def test_a_one_hot_table_with_an_intercept_and_raw_years(rng):
    levels, years = (2000, 200, 12), rng.integers(1990, 2020, (3000, 1))
    codes = [scipy.sparse.eye_array(k, format="csr")[rng.integers(0, k, 3000)] for k in levels]
    A = scipy.sparse.hstack([np.ones((3000, 1)), years, *codes], "csc")
    b = A @ np.append([-80, 0.05], sparse(rng, 2212, 100)) + 0.1 * draw(rng, 3000)
    problem = l1jax.Lasso(A, b, 0.5, weights=np.arange(2214) > 0)
    solution = l1jax.solve(problem)
    fit = Lasso(0.5 / 3000, tol=1e-10, max_iter=10**5).fit(A[:, 1:].toarray(), b)
    assert solution.converged
    best = float(problem.objective(np.append(fit.intercept_, fit.coef_)))
    assert problem.objective(solution.x) == pytest.approx(best, rel=1e-6)


def test_a_table_of_correlated_features():
    A, b = data.polynomial("breast_cancer", 3)
    lam = 0.05 * np.abs(b @ A).max()
    assert lasso_gap(A, b, lam)(np.asarray(l1jax.solve(l1jax.Lasso(A, b, lam)).x)) <= 1e-6


def test_nearly_parallel_columns_in_single_precision_need_no_interior_point():
    A, b = data.patch_dictionary(seed=3)
    with jax.enable_x64(False):
        problem = l1jax.Lasso(A, b, 0.01 * np.abs(b @ A).max())
        solution, route = solve_noting_stages(problem)
    assert route == "WorkingSet, WorkingSet"
    assert solution.converged
    assert solution.x.dtype == np.float32
    assert max(certificate(problem, solution.x, solution.y)) <= 1e-4


@pytest.mark.parametrize(
    ("model", "scalar", "options"),
    [
        (l1jax.Lasso, np.geomspace(0.01, 2, 70), {}),
        (l1jax.BPDN, 0.3, {"nonneg": True, "weights": np.linspace(0.5, 2, 64)}),
    ],
    ids=["lasso", "BPDN"],
)
def test_many_patches_on_one_dictionary(model, scalar, options):
    A, B = data.patches(4, 64, 0, centred=True).T, data.patches(4, 70, 1, centred=True)
    A[:, 1] = A[:, 0]
    B = np.abs(B @ A) @ A.T / 20 if options else B
    found = l1jax.solve_batch(model(A, B, scalar, **options))
    for trial, own in enumerate(np.broadcast_to(scalar, 70)):
        problem = model(A, B[trial], own, **options)
        assert max(certificate(problem, found.x[trial], found.y[trial])) <= 1e-9
    assert problem.objective(found.x[-1]) == pytest.approx(optimum(problem), rel=1e-6, abs=1e-8)


def test_one_trial_may_have_a_free_column(rng):
    A, B = draw(rng, (12, 24)), draw(rng, (3, 12))
    weights = np.ones((3, 24))
    weights[1, 0] = 0
    found = l1jax.solve_batch(l1jax.Lasso(A, B, 0.5, weights=weights))
    problem = l1jax.Lasso(A, B[1], 0.5, weights=weights[1])
    assert problem.objective(found.x[1]) == pytest.approx(optimum(problem), rel=1e-6)


def assert_proven(signal, epsilon, b, solution):
    """By NumPy's own products."""
    x, y = np.asarray(solution.x), np.asarray(solution.y)
    g = signal.adjoint(y)
    assert solution.converged
    assert np.linalg.norm(signal.forward(x) - b) <= epsilon + 1e-6 * np.linalg.norm(b)
    bound = (b @ y - epsilon * np.linalg.norm(y)) / (g.max() if signal.nonneg else np.abs(g).max())
    assert np.abs(x).sum() == pytest.approx(bound, rel=2e-6)


@pytest.mark.parametrize("make", usually([signals.spikes, signals.stars]))
@pytest.mark.usefixtures("optimised")
def test_constrained_deconvolution(make, rng):
    signal = make()
    A, options = signal.operator(), {"nonneg": signal.nonneg}
    solution = l1jax.solve(l1jax.BPDN(A, signal.b, signal.noise, **options))
    assert_proven(signal, signal.noise, signal.b, solution)
    x = sparse(rng, A.shape[1], 120)
    x = np.abs(x) if signal.nonneg else x
    solution = l1jax.solve(l1jax.BasisPursuit(A, signal.forward(x), **options))
    assert_proven(signal, 0, signal.forward(x), solution)
    np.testing.assert_allclose(solution.x, x, atol=1e-6)


def test_whitening_takes_a_convolution_by_fft(rng):
    A = l1jax.operators.Convolution(np.exp(-(np.arange(-30, 31) ** 2) / 8), 1024)
    x = sparse(rng, 1024, 20)
    solution = l1jax.solve(l1jax.BasisPursuit(A, A @ x), WhitenedCG())
    np.testing.assert_allclose(solution.x, x, atol=1e-6)


@pytest.mark.parametrize("unit_columns", [False, True])
@pytest.mark.exhaustive
def test_steps_under_a_running_sum(unit_columns, rng):
    scales = np.arange(1024, 0, -1) ** (-0.5 * unit_columns)
    A = FunctionOperator(jnp.cumsum, (1024, 1024)) @ Diagonal(scales, unitary=False)
    x, noise = sparse(rng, 1024, 12), 0.01 * draw(rng, 1024)
    b = np.cumsum(scales * x)
    np.testing.assert_allclose(l1jax.solve(l1jax.BasisPursuit(A, b)).x, x, atol=1e-7)
    problem = l1jax.BPDN(A, b + noise, np.linalg.norm(noise))
    solution = l1jax.solve(problem)
    assert max(certificate(problem, solution.x, solution.y)) <= 1e-6


@pytest.mark.parametrize("mode", ["same", "full", "valid"])
@pytest.mark.parametrize(
    ("taps", "shape", "axes"), [((4,), (9,), None), ((2, 3), (5, 2, 6), (2, 0))]
)
def test_a_convolutions_gram_matrix_is_looked_up(mode, taps, shape, axes, rng):
    A = Convolution(draw(rng, taps, True), shape, mode, axes=axes)
    matrix, n = np.asarray(A.to_dense()), A.shape[1]
    expected = np.pad(matrix.conj().T @ matrix, (0, 1))
    for column in (0, n // 2, n - 1, n):
        found = gram_line(A, jnp.array(column), jnp.arange(n + 1))
        np.testing.assert_allclose(found, expected[:, column], atol=1e-12)
