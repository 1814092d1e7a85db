import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.fft
import scipy.sparse

from l1jax.operators import Dense, Diagonal, Operator, PartialDCT, PartialFFT
from l1jax.trials import recovers
from l1jax.trials.verdicts import decide
from l1jax.trials.verdicts.factor import inverse_factor
from tests.reference import draw, highs, sparse

# One shape, so that most tests share a compilation.
TRIALS, M, N = 64, 34, 70


def signals(rng, n=N, ks=range(6, 22), trials=TRIALS, complex_=False):
    return np.stack([sparse(rng, n, ks[t % len(ks)], complex_) for t in range(trials)])


def by_highs(A, X):
    A = np.broadcast_to(A, (len(X), *A.shape[-2:]))
    pairs = zip(A, np.sign(X), strict=True)
    return np.array([abs(highs(a, a @ x) - x).max() < 1e-6 for a, x in pairs])


def by_clarabel(A, X):
    z, b = cp.Variable(A.shape[1], complex=True), cp.Parameter(len(A), complex=True)
    problem, found = cp.Problem(cp.Minimize(cp.norm1(z)), [A @ z == b]), []
    for x in X:
        signs = np.sign(x)
        b.value = A @ signs
        found.append(problem.solve(solver=cp.CLARABEL) > (1 - 1e-6) * abs(signs).sum())
    return np.array(found)


def assert_right(verdict, truth, decided=1.0):
    assert 0.1 < truth.mean() < 0.9
    known = np.asarray(verdict.decided)
    np.testing.assert_array_equal(verdict.recovered, truth & known)
    assert known.mean() >= decided


@pytest.fixture(scope="module")
def gaussian():
    rng = np.random.default_rng(1)
    A, X = draw(rng, (TRIALS, M, N)), signals(rng)
    return A, X, by_highs(A, X)


def test_verdicts_agree_with_highs_in_few_steps(gaussian):
    A, X, truth = gaussian
    verdict = recovers(A, X)
    assert_right(verdict, truth)
    assert np.mean(np.asarray(verdict.steps)) < 2
    assert f"{truth.sum()} recovered, {(~truth).sum()} failed, 0 undecided" in repr(verdict)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_units_and_magnitudes_do_not_matter(gaussian, rng, scale):
    A, X, truth = gaussian
    rows, sizes = 10 ** rng.uniform(-30, 30, (M, 1)), 10 ** rng.uniform(-30, 30, N)
    assert_right(recovers(scale * rows * A, X * sizes / scale), truth)


@pytest.mark.parametrize(("digits", "decided"), [(5, 1), (9, 0.95), (13, 0), (17, 0)])
def test_ill_conditioning_never_gives_a_wrong_verdict(gaussian, rng, digits, decided):
    A, X, truth = gaussian
    U, V = np.linalg.qr(draw(rng, (2, M, M)))[0]
    assert_right(recovers(U * np.logspace(0, -digits, M) @ V @ A, X), truth, decided)


def test_dependent_and_zero_rows(gaussian, rng):
    A, X, _ = gaussian
    A = A.copy()
    A[:, 0], A[:, 1], A[:, 2] = 0, A[:, 5], A[:, 6] - 0.3 * A[:, 7]
    assert_right(recovers(A, X), by_highs(A[:, 3:], X))


def test_columns_of_many_sizes(gaussian, rng):
    A, X, _ = gaussian
    A = A * np.where(X != 0, 1, 10 ** rng.uniform(-4, 0.2, X.shape))[:, None]
    X = np.where(X != 0, X, rng.random(X.shape) < 0.003)
    assert_right(recovers(A, X), by_highs(A, X))


def test_degenerate_trials(gaussian):
    A, X = gaussian[0].copy(), np.zeros((TRIALS, N))
    X[:, :2] = 1
    X[0] = 0
    X[1], A[1] = 0, 0
    X[2, : M + 1] = 1  # more nonzeros than measurements
    X[3, :M] = 1
    A[4, :, 0] = 0  # a nonzero that is not measured
    A[5, :, 1] = -A[5, :, 0]  # two that cancel
    A[6, :, 9] = A[6, :, 0] * (1 + 1e-9)  # a slightly better column
    A[7, :, 9] = A[7, :, 0] * (1 - 1e-9)  # a slightly worse one
    A[8, :, 9] = A[8, :, 8]  # twins off the support
    A[9] = 0
    A[10, :, 9] = A[10, :, 0]  # a tie
    A[11, :, 1] = A[11, :, 0]  # a tie inside the support
    A[12, :, 1:] = A[12, :, 1:2]  # a tiny column that alone gives the rank 2
    A[12, :, 0] *= 1e-20
    X[12, 1] = 0
    verdict = recovers(A, X)
    assert np.flatnonzero(verdict.recovered[:12]).tolist() == [0, 1, 7, 8]
    assert np.flatnonzero(~verdict.decided[:12]).tolist() == [10, 11]
    assert verdict.recovered[12] or not verdict.decided[12]


