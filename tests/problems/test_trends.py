"""Trend filters and graphs, against Clarabel and NumPy."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import l1jax
from benchmarks.data import neighbour_graph, random_walk
from l1jax import Status
from l1jax._linalg import elimination
from l1jax._linalg.banded import BandedFactor
from l1jax._linalg.cyclic_reduction import CyclicFactor
from l1jax.operators import (
    Convolution,
    Dense,
    Diagonal,
    Difference,
    Gradient,
    Identity,
    Sampling,
    Sparse,
    vstack,
)
from l1jax.operators.bands import band_of
from l1jax.operators.sparsity import nonzeros
from l1jax.tuning.grid import read_grid
from tests.crosses import usually
from tests.reference import conic_minimum, draw
from tests.solvers.auto.endings import keep_only
from tests.structured import TIGHT, Case, differences

N = 200
Y, SECOND = random_walk(N), np.diff(np.eye(N), 2, axis=0)
SEEN = np.flatnonzero((np.random.default_rng(0).random(N) > 0.3) & (np.arange(N) // 20 != 3))
BLUR = [0.25, 0.5, 0.25]


@pytest.fixture
def only_the_interior_point(monkeypatch):
    keep_only(monkeypatch, "AnalysisInteriorPoint")


def optimum(A, b, lam, D):

    x = cp.Variable(D.shape[1])
    return conic_minimum(cp.norm1(D @ x), A @ x - b, [], lam=lam, **TIGHT)


def trend(b=Y, lam=5.0):
    return l1jax.Lasso(Identity(N), b, lam, analysis=Difference(N, 2))


@pytest.mark.parametrize("order", range(5))
def test_difference_is_numpys(order):
    D, matrix = Difference(9, order), np.diff(np.eye(9), order, axis=0)
    np.testing.assert_array_equal(D @ np.eye(9), matrix)
    np.testing.assert_array_equal(D.H @ np.eye(9 - order), matrix.T)
    n = 20 * order**2 + 1
    exact = np.linalg.norm(np.diff(np.eye(n), order, axis=0), 2)
    assert exact <= Difference(n, order).norm() <= 1.015 * exact


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((2, 100), "length first"), ((5, -1), "order"), ((5, 1.5), "order"), (((4, 4),), "Gradient")],
)
def test_difference_refuses(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Difference(*arguments)


def _shuffled():
    matrix = np.diff(np.eye(12), 2, axis=0)[[4, 0, 9, 2, 3]]
    return Dense(np.vstack([matrix, np.zeros(12)]))


BANDED = {
    "gradient": lambda: Gradient(12),
    "uneven steps": lambda: 2 * Difference(11) @ Diagonal(np.arange(1, 12)) @ Difference(12),
    "full filter": lambda: Convolution([1.0, 2, 3, 4], 12, "full"),
    "sampled filter": lambda: Convolution([1.0, 2, 3, 4], 12)[[7, 0, 11]],
    "sampled twice": lambda: Diagonal([2, 3]) @ Sampling(3, [2, 0]) @ Sampling(12, [9, 3, 4]),
    "tridiagonal": lambda: Sparse(scipy.sparse.csr_array(np.tri(12, k=1) - np.tri(12, k=-2))),
    "shuffled rows": _shuffled,
}


@pytest.mark.parametrize("name", usually(BANDED, "sampled filter", "shuffled rows"))
@pytest.mark.parametrize("factor", [BandedFactor, CyclicFactor])
def test_a_band_factors_the_normal_equations(name, factor, rng):
    A = BANDED[name]()
    band, matrix, weights, v = band_of(A), A.to_dense(), rng.random(A.shape[0]), draw(rng, 18)

    @jax.jit
    def solve(weights):
        block = band.by_column(weights, 6, 12), band.diagonals(A, 6)
        return factor.of([block], np.ones(18)).solve(v)

    normal = matrix.T @ (weights[:, None] * matrix) + np.eye(12)
    np.testing.assert_allclose(solve(weights)[6:], np.linalg.solve(normal, v[6:]), atol=1e-12)


def test_what_has_no_narrow_band(rng):
    wide = Gradient(30, periodic=True), Gradient((5, 6)), Dense(draw(rng, (30, 30)))
    assert [band_of(A) for A in (*wide, Convolution(BLUR, 30, "circular"))] == [None] * 4


def test_entries_are_read_through_the_algebra(rng):
    A = vstack([2 * Difference(9, 2), Sampling(9, [4, 1]) @ (Identity(9) + Dense(np.tri(9)).H)])
    np.testing.assert_array_equal(nonzeros(A, 9).toarray(), A.to_dense())
    assert nonzeros(A, 2) is None
    for mode in ("full", "same", "valid", "circular"):
        A = Convolution([1.0, 2, 3, 4], 9, mode)
        np.testing.assert_allclose(nonzeros(A, 4).toarray(), A.to_dense())


def test_a_sparse_factor_solves_as_numpy_does_and_a_dear_one_is_refused(rng, monkeypatch):
    D, v = neighbour_graph(N)
    matrix = (D.T @ scipy.sparse.diags_array(rng.random(D.shape[0])) @ D).toarray()
    entries = np.nonzero(np.tril(matrix))
    plan, positions = elimination.plan_elimination(N, *entries)
    values = np.bincount(positions, matrix[entries], plan.rows.size)
    found = jax.jit(lambda plan, values: plan.factor(values, jnp.ones(N)).solve(jnp.asarray(v)))(
        plan, values
    )
    np.testing.assert_allclose(found, np.linalg.solve(matrix + np.eye(N), v), atol=1e-12)
    monkeypatch.setattr(elimination, "MOST_WORK", 1000)
    elimination.release_plans()
    assert elimination.plan_elimination(N, *entries) == (None, None)
    elimination.release_plans()


@pytest.mark.usefixtures("only_the_interior_point")
@pytest.mark.parametrize("order", usually([1, 2, 3, 4], 2))
def test_each_order_reaches_clarabels_optimum(order):
    problem = l1jax.Lasso(Identity(N), Y, 5.0, analysis=Difference(N, order))
    solution, D = l1jax.solve(problem), np.diff(np.eye(N), order, axis=0)
    assert solution.converged
    assert problem.objective(solution.x) == pytest.approx(optimum(np.eye(N), Y, 5.0, D), 1e-6)


def _case(model, A, D=SECOND, **options):
    matrix = np.asarray(l1jax.Lasso(A, np.ones(A.shape[0]), 1.0).A.to_dense())
    b = matrix @ (Y - Y.mean() * options.get("nonneg", 0))
    scalars = {
        "BasisPursuit": {},
        "BPDN": {"epsilon": np.hypot(0.2, np.linalg.norm(np.minimum(b, 0)))},
        "Lasso": {"lam": 2.0},
        "L1L1": {"nu": 17.77},
        "RelaxedBPDN": {"epsilon": 0.1, "lam": 2.0},
    }[model]
    rows = D.toarray() if scipy.sparse.issparse(D) else np.asarray(D @ np.eye(N))
    labels = np.arange(len(rows))
    return Case(model, (A, b), scalars, {"analysis": D, **options}, matrix, b, rows, labels)


BREAKS = np.select([np.arange(N - 2) == 50, np.arange(N - 2) > 170], [0, np.inf], 1.0)
CASES = {
    "gaps": lambda: _case("BPDN", Sampling(N, SEEN), scipy.sparse.csr_array(SECOND), nonneg=True),
    "interpolation": lambda: _case("BasisPursuit", np.eye(N)[SEEN]),
    "filter": lambda: _case("Lasso", Convolution(BLUR, N), Gradient(N)),
    "outliers": lambda: _case("L1L1", Identity(N), weights=BREAKS),
    "diagonal": lambda: _case("RelaxedBPDN", Diagonal(np.linspace(0, 2, N))),
    "fused": lambda: _case(
        "Lasso", Convolution(BLUR, N).to_dense(), vstack([Identity(N), Difference(N)])
    ),
    "graph": lambda: _case("BPDN", Sampling(N, SEEN), neighbour_graph(N)[0]),
}


@pytest.mark.usefixtures("only_the_interior_point")
@pytest.mark.parametrize("name", usually(CASES, "graph"))
def test_other_models_and_operators(name):
    case = CASES[name]()
    case.assert_optimal(l1jax.solve(case.problem))


@pytest.mark.exhaustive
@pytest.mark.usefixtures("only_the_interior_point")
def test_isotropic_inpainting_with_a_scipy_gradient(rng):
    D, labels = differences((10, 20)), np.tile(np.arange(N), 2)
    options = {"analysis": scipy.sparse.csr_array(D), "groups": labels}
    given = Sampling(N, SEEN), Y[SEEN]
    case = Case("Lasso", given, {"lam": 0.1}, options, np.eye(N)[SEEN], Y[SEEN], D, labels)
    case.assert_optimal(l1jax.solve(case.problem))


@pytest.mark.exhaustive
def test_an_infeasible_series_is_called_so():
    problem = l1jax.BPDN(Identity(N), -Y, 1.0, analysis=Difference(N, 2), nonneg=True)
    with pytest.warns(l1jax.ConvergenceWarning):
        assert l1jax.solve(problem).status == Status.INFEASIBLE


@pytest.mark.exhaustive
@pytest.mark.parametrize(("order", "lam"), [(2, 50.0), (4, 1e4)])
def test_a_long_series_has_a_gap_that_numpy_confirms(order, lam):
    y = random_walk(20_000)
    solution = l1jax.solve(
        l1jax.Lasso(Identity(y.size), y, lam, analysis=Difference(y.size, order))
    )
    x, z = np.asarray(solution.x), np.clip(solution.z, -1, 1)
    pull = lam * np.convolve(z, np.diff(np.eye(order + 1), order, axis=0)[0])
    primal = np.sum((x - y) ** 2) / 2 + lam * np.abs(np.diff(x, order)).sum()
    assert solution.converged
    assert primal - (y @ pull - pull @ pull / 2) <= 1e-6 * primal


def test_a_path_starts_where_the_trend_becomes_a_line():
    path, t = l1jax.solve_path(trend(), points=3), np.arange(N)
    line = np.polyval(np.polyfit(t, Y, 1), t)
    assert path.values[0] == pytest.approx(np.abs(np.cumsum(np.cumsum(Y - line))).max())
    assert path.converged.all()
    np.testing.assert_allclose(path.x[0], line, atol=1e-4)


@pytest.mark.parametrize(("n", "order"), usually([(N, 4), (5000, 6), (20_000, 3)], (5000, 6)))
def test_the_grid_is_right_for_high_differences_in_single_precision(n, order):
    y, t = random_walk(n).astype(np.float32), np.linspace(-1, 1, n)
    with jax.enable_x64(False):
        problem = l1jax.Lasso(Identity(n), y, 1.0, analysis=Difference(n, order))
        found = read_grid(problem, 2, 0.5)[0].lam[0]
    z = y - np.polyval(np.polyfit(t, y.astype(float), order - 1), t)
    for _ in range(order):
        z = np.cumsum(z)[:-1]
    assert float(found) == pytest.approx(np.abs(z).max(), 1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("route", ["cpu", "accelerator", "vmap"])
def test_a_batch_with_gaps_of_its_own(route, rng, request):
    if route == "accelerator":
        request.getfixturevalue("accelerator")
    rows = np.stack([rng.permutation(N)[:150] for _ in range(3)])

    def problem(rows, b):
        return l1jax.Lasso(Sampling(N, rows), b, 2.0, analysis=SECOND)

    batch = problem(rows, Y[rows])
    mapped = jax.jit(jax.vmap(lambda *trial: l1jax.solve(problem(*trial))))
    found = mapped(rows, Y[rows]) if route == "vmap" else l1jax.solve_batch(batch)
    assert found.converged.all() and found.steps.max() < 40
    best = [optimum(np.eye(N)[each], Y[each], 2.0, SECOND) for each in rows]
    np.testing.assert_allclose(batch.objective(found.x), best, 1e-6)


@pytest.mark.parametrize("dtype", usually(["float64", "float32"], "float64"))
def test_the_derivative_projects_on_the_splines_with_those_knots(dtype, rng):
    x, weight = l1jax.solve(trend(Y.astype(dtype).astype(float))).x, draw(rng, N)
    basis = scipy.linalg.null_space(SECOND[np.abs(SECOND @ x) < 1e-8])
    with warnings.catch_warnings(action="ignore", category=l1jax.ConvergenceWarning):
        found = jax.grad(lambda b: l1jax.solve(trend(b)).x @ weight)(Y.astype(dtype))
    np.testing.assert_allclose(found, basis @ (weight @ basis), atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["gaps", "outliers", "graph"])
def test_other_derivatives_match_finite_differences(name, rng):
    case = CASES[name]()
    (A, b), weight, change = case.given, draw(rng, len(case.A)) @ case.A, draw(rng, case.b.size)

    def value(b):
        problem = getattr(l1jax, case.model)(A, b, **case.scalars, **case.options)
        return l1jax.solve(problem, tol=1e-8).x @ weight

    expected = (value(b + 1e-5 * change) - value(b - 1e-5 * change)) / 2e-5
    assert abs(expected) > 0.01
    np.testing.assert_allclose(jax.grad(value)(b) @ change, expected, 1e-3)
