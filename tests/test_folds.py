"""The folds and the grid of cross-validation."""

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
    [({}, True), ({"folds": KFold(5)}, True), ({"key": jax.random.key(0)}, False)],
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
    with pytest.warns(UserWarning, match="end of the grid.*largest.*consecutive.*key="):
        l1jax.cross_validate(problem)
