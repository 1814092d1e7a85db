"""Groups and joint sparsity, against Clarabel and a certificate in NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse

import l1jax
from l1jax import solvers, trials
from l1jax.operators import Dense, FunctionOperator, PartialDCT
from tests.crosses import usually
from tests.reference import MODELS, draw
from tests.solvers.auto.endings import keep_only
from tests.structured import random_case

CASES = [(model, structure, "weights") for model in MODELS for structure in ("scattered", "joint")]
CASES += [
    ("BasisPursuit", "blocks", "complex"),
    ("BPDN", "joint", "complex"),
    ("Lasso", "joint", "nonneg"),
    ("L1L1", "scattered", "nonneg"),
    ("RelaxedBPDN", "blocks", "real"),
]


@pytest.mark.parametrize(
    ("model", "structure", "option"),
    usually(
        CASES,
        ("BasisPursuit", "blocks", "complex"),
        ("BPDN", "scattered", "weights"),
        ("Lasso", "joint", "weights"),
        ("L1L1", "scattered", "nonneg"),
        ("RelaxedBPDN", "blocks", "real"),
    ),
)
def test_auto_agrees_with_clarabel(rng, model, structure, option):
    for _ in range(2):
        case = random_case(rng, model, structure, option)
        solution = l1jax.solve(case.problem)
        case.assert_optimal(solution)
        assert solution.z is None
        assert solution.x.shape == ((3, 48) if structure == "joint" else (48,))
        assert np.any(case.norms(np.ravel(solution.x))[np.isfinite(case.w)] == 0)
        assert l1jax.certify(case.problem, solution.x, solution.y).error <= 1e-6


@pytest.mark.parametrize(
    ("solver", "model"),
    [
        (solvers.DualADM(), "L1L1"),
        (solvers.ProjectionADMM(), "BasisPursuit"),
        (solvers.SPGL1(), "BPDN"),
        (solvers.SpaRSA(), "Lasso"),
        (solvers.CGD(), "RelaxedBPDN"),
    ],
    ids=str,
)
def test_solvers_that_use_the_proximity_operator_take_groups(rng, solver, model):
    case = random_case(rng, model, "scattered")
    case.assert_optimal(l1jax.solve(case.problem, solver, max_steps=100_000))


def correlated(rng, m, n):
    return np.cumsum(rng.standard_normal((m, n)), 1) / np.sqrt(np.arange(1, n + 1))


def group_gap(A, B, X, lam, norms):
    R = B - X @ A.T
    Y = R / max(lam, norms(R @ A).max())
    primal = np.sum(R**2) / (2 * lam) + norms(X).sum()
    return 1 - (np.sum(B * Y) - lam * np.sum(Y**2) / 2) / primal


@pytest.mark.parametrize("form", usually(["dense", "sparse", "joint"], "dense"))
def test_working_sets_alone_solve_a_large_coherent_lasso(rng, form, monkeypatch):
    keep_only(monkeypatch, "WorkingSet", "SparseWorkingSet")
    A, labels = correlated(rng, 300, 1800), rng.permutation(np.arange(1800) % 400)
    A = A * (rng.random(A.shape) < 0.05) if form == "sparse" else A
    B = draw(rng, (3 if form == "joint" else 1, 20)) @ A[:, ::90].T
    B += 0.1 * draw(rng, B.shape)

    def norms(X):
        return np.sqrt(np.bincount(labels, np.sum(X**2, 0)))

    lam, matrix = 0.01 * norms(B @ A).max(), scipy.sparse.csr_array(A) if form == "sparse" else A
    solution = l1jax.solve(l1jax.Lasso(matrix, B, lam, groups=labels, joint=form == "joint"))
    X = np.reshape(solution.x, (len(B), -1))
    assert solution.converged
    assert group_gap(A, B, X, lam, norms) < 1e-6
    assert 0 < np.count_nonzero(norms(X)) < 200


def test_joint_signals_come_back_exactly_from_a_transform(rng):
    A = PartialDCT(512, rng.permutation(512)[:128])
    X = np.asarray(trials.joint_signal(jax.random.key(0), 512, 30, 4))
    solution = l1jax.solve(l1jax.BasisPursuit(A, (A @ X.T).T, joint=True))
    np.testing.assert_allclose(solution.x, X, atol=1e-11)
    assert np.array_equal(solution.x != 0, X != 0)
    assert solution.y.shape == (4, 128)


@pytest.mark.exhaustive
def test_a_coherent_operator_needs_no_matrix(rng):
    x = np.repeat(draw(rng, 20) * (np.arange(20) % 7 == 1), 3)
    A, b = FunctionOperator(jax.numpy.cumsum, (60, 60)), np.cumsum(x)
    solution = l1jax.solve(l1jax.BPDN(A, b, 1e-3, groups=3))
    assert solution.converged
    np.testing.assert_allclose(solution.x, x, atol=2e-3)


def test_a_batch_of_joint_problems_and_a_warm_start(rng):
    case = random_case(rng, "Lasso", "joint", "weights")
    (A, B), lam = case.given, case.scalars["lam"]
    batch = l1jax.Lasso(A, np.stack([B, 2 * B]), [lam, 2 * lam], **case.options)
    solutions, alone = (
        l1jax.solve_batch(batch, solvers.FISTA(restart=True)),
        l1jax.solve(case.problem),
    )
    np.testing.assert_allclose(solutions.x, [alone.x, 2 * alone.x], atol=1e-4)
    np.testing.assert_allclose(
        batch.objective(solutions.x), case.optimum() * np.array([1, 4]), 1e-5
    )
    assert l1jax.solve(case.problem, init=alone).steps == 0


def test_traced_labels_are_checked_for_each_trial(rng):
    case = random_case(rng, "Lasso", "scattered")

    def solved(labels):
        problem = l1jax.Lasso(*case.given, **case.scalars, groups=labels)
        return l1jax.solve(problem, solvers.FISTA(restart=True))

    solutions = jax.vmap(solved)(np.stack([case.labels, case.labels - 1]))
    case.assert_optimal(jax.tree.map(lambda a: a[0], solutions))
    assert solutions.status[1] == l1jax.Status.INVALID


@pytest.mark.parametrize("labels", [np.arange(12) // 3, np.arange(12) % 4, np.arange(12.0) % 5])
def test_regular_and_irregular_labels_give_the_same_norm(rng, labels):
    x, w = draw(rng, 12, True), rng.random(int(labels.max()) + 1)
    problem = l1jax.BasisPursuit(np.ones((1, 12)), [1j], groups=labels, weights=w)
    expected = sum(w[g] * np.linalg.norm(x[labels == g]) for g in range(w.size))
    np.testing.assert_allclose(problem.objective(x), expected)


def test_sweeps_find_the_transitions_of_groups_and_joint_signals(tmp_path):
    options = {"key": jax.random.key(0), "solver": solvers.ProjectionADMM(), "progress": False}
    middle = 64 * trials.donoho_tanner(0.5, size=4)
    grid = {"n": 128, "m": 64, "k": [round(0.6 * middle), round(1.4 * middle)], "groups": 4}
    result = trials.sweep(grid, 12, signal=trials.group_signal, max_steps=1000, **options)
    assert result.rate[0] > 0.9 > 0.2 > result.rate[1]
    assert 4 * middle > 1.2 * 64 * trials.donoho_tanner(0.5)
    grid = {"n": 48, "m": 24, "k": [6, 23], "signals": 5}
    result = trials.sweep(
        grid, 12, signal=trials.joint_signal, max_steps=1000, checkpoint=tmp_path / "c", **options
    )
    assert result.rate[0] > 0.9 > 0.2 > result.rate[1]


def test_a_users_own_groups_in_a_grid_do_not_reach_the_model():
    def signal(key, n, groups):
        return trials.sparse_signal(key, n, groups)

    grid, options = {"n": 7, "m": 7, "groups": 2}, {"key": jax.random.key(0), "progress": False}
    assert (
        trials.sweep(grid, 2, signal=signal, solver=solvers.ProjectionADMM(), **options).rate == 1
    )


A, B = np.ones((3, 6)), np.ones(3)


@pytest.mark.parametrize(
    ("b", "options", "message"),
    [
        (B, {"groups": 4}, "does not divide"),
        (B, {"groups": 0}, "groups must be at least 1"),
        (B, {"groups": True}, "block size or whole-number labels"),
        (B, {"groups": [0, 1, 2]}, "must have 6 entries"),
        (B, {"groups": [[0, 0, 0], [1, 1, 1]]}, "each needs a label"),
        (B, {"groups": [0, 0, 1, 1, 2, -1]}, "from 0 to G − 1"),
        (B, {"groups": [0, 0, 1, 1, 2, 2.5]}, "whole numbers"),
        (B, {"groups": 2, "weights": np.ones(6)}, "there are 3 groups"),
        (B, {"joint": True}, r"shape \(signals, 3\)"),
        (np.ones((3, 2)), {"joint": True}, "transpose b"),
        (np.ones((2, 3)), {"joint": True, "weights": np.ones(12)}, "must have 6 entries"),
    ],
)
def test_bad_options_are_refused(b, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        l1jax.BasisPursuit(A, b, **options)


@pytest.mark.parametrize(
    "solver",
    [
        solvers.Homotopy(),
        solvers.InteriorPoint(),
        solvers.Proximity(gauss_seidel=True),
    ],
    ids=str,
)
def test_a_solver_that_cannot_names_those_that_can(solver):
    for b, options in ((B, {"groups": 2}), ([B, B], {"joint": True})):
        with pytest.raises(ValueError, match=f"{next(iter(options))}.*Auto"):
            l1jax.solve(l1jax.BasisPursuit(Dense(A), b, **options), solver)
