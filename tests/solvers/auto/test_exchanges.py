"""The tableau, and the paths and batches that run on it."""

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import lars_path

import l1jax
from benchmarks import data
from l1jax._compile.kernels import one_kernel
from l1jax._linalg import cholesky
from l1jax.drivers import cascade
from l1jax.drivers import path as path_driver
from l1jax.solvers.exchange.tableau import Tableau
from l1jax.solvers.status import PASSED_ON
from l1jax.solvers.traits import EXCHANGE_COLUMNS
from l1jax.solvers.working_set import rounds
from tests.crosses import usually
from tests.reference import MODELS, build, certificate, draw, highs, optimum, sparse
from tests.solvers.auto.endings import keep_only

# Its supports outgrow the first set, and the columns outnumber the last.
A, B = data.correlated(120, 600, 0.9, 12)
LAMS = np.abs(B @ A).max() * np.geomspace(1, 1e-3, 25)


@pytest.fixture
def only_exchanges(monkeypatch):
    """Fail if anything else has to help."""
    keep_only(monkeypatch, "Exchange")
    monkeypatch.setattr(rounds, "second_order", lambda *_: pytest.fail("Newton steps were needed"))


def assert_certified(path, problem_at, tol=1e-6):
    assert path.converged.all()
    for index, value in enumerate(np.asarray(path.values)):
        point = path.at(index)
        assert max(certificate(problem_at(value), point.x, point.y)) <= 1.05 * tol


def test_new_members_enter_the_table_as_if_they_had_always_been_there(rng):
    def table(columns, swept):
        G = columns.T @ columns
        H = np.zeros_like(G)
        H[np.ix_(swept, swept)] = np.linalg.inv(G[np.ix_(swept, swept)])
        outer = G * ~swept - np.diag(1.0 * swept)
        return G * np.outer(~swept, ~swept) - outer.T @ H @ outer

    old, swept = draw(rng, (9, 8)), np.isin(np.arange(8), [0, 3, 7])
    new = np.where(np.isin(np.arange(8), [2, 4]), draw(rng, (9, 8)), old)
    found = jax.jit(Tableau.with_lines)(Tableau(table(old, swept), swept), (new.T @ new)[2:6], 2)
    np.testing.assert_allclose(found.table, table(new, swept), atol=1e-9)


def test_a_path_takes_about_a_step_for_each_knot_of_lars(only_exchanges):
    path = l1jax.solve_path(l1jax.Lasso(A, B, LAMS))
    knots, _, xs = lars_path(A, B, method="lasso", alpha_min=LAMS[-1] / B.size, max_iter=10**4)
    expected = np.array([np.interp(-LAMS / B.size, -knots, entry) for entry in xs]).T
    np.testing.assert_allclose(path.x, expected, atol=1e-6)
    assert path.steps.sum() <= 1.5 * (knots.size + LAMS.size)
    assert path.products.max() <= 6


@pytest.mark.parametrize(
    "change",
    [
        lambda rng: np.tile(A[:, :300], 2),
        lambda rng: A * 10 ** rng.uniform(-4, 4, 600),
        lambda rng: A[:, :10] @ draw(rng, (10, 600)),
        lambda rng: np.sign(A),
        lambda rng: 0 * A,
    ],
    ids=["duplicates", "mixed units", "low rank", "ties", "zero"],
)
def test_awkward_columns_do_not_stop_it(change, rng, only_exchanges):
    matrix = change(rng)
    path = l1jax.solve_path(l1jax.Lasso(matrix, B, 1.0), points=25, ratio=1e-3)
    assert_certified(path, lambda lam: l1jax.Lasso(matrix, B, lam))


def test_newtons_method_takes_over_where_the_tableau_fails(rng):
    matrix = np.tile(A[:, :300], 2) + 1e-7 * draw(rng, A.shape)
    path = l1jax.solve_path(l1jax.Lasso(matrix, B, 1.0), points=25, ratio=1e-5)
    assert_certified(path, lambda lam: l1jax.Lasso(matrix, B, lam))


def test_each_point_keeps_to_its_own_steps():
    with pytest.warns(l1jax.ConvergenceWarning, match="MAX_STEPS"):
        path = l1jax.solve_path(l1jax.Lasso(A, B, LAMS), max_steps=3)
    assert path.steps.max() == 3
    assert path.converged[0] & ~path.converged[-1]


