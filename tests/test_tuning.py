"""Paths, cross-validation and reweighting."""

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LassoCV, MultiTaskLassoCV, lasso_path
from sklearn.model_selection import KFold

import l1jax
from l1jax import plot, trials
from l1jax.operators import Difference, Gradient, Identity, PartialDCT
from l1jax.solvers import FISTA
from l1jax.tuning.grid import read_grid
from tests.crosses import usually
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


def test_a_path_on_its_own_grid_can_be_jitted_and_has_eager_gradients():
    def path(b, lam, points):
        return l1jax.solve_path(l1jax.Lasso(np.eye(3), b, lam), FISTA(), points=points, tol=1e-12).x

    b, lams = np.array([3.0, -2.0, 1.0]), np.array([0.5, 1.5])
    expected = np.sign(b) * np.maximum(np.abs(b) - [[3], [0.3], [0.03]], 0)
    np.testing.assert_allclose(jax.jit(path, static_argnums=2)(b, 1.0, 3), expected, atol=1e-9)
    np.testing.assert_allclose(jax.grad(lambda v: path(b, v, None).sum())(lams), [-1, 0], atol=1e-9)
    # The grid is b₀ times 1, 0.1 and 0.01, and the signs of the entries add up to 1.
    np.testing.assert_allclose(jax.grad(lambda b: path(b, 1.0, 3)[1:].sum())(b), [1.89, 2, 2])


@pytest.mark.parametrize("kind", usually(["weights", "Difference", "Gradient"], "weights"))
def test_the_gradient_of_a_grid_follows_the_fit_of_what_is_free(kind, rng):
    matrix, b = draw(rng, (12, 6)) + 1, draw(rng, 12)
    options = {
        "weights": {"weights": [0, 1, 1, 1, 2, 2]},
        "Difference": {"analysis": Difference(6, 2)},
        "Gradient": {"analysis": Gradient(6)},
    }[kind]

    def top(b):
        return read_grid(l1jax.Lasso(matrix, b, 1.0, **options), 2, 0.5)[0].lam[0]

    expected = [(top(b + step) - top(b - step)) / 2e-3 for step in 1e-3 * np.eye(12)]
    np.testing.assert_allclose(jax.grad(top)(b), expected, atol=1e-5)


@pytest.mark.parametrize("dtype", usually([np.float32, np.float64], np.float32))
def test_columns_that_repeat_a_free_one_give_no_grid_of_rounding_noise(dtype, rng):
    for offset, spread in [(0, 1), (3, 1), (100, 1), (0.3, 0)]:
        b = (offset + spread * draw(rng, 40)).astype(dtype)
        problem = l1jax.Lasso(np.ones((40, 9), dtype), b, 1.0, weights=[0] + 8 * [1])
        path = l1jax.solve_path(problem, points=6)
        assert path.converged.all()
        np.testing.assert_allclose(path.x, [[b.mean()] + 8 * [0]] * 6, rtol=1e-3)


def test_a_trend_filters_grid_is_found_in_double_precision_under_jit_and_vmap(rng):
    B = (1000 + np.cumsum(draw(rng, (2, 400)), 1)).astype(np.float32)
    D = np.diff(np.eye(400), 3, axis=0)

    def first(b):
        problem = l1jax.Lasso(Identity(400), b, 1.0, analysis=Difference(400, 3))
        return read_grid(problem, 2, 0.1)[0].lam[0]

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(first))(B)
    np.testing.assert_allclose(found, np.abs(np.linalg.lstsq(D.T, B.T)[0]).max(0), 1e-5)


def test_data_that_the_penalty_does_not_see_gives_no_such_grid_either():
    line = np.linspace(0.1, 0.8, 40, dtype=np.float32)
    problem = l1jax.Lasso(Identity(40), line, 1.0, analysis=Difference(40, 2))
    assert read_grid(problem, 3, 0.01)[0].lam.min() > 1e-3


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
    found = l1jax.cross_validate(l1jax.Lasso(A, Bs, lams, joint=True), folds=KFold(2), tol=1e-9)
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
