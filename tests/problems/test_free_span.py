"""Free columns that are nearly dependent. The judge is NumPy, with their span projected out."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from sklearn.linear_model import Lasso

import l1jax
from benchmarks.stress import dependent
from benchmarks.stress.run import dependent_results
from l1jax import Status, solvers
from l1jax._linalg.krylov import minimum_norm
from l1jax.operators import FunctionOperator, Gradient, Sampling, Wavelet
from tests.crosses import usually

M, N, LAM = 60, 102, 1.0


@pytest.fixture(autouse=True)
def _quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", l1jax.ConvergenceWarning)
        yield


def times(x, matrix):
    return matrix @ x


FORMS = {
    "dense": lambda A: A,
    "sparse": scipy.sparse.coo_array,
    "operator": lambda A: FunctionOperator(times, A.shape, args=(A,)),
}


def optimum(span, rest, b):
    """The lasso's x and residual, with well-conditioned free columns `span`."""
    basis = np.linalg.qr(span)[0]
    rest_off, b_off = (v - basis @ (basis.T @ v) for v in (rest, b))
    x = Lasso(LAM / len(b), fit_intercept=False, tol=1e-14, max_iter=10**5).fit(rest_off, b_off)
    return np.append(
        np.linalg.lstsq(span, b - rest @ x.coef_)[0], x.coef_
    ), b_off - rest_off @ x.coef_


class Case:
    """A lasso whose last two free columns are u and sign·u + delta·v, with `part`·v in b."""

    def __init__(self, delta=1e-8, free=2, sign=1, part=2, dtype="float64"):
        rng = np.random.default_rng(0)
        clear = rng.standard_normal((M, N))
        u, v = clear[:, free - 2 : free].T
        b = 5 * clear[:, : free - 1].sum(1) + part * v + clear[:, -3:] @ [3, 2, 1]
        A = clear.copy()
        A[:, free - 1] = sign * u + delta * v
        self.A, self.b, self.weights = A.astype(dtype), b.astype(dtype), np.arange(N) >= free
        x, r = optimum(clear[:, :free], clear[:, free:], b)
        self.best = r @ r / 2 + LAM * np.abs(x[free:]).sum()
        # The best x that leaves the last free column out, and its y.
        x, r = optimum(clear[:, : free - 1], clear[:, free:], b)
        self.blind = np.insert(x, free - 1, 0), r / LAM

    def problem(self, form="dense", **options):
        return l1jax.Lasso(FORMS[form](self.A), self.b, LAM, **{"weights": self.weights, **options})

    def excess(self, x):
        r = self.b - self.A @ np.asarray(x, np.longdouble)
        return (r @ r / 2 + LAM * self.weights @ np.abs(x)) / self.best - 1

    def is_honest(self, x, status):
        return status == Status.STALLED or (status == Status.CONVERGED and self.excess(x) < 2e-4)


@pytest.mark.parametrize(
    ("dtype", "delta"), usually([("float64", 1e-8), ("float32", 1e-5)], ("float64", 1e-8))
)
def test_a_solve_finds_the_optimum_or_stalls(dtype, delta):
    case = Case(delta, dtype=dtype)
    solution = l1jax.solve(case.problem())
    assert case.is_honest(solution.x, solution.status)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("free", [2, 36])
@pytest.mark.parametrize("delta", [1e-8, 1e-13, 2e-15])
def test_certify_refuses_an_answer_that_ignores_the_difference(form, free, delta):
    case = Case(delta, free)
    assert case.excess(case.blind[0]) > 0.01
    assert l1jax.certify(case.problem(form), *case.blind).infeasibility > 1e-4


@pytest.mark.parametrize("form", usually([*FORMS, "analysis"], "operator"))
def test_columns_a_few_roundings_from_dependent_are_told_apart(form):
    """Among columns of other lengths too, and with a common part that makes their norm large."""

    def error(delta):
        case = Case(delta, 36)
        (x, y), A = case.blind, case.A
        mix = np.eye(N)
        mix[0, 1:34] = 3
        A, x = A @ mix, np.linalg.solve(mix, x)
        if form != "analysis":
            problem = l1jax.Lasso(FORMS[form](A), case.b, LAM, weights=case.weights)
            return l1jax.certify(problem, x, y).error
        problem = l1jax.Lasso(A, case.b, LAM, weights=case.weights, analysis=np.eye(N))
        return l1jax.certify(problem, x, y, A.T @ y).error

    assert error(6 * np.finfo(float).eps) > 1e-4
    assert error(0) < 1e-6