def test_a_path_of_epsilon_runs_from_zero_to_out_of_reach(rng):
    matrix, b = draw(rng, (30, 12)), draw(rng, 30)
    least = np.linalg.lstsq(matrix, b)[1][0] ** 0.5
    epsilons = np.append(np.linspace(1.1 * np.linalg.norm(b), 1.01 * least, 6), least / 2)
    with pytest.warns(l1jax.ConvergenceWarning, match="1 ended INFEASIBLE"):
        path = l1jax.solve_path(l1jax.BPDN(matrix, b, epsilons))
    expected = [optimum(l1jax.BPDN(matrix, b, epsilon)) for epsilon in epsilons[:-1]]
    np.testing.assert_allclose(np.abs(path.x[:-1]).sum(1), expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("kind", ["nonneg", "complex", "sparse"])
def test_other_penalties_and_matrices_keep_their_set(kind, rng, monkeypatch):
    keep_only(monkeypatch)
    weights = np.append([0, np.inf], rng.uniform(0.5, 2, 98))
    matrix, b, options = {
        "nonneg": (A[:40, :100], B[:40], {"weights": weights, "nonneg": True}),
        "complex": (A[:40, :100] + 1j * A[40:80, :100], B[:40], {}),
        "sparse": (scipy.sparse.random_array((400, 1500), density=0.02, rng=rng), A[0, :400], {}),
    }[kind]
    lams = np.abs(matrix.T @ b).max() * np.geomspace(0.9, 0.05, 6)
    path = l1jax.solve_path(l1jax.Lasso(matrix, b, lams, **options))
    assert_certified(path, lambda lam: l1jax.Lasso(matrix, b, lam, **options))


@pytest.mark.parametrize("nonneg", [False, True])
def test_stacked_basis_pursuit_is_exact_on_both_sides_of_the_transition(
    nonneg, rng, only_exchanges
):
    As = draw(rng, (12, 20, 48)) * 10 ** rng.uniform(-3, 3, (12, 20, 1))
    X = np.stack([sparse(rng, 48, k) for k in range(0, 24, 2)])
    Bs, weights = np.einsum("tmn,tn->tm", As, abs(X) if nonneg else X), rng.uniform(0.5, 2, 48)
    found = l1jax.solve_batch(l1jax.BasisPursuit(As, Bs, weights=weights, nonneg=nonneg), tol=1e-9)
    for matrix, b, x, y in zip(As, Bs, np.asarray(found.x), np.asarray(found.y), strict=True):
        problem = l1jax.BasisPursuit(matrix, b, weights=weights, nonneg=nonneg)
        assert max(certificate(problem, x, y)) <= 1e-9
        if not nonneg:
            expected = highs(matrix / weights, b) / weights
            np.testing.assert_allclose(x, expected, atol=1e-7)
            assert np.array_equal(x != 0, np.abs(expected) > 1e-8)


@pytest.mark.exhaustive
def test_the_widest_batch_compiles_with_a_users_own_options(rng, monkeypatch):
    """XLA's default options hand long sums to a library, which one kernel cannot call."""
    stages = cascade.Cascade.stages
    monkeypatch.setattr(cascade.Cascade, "stages", lambda *given: stages(*given)[:1])
    A = draw(rng, (64, EXCHANGE_COLUMNS[0]))
    B = np.stack([A @ sparse(rng, A.shape[1], 3) for _ in range(2)])
    found = jax.jit(lambda B: l1jax.solve_batch(l1jax.Lasso(A, B, 0.5)))(B)
    for b, x, y in zip(B, found.x, found.y, strict=True):
        assert max(certificate(l1jax.Lasso(A, b, 0.5), x, y)) <= 1e-6


def test_one_kernel_takes_constants_and_arguments_that_it_does_not_use():
    def powers(pair, count):
        return jax.lax.fori_loop(0, count, lambda _, v: v * pair[0], np.ones(3)), pair[0] + 1

    def first(v):
        return one_kernel(powers, (v, np.zeros(2)), np.int32(4))[0]

    V = np.arange(6.0).reshape(2, 3)
    np.testing.assert_array_equal(jax.jit(jax.vmap(first))(V), V**4)


def test_a_small_residual_on_an_ill_conditioned_stack_is_not_taken_for_the_answer(rng):
    left, _, right = np.linalg.svd(draw(rng, (4, 20, 48)), full_matrices=False)
    As = left * np.geomspace(1, [1e-2, 1e-4, 1e-6, 1e-8], 20).T[:, None] @ right
    X = np.stack([sparse(rng, 48, 9) for _ in As])
    found = l1jax.solve_batch(l1jax.BasisPursuit(As, np.einsum("tmn,tn->tm", As, X)))
    expected = [highs(rows, rows @ x) for rows, x in zip(right, X, strict=True)]
    np.testing.assert_allclose(found.x, expected, atol=1e-4)


def test_single_precision_is_exact_too_and_changes_no_setting(rng, only_exchanges):
    matrix, X = draw(rng, (20, 48)), np.stack([sparse(rng, 48, k) for k in range(0, 24, 2)])
    with jax.enable_x64(False):
        found = l1jax.solve_batch(l1jax.BasisPursuit(matrix, X @ matrix.T))
        assert not jax.enable_x64.value
    expected = np.stack([highs(matrix, matrix @ x) for x in X])
    assert (found.x.dtype, found.y.dtype, found.gap.dtype) == (np.float32,) * 3
    np.testing.assert_allclose(found.x, expected, atol=1e-4)
    np.testing.assert_array_equal(found.x != 0, np.abs(expected) > 1e-8)


def test_entries_near_the_rounding_of_b_need_no_second_stage(rng, monkeypatch):
    """One such trial in a batch would cost seconds of compiling."""
    keep_only(monkeypatch, "Exchange")
    matrix, X = draw(rng, (20, 48)), np.zeros((12, 48))
    X[:, 0], X[:, 1:4] = 1, np.linspace(1e-7, 1e-6, 12)[:, None]
    with jax.enable_x64(False):
        found = l1jax.solve_batch(l1jax.BasisPursuit(matrix, X @ matrix.T))
    assert found.converged.all()
    np.testing.assert_allclose(found.x, X, atol=5e-7)


@pytest.mark.parametrize("model", usually(MODELS[:3] + MODELS[4:], "BPDN", "Lasso"))
def test_free_and_held_columns_keep_a_batch_on_exchanges(model, rng, only_exchanges):
    matrix, weights = draw(rng, (20, 48)), np.append([0, 0, np.inf], rng.uniform(0.5, 2, 45))
    problems = [build(model, matrix, b, weights=weights) for b in draw(rng, (12, 20))]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    found = l1jax.solve_batch(batch._replace(A=problems[0].A, weights=problems[0].weights))
    for trial, problem in enumerate(problems):
        assert max(certificate(problem, found.x[trial], found.y[trial])) <= 1e-9


@pytest.fixture
def passes(monkeypatch):
    """The rows of each matrix that a path is carried along."""
    rows, carried = [], path_driver._carried

    def counted(request, order, found):
        rows.extend([request.problem.A.shape[0]] * (PASSED_ON in np.asarray(found.status)))
        return carried(request, order, found)

    monkeypatch.setattr(path_driver, "_carried", counted)
    return rows


@pytest.mark.parametrize(
    "kind", usually(["Lasso", "BPDN", "complex", "real", "nonneg", "dependent"], "Lasso")
)
def test_a_tall_path_is_compressed_and_certified_against_the_matrix_itself(rng, passes, kind):
    matrix = draw(rng, (400, 20), kind in ("complex", "real")) * 10 ** rng.uniform(-2, 2, 20)
    if kind == "dependent":
        matrix[:, 1], matrix[:, 2] = 3 * matrix[:, 0], 0
    b = matrix[:, :5] @ (1 / np.abs(matrix[:, :5]).mean(0).clip(0.01)) + draw(rng, 400)
    model, options = l1jax.Lasso, {"real": kind == "real", "nonneg": kind == "nonneg"}
    values = np.abs(b @ matrix).max() * np.geomspace(1e-4, 1.1, 20)
    if kind == "BPDN":
        model, values = l1jax.BPDN, np.linspace(22, 1.1 * np.linalg.norm(b), 20)
    path = l1jax.solve_path(model(matrix, b, values, **options))
    assert_certified(path, lambda value: model(matrix, b, value, **options))
    assert passes == [21]


@pytest.mark.parametrize("widths", [(1,), (4, 1)])
def test_a_gram_matrix_is_summed_over_whole_slabs_and_a_part_of_one(rng, widths):
    blocks = [draw(rng, (2 * cholesky.SLAB_ROWS + 7, width), True) for width in widths]
    whole = np.hstack(blocks)
    np.testing.assert_allclose(jax.jit(cholesky.gram_of)(*blocks), whole.conj().T @ whole, 1e-11)


@pytest.mark.exhaustive
def test_what_the_gram_matrix_loses_is_solved_on_the_tall_matrix(rng, passes):
    matrix = draw(rng, (400, 20))
    matrix[:, 1] = matrix[:, 0] + 1e-6 * matrix[:, 1]
    b = 1e5 * (matrix[:, 1] - matrix[:, 0]) + matrix[:, 5] + 0.01 * draw(rng, 400)
    path = l1jax.solve_path(l1jax.Lasso(matrix, b, np.geomspace(100, 1e-5, 20)), tol=1e-4)
    assert_certified(path, lambda lam: l1jax.Lasso(matrix, b, lam), 1e-4)
    assert passes == [21, 400]
