"""The folds and the grid of cross-validation."""

import warnings

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LassoCV, QuantileRegressor
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold

import l1jax
from l1jax.operators import Dense, Gradient, Identity
from tests.reference import draw, sparse

M, N = 40, 100
RNG = np.random.default_rng(0)
A = draw(RNG, (M, N)) / M**0.5
B = A @ sparse(RNG, N, 5) + 0.05 * draw(RNG, M)
TOP = np.abs(B @ A).max()
DRAWN = RNG.integers(0, M, M + 5)
LEFT = np.setdiff1d(np.arange(M), DRAWN)
BOOTSTRAP = [(DRAWN, np.append(LEFT, LEFT[:3]))]


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array, lambda A: Dense(A.T).H])
def test_repeated_rows_count_as_in_lasso_cv(kind):
    lams = TOP * np.array([0.3, 0.1])
    peer = LassoCV(alphas=lams / M, cv=BOOTSTRAP, fit_intercept=False, tol=1e-12, max_iter=10**5)
    found = l1jax.cross_validate(l1jax.Lasso(kind(A), B, lams), folds=BOOTSTRAP, tol=1e-9)
    np.testing.assert_allclose(found.errors[0], peer.fit(A, B).mse_path_, rtol=1e-4)


def test_repeated_rows_count_in_absolute_errors_too():
    ((kept, held),), nu = BOOTSTRAP, 1.0
    peer = QuantileRegressor(alpha=nu / (2 * M), fit_intercept=False).fit(A[kept], B[kept])
    found = l1jax.cross_validate(l1jax.L1L1(A, B, nu), folds=BOOTSTRAP, tol=1e-9)
    assert peer.coef_.any()
    np.testing.assert_allclose(found.errors, np.abs(peer.predict(A) - B)[held].mean(), rtol=1e-4)


@pytest.mark.parametrize("splitter", [StratifiedKFold(4), GroupKFold(4)])
def test_a_splitter_that_needs_more_than_the_rows_gets_a_remedy(splitter):
    with pytest.raises((TypeError, ValueError), match=r"folds=list\(splitter\.split\("):
        l1jax.cross_validate(l1jax.Lasso(A, B, 1.0), folds=splitter)


@pytest.mark.parametrize(
    ("options", "consecutive"),
    [({}, False), ({"folds": KFold(5)}, True), ({"key": jax.random.key(1)}, False)],
)
def test_a_best_value_at_the_grids_end_is_named(options, consecutive):
    problem = l1jax.Lasso(A, B, TOP * np.array([0.7, 0.5, 0.9]))
    with pytest.warns(UserWarning, match="best lam is at an end of the grid.*smallest") as caught:
        l1jax.cross_validate(problem, **options)
    assert [warning.filename for warning in caught] == [__file__]
    assert ("consecutive" in str(caught[0].message)) == consecutive


def test_consecutive_folds_that_flatten_a_signal_are_named(rng):
    b = np.repeat([0.0, 3, 0, 3, 0], 8) + 0.3 * draw(rng, M)
    problem = l1jax.Lasso(Identity(M), b, [100.0, 50, 2, 0.5], analysis=Gradient(M))
    with pytest.warns(UserWarning, match="end of the grid.*largest.*consecutive.*shuffles"):
        l1jax.cross_validate(problem, folds=KFold(5))


def test_default_folds_are_a_fixed_shuffle_and_keep_the_steps_of_a_signal(rng):
    truth = np.repeat([0.0, 3, 0, 3, 0], 8)
    b = truth + 0.3 * draw(rng, M)
    problem = l1jax.Lasso(Identity(M), b, [100.0, 50, 2, 0.5], analysis=Gradient(M))
    with warnings.catch_warnings(action="ignore"):
        found, again = (l1jax.cross_validate(problem, key=k) for k in (None, jax.random.key(0)))
    assert np.linalg.norm(found.solution.x - truth) < 0.2 * np.linalg.norm(truth)
    np.testing.assert_array_equal(found.errors, again.errors)


def test_its_own_grid_grows_until_the_best_value_is_inside(rng):
    b, folds = A @ sparse(rng, N, 3) + 1e-4 * draw(rng, M), KFold(4)
    found = l1jax.cross_validate(l1jax.Lasso(A, b, 1.0), points=7, folds=folds, tol=1e-9)
    lams = np.abs(b @ A).max() * 10 ** (-np.arange(19) / 3)
    peer = LassoCV(alphas=lams / M, cv=folds, fit_intercept=False, tol=1e-13, max_iter=10**6)
    assert found.values.min() < found.best < 1e-3 * lams[0]
    assert found.best == pytest.approx(M * peer.fit(A, b).alpha_)
    np.testing.assert_allclose(found.values, lams[: len(found.values)])
    np.testing.assert_allclose(found.errors, peer.mse_path_.T[:, : len(found.values)], rtol=1e-3)
    np.testing.assert_allclose(found.solution.x, peer.coef_, atol=1e-6)


def test_without_noise_the_grid_stops_at_the_solvers_accuracy(rng):
    x = sparse(rng, N, 3)
    found = l1jax.cross_validate(l1jax.Lasso(A, A @ x, 1.0), points=7)
    assert found.values.min() > 1e-9 * found.values.max()
    np.testing.assert_allclose(found.solution.x, x, atol=1e-5)