@pytest.mark.exhaustive
def test_a_residual_that_cancellation_rounds_into_the_ball_is_not_accepted():
    setting = dependent.Setting("BPDN", "weights", "float32", "sparse")
    assert list(dependent_results(setting, 2))[1].verdict == "proven"


@pytest.mark.parametrize("structure", ["groups", "joint", "analysis", "complex", "real"])
def test_certify_refuses_it_with_any_penalty(structure):
    def error(case):
        (x, y), A, b, w = case.blind, case.A, case.b, case.weights
        if structure == "joint":
            x, y, b = (np.outer([0.6, 0.8], v) for v in (x, y, b))
        if structure in ("complex", "real"):
            turn = np.exp(1j * np.arange(M))
            A, b, y = turn[:, None] * A, turn * b, turn * y
        options = {
            "groups": {"groups": np.maximum(np.arange(N) - 35, 0), "weights": w[35:]},
            "analysis": {"analysis": np.eye(N)},
            "complex": {},
        }.get(structure, {structure: True})
        z = A.T @ y if structure == "analysis" else None
        return l1jax.certify(l1jax.Lasso(A, b, LAM, **{"weights": w, **options}), x, y, z).error

    assert error(Case(1e-10, 36)) > 1e-4
    assert error(Case(0, 36)) < 1e-6


def test_certify_refuses_it_in_the_null_space_of_an_unweighted_analysis():
    def error(case):
        (x, y), D = case.blind, np.eye(N)[36:]
        problem = l1jax.Lasso(case.A, case.b, LAM, analysis=D)
        return l1jax.certify(problem, x, y, D @ case.A.T @ y).error

    assert error(Case(1e-12, 36)) > 1e-4
    assert error(Case(0, 36)) < 1e-6


def test_with_nonneg_the_free_columns_span_a_cone():
    """u and −u + δv reach v, but not −v."""
    u, v, a = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 3)))[0].T
    A = np.column_stack([u, -u + 1e-9 * v, a])

    def error(part):
        problem = l1jax.Lasso(A, u + part * v + 3 * a, 1.0, weights=[0, 0, 1], nonneg=True)
        return l1jax.certify(problem, [1.0, 0.0, 2.0]).error

    assert error(2) > 1e-4
    assert error(-2) < 1e-6


def test_each_trial_of_a_batch_has_its_own_verdict():
    cases = [Case(1e-9), Case(0), Case(1)]
    A, b = np.stack([case.A for case in cases]), np.stack([case.b for case in cases])
    problem = l1jax.Lasso(A, b, LAM, weights=cases[0].weights)
    x, y = map(np.stack, zip(*(case.blind for case in cases), strict=True))
    assert list(jax.jit(l1jax.certify)(problem, x, y).error <= 1e-6) == [False, True, False]
    found = l1jax.solve_batch(problem, solvers.FISTA(), max_steps=5000, schedule="wide")
    assert list(found.converged) == [False, True, True]


def test_a_path_finds_the_optimum_or_stalls():
    case = Case(1e-9)
    path = l1jax.solve_path(l1jax.Lasso(case.A, case.b, [2 * LAM, LAM], weights=case.weights))
    assert case.is_honest(path.x[1], path.status[1])


