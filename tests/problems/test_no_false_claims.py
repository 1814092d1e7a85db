"""Ordinary data on which a careless certificate passes a wrong answer. NumPy is the judge."""

import warnings

import numpy as np
import pytest
import scipy.fft
from sklearn.linear_model import Lasso

import l1jax
from benchmarks.stress.audit import Audit
from benchmarks.stress.problems import Setting, draw
from benchmarks.stress.run import results
from l1jax import Status, solvers
from l1jax._compile import device
from l1jax.operators import PartialDCT

TONES, SIZES = [5, 20, 41, 77], [8.0, -5.0, 3.0, 2.0]


def quietly(problem, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", l1jax.ConvergenceWarning)
        return l1jax.solve(problem, *arguments, **options)


def sampled_tones(rng, constant, noise, dtype):
    """100 samples of four tones on a constant: the matrix, its rows, and b."""
    x = np.zeros(256)
    x[TONES] = SIZES
    rows = np.sort(rng.permutation(256)[:100])
    A = scipy.fft.idct(np.eye(256), norm="ortho", axis=0)[rows]
    return A, rows, (A @ x + constant + noise * rng.standard_normal(100)).astype(dtype)


def as_given(A, rows, form, dtype):
    return A.astype(dtype) if form == "matrix" else PartialDCT(256, np.arange(256)).H[rows]


@pytest.mark.parametrize("form", ["matrix", "operator"])
@pytest.mark.parametrize(("dtype", "constant"), [("float32", 1e4), ("float64", 1e7)])
def test_bpdn_finds_the_tones_on_a_large_constant(dtype, constant, form, rng):
    A, rows, b = sampled_tones(rng, constant, 0.01, dtype)
    solution = l1jax.solve(l1jax.BPDN(as_given(A, rows, form, dtype), b, 0.1))
    x = np.asarray(solution.x, float)
    rounding = 4 * np.finfo(dtype).eps * np.linalg.norm(b)
    assert solution.converged
    assert np.linalg.norm(A @ x - b) <= 0.101 + rounding
    np.testing.assert_allclose(x[TONES], SIZES, atol=0.2)


@pytest.mark.parametrize("solver", [solvers.DualADM(), solvers.SPGL1()], ids=str)
def test_no_solver_passes_off_the_constant_alone(solver, rng):
    A, _, b = sampled_tones(rng, 1e7, 0.01, "float64")
    solution = quietly(l1jax.BPDN(A, b, 0.1), solver)
    assert not solution.converged or np.linalg.norm(A @ solution.x - b) <= 0.101
    constant_alone = np.linalg.lstsq(A[:, :1], b)[0] * np.eye(256)[0]
    assert l1jax.certify(l1jax.BPDN(A, b, 0.1), constant_alone).infeasibility > 1e-6


def test_single_precision_bpdn_stays_in_its_ball_at_any_noise_level(rng):
    converged = 0
    for snr in np.linspace(20, 100, 280):
        A = rng.standard_normal((100, 256)).astype(np.float32)
        clean, noise = A[:, :10] @ rng.standard_normal(10), rng.standard_normal(100)
        epsilon = np.linalg.norm(clean) * 10 ** (-snr / 20)
        b = (clean + epsilon * noise / np.linalg.norm(noise)).astype(np.float32)
        solution = quietly(l1jax.BPDN(A, b, epsilon))
        if solution.converged:
            converged += 1
            residual = np.linalg.norm(A @ np.asarray(solution.x, float) - b)
            assert residual <= 1.01 * epsilon + 3 * np.finfo(np.float32).eps * np.linalg.norm(b)
    assert converged == 280


@pytest.mark.parametrize("form", ["matrix", "operator"])
@pytest.mark.parametrize(
    ("dtype", "constant", "noise"),
    [("float32", 1e4, 0), ("float64", 1e7, 0), ("float64", 1e7, 1e-4)],
)
def test_basis_pursuit_keeps_small_entries_beside_a_constant(dtype, constant, noise, form, rng):
    A, rows, b = sampled_tones(rng, constant, noise, dtype)
    solution = l1jax.solve(l1jax.BasisPursuit(as_given(A, rows, form, dtype), b))
    np.testing.assert_allclose(solution.x[np.array(TONES)], SIZES, atol=0.2)


def table_with_a_large_mean(rng, dtype):
    A = np.column_stack([np.ones(300), rng.standard_normal((300, 55))]).astype(dtype)
    b = (2e6 + A[:, 1:6] @ [30, -20, 10, 10, 5] + rng.standard_normal(300)).astype(dtype)
    problem = l1jax.Lasso(A, b, 300.0, weights=np.arange(56) > 0)
    A, b = A.astype(float), b.astype(float)
    fit = Lasso(1.0, tol=1e-12).fit(A[:, 1:], b)

    def objective(x):
        return np.sum((A @ x - b) ** 2) / 2 + 300 * np.abs(x[1:]).sum()

    return (
        problem,
        lambda x: objective(np.asarray(x, float)) / objective(np.append(fit.intercept_, fit.coef_)),
    )


def test_a_large_mean_does_not_make_the_objective_vanish(rng, monkeypatch):
    problem, over_the_optimum = table_with_a_large_mean(rng, "float64")
    assert over_the_optimum(l1jax.solve(problem).x) < 1 + 1e-6

    problem, over_the_optimum = table_with_a_large_mean(rng, "float32")
    monkeypatch.setattr(device, "CPU", device.CPU._replace(double=False))  # which would finish it
    with pytest.warns(l1jax.ConvergenceWarning, match="STALLED.*[Cc]entre"):
        solution = l1jax.solve(problem)
    assert over_the_optimum(solution.x) < 1.5  # the mean itself has only a few digits left
    mean_alone = np.mean(np.asarray(problem.b, float)) * np.eye(56)[0]
    assert l1jax.certify(problem, mean_alone).error > 0.1


@pytest.mark.parametrize("decimals", [8, 12, 14])
def test_homotopy_on_columns_that_nearly_repeat(decimals, rng):
    B, b = rng.standard_normal((40, 50)), rng.standard_normal(40)
    solution = quietly(l1jax.Lasso(np.hstack([B, B.round(decimals)]), b, 0.01), solvers.Homotopy())
    x = np.asarray(solution.x)
    best = Lasso(0.01 / 40, fit_intercept=False, tol=1e-12, max_iter=10**6).fit(B, b).coef_
    found = np.sum((B @ (x[:50] + x[50:]) - b) ** 2) / 2 + 0.01 * np.abs(x).sum()
    assert found <= (np.sum((B @ best - b) ** 2) / 2 + 0.01 * np.abs(best).sum()) * (1 + 1e-5)


class Wrecker(solvers.Solver):
    """Jumps to a far worse point, and says that it can do no more."""

    def init(self, problem, x=None, y=None):
        return solvers.State.start(0 * problem.adjoint(problem.b), 0 * problem.b)

    def step(self, problem, state):
        return state.advance(state.x + 1e23, state.y, products=0, halt=Status.STALLED)


@pytest.mark.parametrize("scalars", [{"lam": 0.01}, {"epsilon": 0.1}], ids=str)
def test_a_stalled_point_is_never_worse_than_the_start(scalars, rng):
    model = l1jax.Lasso if "lam" in scalars else l1jax.BPDN
    solution = quietly(model(rng.standard_normal((4, 8)), np.ones(4), **scalars), Wrecker())
    assert solution.status == Status.STALLED
    assert not solution.x.any()


STRESSED = [
    Setting("BasisPursuit", "plain", "float64", "wide"),
]
STRESSED_FURTHER = [
    Setting("BPDN", "plain", "float32", "wide"),
    Setting("Lasso", "weights", "float32", "tall"),
    Setting("L1L1", "nonneg", "float64", "wide"),
    Setting("RelaxedBPDN", "complex", "float64", "operator"),
    Setting("BPDN", "weights", "float64", "groups"),
    Setting("Lasso", "plain", "float32", "total variation"),
    Setting("BPDN", "weights", "float64", "bounds"),
    Setting("Lasso", "nonneg", "float64", "elastic net"),
]


@pytest.mark.parametrize(
    "setting",
    [*STRESSED, *(pytest.param(s, marks=pytest.mark.exhaustive) for s in STRESSED_FURTHER)],
    ids="-".join,
)
def test_a_share_of_the_stress_run(setting):
    verdicts = [result.verdict for result in results(setting, 60, seed=1)]
    assert "wrong" not in verdicts
    assert verdicts.count("proven") >= 15


@pytest.mark.parametrize(
    ("setting", "count"),
    [
        (Setting("L1L1", "weights", "float32", "groups"), 3),
        (Setting("Lasso", "weights", "float32", "trend filtering"), 40),
    ],
    ids=["nearly dependent free columns", "a signal under a free offset"],
)
@pytest.mark.exhaustive
def test_free_groups_and_differences_hide_nothing(setting, count):
    assert "wrong" not in [result.verdict for result in results(setting, count)]


def test_the_audit_catches_a_wrong_answer():
    instance = draw(Setting("Lasso", "plain", "float64", "wide"), 0)
    x, y = np.zeros(48), np.zeros(20)
    assert Audit(instance).verdict(x, y, 1e-6) == "wrong"
