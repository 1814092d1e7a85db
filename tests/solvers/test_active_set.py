"""OMP and Homotopy, against scikit-learn, HiGHS and hard matrices."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import lars_path, orthogonal_mp

import l1jax
from l1jax.solvers import OMP, Homotopy
from tests.reference import build, certificate, highs, random_problem, sparse

solve = jax.jit(l1jax.solve)


def conditioned(G, decades):
    U, s, V = np.linalg.svd(G, full_matrices=False)
    return U * np.logspace(0, -decades, s.size) @ V


MATRICES = {
    "gaussian": lambda G: G,
    "duplicates": lambda G: np.hstack([G[:, ::2], -G[:, ::2]]),
    "near duplicates": lambda G: np.hstack([G[:, ::2], G[:, ::2] + 1e-6 * G[:, 1::2]]),
    "signs": np.sign,
    "zeros and ones": lambda G: 1.0 * (G > 0.5),
    "zero columns": lambda G: G * (G[0] > -1),
    "rank 7": lambda G: G[:, :7] @ G[:7],
    "condition 1e6": lambda G: conditioned(G, 6),
    "scaled columns": lambda G: G * 10 ** G[0],
}


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize(
    ("model", "shape"),
    [("BasisPursuit", (20, 48)), ("Lasso", (20, 48)), ("BasisPursuit", (40, 20))],
)
def test_homotopy_is_exact_on_hard_matrices(model, shape, kind, rng):
    for k in (2, 6, 14):
        for ties in (False, True):
            A, x = MATRICES[kind](rng.standard_normal(shape)), sparse(rng, shape[1], k)
            problem = build(model, A, A @ (np.sign(x) if ties else x))
            solution = l1jax.solve(problem, Homotopy())
            assert max(certificate(problem, solution.x, solution.y)) < 1e-7
            assert np.count_nonzero(solution.x) <= np.linalg.matrix_rank(A)


def test_homotopy_does_not_drift_on_a_long_path(rng):
    A, b = rng.standard_normal((100, 256)), rng.standard_normal(100)
    solution = l1jax.solve(l1jax.BasisPursuit(A, b), Homotopy(), tol=1e-12)
    assert solution.steps > 120
    np.testing.assert_allclose(solution.x, highs(A, b), atol=1e-9)


def test_homotopy_visits_the_breakpoints_of_lars(rng):
    A, b = rng.standard_normal((20, 48)), rng.standard_normal(20)
    path = lars_path(A, b, method="lasso")[2].T
    problem, solver = l1jax.BasisPursuit(A, b), Homotopy()
    state, step = solver.init(problem), jax.jit(Homotopy.step)
    assert len(path) > 21  # so some column leaves
    for x in path:
        state = step(solver, problem, state)
        np.testing.assert_allclose(state.x, x, atol=1e-9)


def test_homotopy_sees_that_nonneg_cannot_reach_b(rng):
    problem = l1jax.BasisPursuit(rng.uniform(size=(20, 48)), rng.standard_normal(20), nonneg=True)
    assert solve(problem, Homotopy()).status == l1jax.Status.INFEASIBLE


def test_omp_is_scikit_learns_and_claims_no_optimum(rng):
    A, b = rng.standard_normal((20, 48)), rng.standard_normal(20)
    lengths = np.linalg.norm(A, axis=0)
    for problem, solver, options in [
        (l1jax.BasisPursuit(A, b), OMP(sparsity=7), {"n_nonzero_coefs": 7}),
        (l1jax.BPDN(A, b, 0.5), OMP(), {"tol": 0.25}),
    ]:
        solution = solve(problem, solver)
        expected = orthogonal_mp(A / lengths, b, **options) / lengths
        np.testing.assert_allclose(solution.x, expected, atol=1e-10)
        assert solution.status == l1jax.Status.STALLED


@pytest.mark.parametrize("option", ["plain", "weights", "complex", "real"])
def test_omp_proves_a_very_sparse_answer(option, rng):
    problem = random_problem(rng, "BasisPursuit", option, m=100, n=120, k=3)
    solution = l1jax.solve(problem, OMP())
    assert np.count_nonzero(solution.x) == 3
    assert max(certificate(problem, solution.x, solution.y)) < 1e-12