def test_single_precision_under_jit_and_vmap_with_bad_trials(gaussian):
    A, X, truth = gaussian
    A, X = A.astype(np.float32), X.astype(np.float32)
    A[0, 3, 3], A[1, 0, 0], X[2, 0], X[1] = np.nan, np.inf, np.nan, 0
    judge = jax.jit(jax.vmap(lambda A, x, most: recovers(A, x, max_steps=most), (0, 0, None)))
    verdict = judge(A, X, 40)
    assert not verdict.decided[:3].any()
    assert_right(verdict, truth, decided=0.93)
    hurried = judge(A, X, 0)
    assert_right(hurried, truth, decided=0.1)
    np.testing.assert_array_equal(hurried.decided[3:], verdict.steps[3:] == 0)


def test_complex_trials_with_a_shared_operator(rng):
    A = PartialFFT(29, rng.permutation(29)[:12])
    X = signals(rng, 29, [2, 4, 5, 6, 7, 8, 14, 26], 24, complex_=True)
    truth = by_clarabel(np.asarray(A.to_dense()), X)
    assert_right(recovers(A, X * 1e-200), truth)


def test_a_single_trial_with_a_tall_integer_matrix():
    A = [[1, 0, 1], [0, 1, 1], [1, 1, 2], [2, 0, 2]]
    assert repr(recovers(A, [0, 0, 5])) == "Verdict(recovered)"
    assert repr(recovers(A, [[1], [2], [0]])) == "Verdict(failed)"
    assert recovers(np.eye(4, 3), [1, 2, 3]).recovered


@pytest.mark.parametrize("kind", ["orthonormal", "general", "complex"])
def test_the_matrix_free_search(kind, rng, monkeypatch):
    monkeypatch.setattr(decide, "SMALL_TIGHT", 0)
    monkeypatch.setattr(decide, "SMALL_GENERAL", 0)
    monkeypatch.delattr(Operator, "_matrix")
    rows = rng.permutation(67)[:32]
    A, matrix = PartialDCT(67, rows), scipy.fft.dct(np.eye(67), axis=0, norm="ortho")[rows]
    X = signals(rng, 67, range(5, 25), 20, complex_=kind == "complex")
    if kind == "general":
        sizes = rng.uniform(0.8, 1.2, 67)
        A, matrix = scipy.sparse.csr_array(1e6 * matrix * sizes), matrix * sizes
    assert_right(recovers(A, X), (by_clarabel if kind == "complex" else by_highs)(matrix, X))


def test_the_matrix_free_search_is_not_fooled_by_what_it_cannot_see(gaussian, monkeypatch):
    monkeypatch.setattr(decide, "SMALL_GENERAL", 0)
    A, X, truth = (part[:32].copy() for part in gaussian)
    rows = np.ones((32, M))
    rows[16:, :10] = 1e-18
    X[:2] = np.eye(N)[0] + np.eye(N)[1]
    A[0, :, 1], A[1, :, 1], truth[:2] = A[0, :, 0], -A[1, :, 0], False
    verdict = recovers(Diagonal(rows) @ Dense(A), X)
    assert_right(verdict, truth, decided=0.45)
    assert verdict.decided[:2].tolist() == [False, True]


def test_a_long_transform_is_never_made_dense(rng):
    n = 2**16  # the matrix would take 8 GiB
    A = PartialDCT(n, rng.permutation(n)[: n // 4])
    assert repr(recovers(A, sparse(rng, n, 1000))) == "Verdict(recovered)"
    assert repr(recovers(A, sparse(rng, n, 8000))) == "Verdict(failed)"


def test_the_inverse_factor_is_choleskys(rng):
    rows = draw(rng, (47, 60), True)
    matrix = rows @ rows.conj().T
    expected = np.linalg.inv(np.linalg.cholesky(matrix))
    np.testing.assert_allclose(jax.jit(inverse_factor)(matrix), expected, atol=1e-13)


def test_bad_input_is_refused(gaussian):
    A, X, _ = gaussian
    with pytest.raises(ValueError, match="transpose x"):
        recovers(A, X.T)
    with pytest.raises(ValueError, match="batch axes disagree"):
        recovers(A, X[:5])
    with pytest.raises(ValueError, match="x has NaN"):
        recovers(A, X * np.nan)
    with pytest.raises(ValueError, match="max_steps"):
        recovers(A, X, max_steps=-1)