def test_unroll_makes_no_false_claim_and_keeps_its_derivative():
    case = Case(1e-9)

    @jax.jit
    def loss(scale):
        problem = l1jax.Lasso(scale * jnp.asarray(case.A), case.b, LAM, weights=case.weights)
        solution = l1jax.unroll(problem, solvers.FISTA(), 3, init=case.blind[0])
        return jnp.sum(solution.x**2) + 0 * solution.infeasibility, solution.converged

    slope, converged = jax.grad(loss, has_aux=True)(1.0)
    assert not converged
    np.testing.assert_allclose(slope, (loss(1 + 1e-8)[0] - loss(1 - 1e-8)[0]) / 2e-8, rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("index", [1, 13], ids=["nonneg", "analysis"])
def test_a_share_of_the_stress_run(index):
    verdicts = [result.verdict for result in dependent_results(dependent.settings()[index], 8)]
    assert "wrong" not in verdicts
    assert any(verdicts)  # some converge


@pytest.mark.parametrize("dtype", usually(["float64", "float32"], "float64"))
@pytest.mark.parametrize("kind", ["duplicates", "one-hot", "years", "cubic"])
def test_ordinary_free_columns_converge(kind, dtype, rng):
    u, one = rng.standard_normal(M), np.ones(M)
    free = {
        "duplicates": np.column_stack([u, u, 3 * u, one]),
        "one-hot": np.column_stack([one, np.eye(5)[rng.integers(0, 5, M)]]),
        "years": np.column_stack([one, rng.integers(1900, 2020, M)]),
        "cubic": np.vander(np.linspace(0, 1, M), 4),
    }[kind]
    A = np.column_stack([free, rng.standard_normal((M, N - free.shape[1]))]).astype(dtype)
    b = (free[:, 0] + A[:, -3:] @ [3, 2, 1] + 0.1 * rng.standard_normal(M)).astype(dtype)
    assert l1jax.solve(l1jax.Lasso(A, b, 5.0, weights=np.arange(N) >= free.shape[1])).converged


@pytest.mark.exhaustive
def test_a_thousand_free_wavelet_coefficients_converge(rng):
    W, signal = Wavelet(8192, "db2", 3), np.sin(np.arange(8192) / 99) + (np.arange(8192) > 999)
    kept = np.flatnonzero(rng.random(8192) < 0.7)
    b = signal[kept] + 0.01 * rng.standard_normal(kept.size)
    problem = l1jax.Lasso(Sampling(8192, kept) @ W.H, b, 0.02, weights=np.arange(8192) >= 1024)
    assert l1jax.solve(problem, solvers.FISTA(), tol=1e-4).converged


def test_the_projection_counts_its_products():
    case, calls = Case(1), []

    def counted(matrix):
        return lambda v: calls.append(1) or matrix @ v

    A = scipy.sparse.linalg.LinearOperator((M, N), counted(case.A), counted(case.A.T), dtype=float)
    problem = l1jax.Lasso(A, case.b, LAM, weights=case.weights)
    calls.clear()
    solution = l1jax.solve(problem, solvers.FISTA(), tol=1e-3)
    assert solution.converged
    assert solution.products == len(calls)


def test_lsqr_resolves_a_tiny_singular_value_and_ignores_a_zero_one(rng):
    left, right = (np.linalg.qr(rng.standard_normal((size, 4)))[0] for size in (4, 9))
    matrix, x = jnp.asarray(left * [1, 0.1, 1e-9, 0] @ right.T), right[:, :3].sum(1)
    options = {"cutoff": 1e-15, "accuracy": 1e-6, "longest": 10, "most": 100}
    found, solved, _ = minimum_norm(matrix.dot, matrix.T.dot, matrix @ x, x, **options)
    assert solved
    np.testing.assert_allclose(found, x, atol=1e-5)


@pytest.mark.parametrize("known", [True, False], ids=["gradient", "sparse"])
def test_a_large_problem_sees_a_constant_that_a_all_but_erases(known, rng):
    """A is I but for the constant, which it shrinks. x = 0 would be optimal if it erased it."""
    n = 2100
    noise = rng.standard_normal(n)
    b = 1 + noise - noise.mean()
    D = Gradient(n) if known else scipy.sparse.csr_array(np.asarray(Gradient(n).to_dense()))
    z = -np.cumsum(b - b.mean())
    lam = 2 * np.abs(z).max()

    def error(gain, constant=0.0):
        A = FunctionOperator(shrink_mean, (n, n), args=(np.float64(gain),))
        problem = l1jax.Lasso(A, b, lam, analysis=D)
        return l1jax.certify(
            problem, np.full(n, constant), (b - gain * constant) / lam, z / lam
        ).error

    assert error(1e-11) > 1e-4  # the constant 1e11 halves the objective
    assert error(0.5, 2.0) < 1e-6
    assert not known or error(0) < 1e-6


def shrink_mean(x, gain):
    return x - (1 - gain) * x.mean()
