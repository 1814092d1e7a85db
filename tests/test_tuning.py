"""Paths, cross-validation and reweighting."""

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LassoCV, MultiTaskLassoCV, lasso_path
from sklearn.model_selection import KFold

import l1jax
from l1jax import plot, trials
from l1jax.operators import Gradient, PartialDCT
from l1jax.solvers import FISTA
from tests.reference import draw, sparse

M, N = 40, 100
RNG = np.random.default_rng(0)
A = draw(RNG, (M, N)) / M**0.5
B = A @ sparse(RNG, N, 5) + 0.05 * draw(RNG, M)
LAMS = np.abs(B @ A).max() * np.geomspace(1.1, 0.01, 12)


def test_a_path_is_scikit_learns_in_the_order_given(rng):
    order = rng.permutation(len(LAMS))
    expected = lasso_path(A, B, alphas=LAMS / M, tol=1e-14, max_iter=10**5)[1].T[order]
    path = l1jax.solve_path(l1jax.Lasso(A, B, LAMS[order]), tol=1e-10)
    assert path.converged.all()
    np.testing.assert_allclose(path.x, expected, atol=1e-6)
    epsilons = np.linalg.norm(expected @ A.T - B, axis=1)
    np.testing.assert_allclose(
        l1jax.solve_path(l1jax.BPDN(A, B, epsilons), tol=1e-10).x, expected, atol=1e-5
    )
    assert len(plot.path(path).lines) == np.count_nonzero(expected.any(0))


def test_a_path_under_jit_has_each_points_derivative():
    def total(lams):
        return l1jax.solve_path(l1jax.Lasso(A, B, lams), FISTA(restart=True), tol=1e-11).x.sum()

    lams, expected = LAMS[[4, 2, 6]], []
    for x in lasso_path(A, B, alphas=LAMS / M, tol=1e-14, max_iter=10**5)[1].T[[4, 2, 6]]:
        expected.append(-np.linalg.solve(A[:, x != 0].T @ A[:, x != 0], np.sign(x[x != 0])).sum())
    np.testing.assert_allclose(jax.jit(jax.grad(total))(lams), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (l1jax.Lasso, {}),
        (l1jax.Lasso, {"weights": np.append(0, np.linspace(1, 2, N - 1))}),
        (l1jax.BPDN, {"weights": np.append(0, np.ones(N - 1))}),
        (l1jax.Lasso, {"groups": 4}),
        (l1jax.Lasso, {"analysis": Gradient(N)}),
    ],
)
def test_its_own_grid_starts_where_the_penalty_vanishes(model, options):
    path = l1jax.solve_path(model(A, B, 1.0, **options), points=3, ratio=0.81, tol=1e-9)
    assert path.converged.all()
    np.testing.assert_allclose(path.values[1:] / path.values[:-1], 0.9)
    sizes = np.abs(np.diff(path.x) if "analysis" in options else path.x[:, "weights" in options :])
    assert sizes[0].max() < 1e-3 * sizes[1].max()


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_cross_validation_is_lasso_cvs(kind):
    folds = KFold(4, shuffle=True, random_state=0)
    peer = LassoCV(alphas=LAMS / M, cv=folds, fit_intercept=False, tol=1e-12, max_iter=10**5)
    peer.fit(A, B)
    found = l1jax.cross_validate(l1jax.Lasso(kind(A), B, LAMS), folds=folds, tol=1e-9)
    np.testing.assert_allclose(found.errors, peer.mse_path_.T, rtol=1e-4)
    assert found.best == pytest.approx(M * peer.alpha_)
    np.testing.assert_allclose(found.solution.x, peer.coef_, atol=1e-5)
    mean, spread = peer.mse_path_.mean(1), peer.mse_path_.std(1, ddof=1) / 2
    assert found.one_standard_error == LAMS[mean <= mean.min() + spread[mean.argmin()]].max()
    assert plot.validation_curve(found).get_xlabel() == "lam"


@pytest.mark.filterwarnings("ignore:The best lam is at an end")
def test_an_operator_is_validated_as_its_matrix_is(rng):
    operator, labels = PartialDCT(N, rng.permutation(N)[:M]), np.arange(M) % 2
    found = [
        l1jax.cross_validate(l1jax.Lasso(a, B, LAMS[2:6]), folds=labels, tol=1e-9).errors
        for a in (operator, operator.to_dense())
    ]
    np.testing.assert_allclose(*found, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The best lam is at an end")
def test_joint_signals_are_validated_as_multi_task_lasso_cv_does(rng):
    Bs, lams = np.stack([B, B + 0.1 * draw(rng, M)]), LAMS[2:8:2]
    peer = MultiTaskLassoCV(alphas=lams / M, cv=2, fit_intercept=False, tol=1e-12, max_iter=10**5)
    found = l1jax.cross_validate(l1jax.Lasso(A, Bs, lams, joint=True), folds=2, tol=1e-9)
    np.testing.assert_allclose(found.errors, peer.fit(A, Bs.T).mse_path_.T, rtol=1e-4)
    np.testing.assert_allclose(found.solution.x, peer.coef_, atol=1e-5)


@pytest.mark.exhaustive
def test_reweighting_succeeds_where_basis_pursuit_fails():
    methods = {"plain": trials.recovers, "reweighted": l1jax.reweight}
    grid, key = {"n": 256, "m": 100, "k": 38}, jax.random.key(0)
    found = trials.sweep(grid, 40, key=key, solver=methods, progress=False)
    assert found["reweighted"].rate >= found["plain"].rate + 0.3


def test_reweighting_follows_its_formula_in_any_units():
    weights = own = np.append([0, np.inf], np.linspace(1, 2, N - 2))
    for _ in range(3):
        x = np.asarray(l1jax.solve(l1jax.Lasso(A, B, 0.1, weights=weights), tol=1e-10).x)
        costs = np.nan_to_num(own, posinf=0) * np.abs(x)
        weights = own / (1 + costs / (0.1 * (costs @ costs) / costs.sum()))
    scaled = l1jax.reweight(l1jax.Lasso(1e3 * A, 1e-6 * B, 1e-4, weights=own), rounds=3, tol=1e-10)
    np.testing.assert_allclose(1e9 * scaled.x, x, atol=1e-6)


def test_an_image_is_shown_beside_its_error(rng):
    truth = rng.random((4, 6))
    axes = plot.image((truth + 0.01).ravel(), truth)
    np.testing.assert_allclose(axes[2].images[0].get_array(), 0.01)
    assert f"{20 * np.log10(np.ptp(truth) / 0.01):.1f} dB" in axes[1].get_title()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: l1jax.solve_path(l1jax.BasisPursuit(A, B)), "no parameter to vary"),
        (lambda: l1jax.solve_path(l1jax.Lasso(A, [B, B], [1, 2])), "Only lam may vary"),
        (lambda: l1jax.solve_path(l1jax.Lasso(A, B, LAMS), points=3), "either a vector"),
        (lambda: l1jax.solve_path(l1jax.Lasso(A, B, 1), points=3, ratio=2), "under 1"),
        (lambda: l1jax.cross_validate(l1jax.Lasso(A, B, LAMS), folds=41), "only 40 rows"),
        (lambda: l1jax.cross_validate(l1jax.Lasso(A, B, LAMS), folds=[0, 1]), "a label for each"),
        (lambda: l1jax.reweight(l1jax.Lasso(A, B, 1), offset=0), "offset must be positive"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
