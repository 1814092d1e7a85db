"""Each model, each solver on `Auto`'s list, and the verdicts."""

import jax
import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse

import l1jax
from benchmarks.accelerator.judges import is_recovered
from l1jax import operators as op
from l1jax.solvers import FISTA, InteriorPoint
from l1jax.solvers.interior_point import AnalysisInteriorPoint
from l1jax.solvers.primal_dual import PrimalDual
from l1jax.solvers.proximal_cg import ProximalCG, WhitenedCG
from l1jax.solvers.splitting import Splitting
from tests.accelerator.host import assert_solved, differences, draw, error, measured

pytestmark = pytest.mark.accelerator

# Solvers are named where they can be, since `Auto` would finish before it came to most of them.
MODELS = {
    "BasisPursuit": ({}, InteriorPoint()),
    "BPDN": ({"epsilon": 1.0}, ProximalCG()),
    "Lasso": ({"lam": 2.0}, FISTA(restart=True)),
    "L1L1": ({"nu": 4.0}, PrimalDual()),
    "RelaxedBPDN": ({"epsilon": 0.5, "lam": 2.0}, AnalysisInteriorPoint()),
}


@pytest.mark.parametrize("model", MODELS)
def test_a_model_by_one_solver(model, precision, rng):
    (scalars, solver), A = MODELS[model], draw(rng, (20, 48))
    b, _ = measured(rng, A, 3, noise=0.02)
    found = l1jax.solve(getattr(l1jax, model)(A, b, **scalars), solver)
    assert_solved(found, precision, A, b, **scalars)


def test_a_stack_of_pursuits_at_the_transition(precision, rng):
    A = draw(rng, (16, 20, 48))
    b, _ = measured(rng, A, 7, trials=(16,))
    assert_solved(l1jax.solve_batch(l1jax.BasisPursuit(A, b)), precision, A, b)


def test_complex_lassos_on_a_transform_under_jit(precision, rng):
    rows = rng.permutation(4096)[:600]
    A = np.exp(-2j * np.pi * np.outer(rows, np.arange(4096)) / 4096) / 64
    b, _ = measured(rng, A, 20, noise=0.02, trials=(4,))
    found = jax.jit(l1jax.solve_batch)(l1jax.Lasso(op.PartialFFT(4096, rows), b, 0.01))
    assert_solved(found, precision, A, b, lam=0.01)


def test_the_interior_point_drops_dependent_rows(precision, rng):
    A = draw(rng, (60, 150))
    A = np.vstack([A, A[:20], 2 * A[20:40]])
    b, _ = measured(rng, A, 10)
    assert_solved(l1jax.solve(l1jax.BasisPursuit(A, b), InteriorPoint()), precision, A, b)


def test_whitened_steps(precision, rng):
    A = draw(rng, (20, 48)) + 1
    b, _ = measured(rng, A, 3)
    assert_solved(l1jax.solve(l1jax.BasisPursuit(A, b), WhitenedCG()), precision, A, b)


def test_a_working_set_of_a_large_complex_matrix(precision, rng):
    A = draw(rng, (300, 2000), True)
    b, _ = measured(rng, A, 10, noise=0.02)
    assert_solved(l1jax.solve(l1jax.Lasso(A, b, 100.0)), precision, A, b, lam=100)


def test_a_working_set_of_a_sparse_matrix(precision, rng):
    A = scipy.sparse.csc_array(draw(rng, (500, 2000)) * (rng.random((500, 2000)) < 0.02))
    b, _ = measured(rng, A, 10, noise=0.02)
    assert_solved(l1jax.solve(l1jax.Lasso(A, b, 1.0)), precision, A, b, lam=1)


def test_a_path(precision, rng):
    A = draw(rng, (20, 48))
    b, _ = measured(rng, A, 3, noise=0.02)
    lam = np.array([8.0, 4.0, 2.0])
    path = l1jax.solve_path(l1jax.Lasso(A, b, lam))
    for value, x, y in zip(lam, np.asarray(path.x), np.asarray(path.y), strict=True):
        assert error(A, b, x, y, lam=value) <= 2 * precision.tol


def _blocks(side):
    return np.kron([[0.2, 1.0], [0.6, 0.2]], np.ones((side // 2, side // 2))).ravel()


def test_splitting_on_patterns_with_a_mean(precision, rng):
    A, D = 1.0 * (rng.random((100, 256)) < 0.5), op.Gradient((16, 16))
    b = A @ _blocks(16) + 0.1 * draw(rng, 100)
    found = l1jax.solve(l1jax.Lasso(A, b, 1.0, analysis=D, groups=D.groups), Splitting(), tol=1e-3)
    assert_solved(found, precision, A, b, 1e-3, lam=1, D=differences((16, 16)), layers=2)


def test_rough_splitting_denoises(precision, rng):
    b, D = _blocks(48) + 0.1 * draw(rng, 48**2), op.Gradient((48, 48))
    found = l1jax.solve(l1jax.Lasso(op.Identity(48**2), b, 0.05, analysis=D), tol=1e-2)
    A = scipy.sparse.eye_array(48**2)
    assert_solved(found, precision, A, b, 1e-2, lam=0.05, D=differences((48, 48)))


def test_a_long_trend_filter(precision, rng):
    n = 20_000
    b, A = np.cumsum(rng.choice([-1.0, 1.0], n)), scipy.sparse.eye_array(n).tocsr()
    found = l1jax.solve(l1jax.Lasso(op.Identity(n), b, 5.0, analysis=op.Difference(n)))
    assert_solved(found, precision, A, b, lam=5, D=A[1:] - A[:-1])


def test_verdicts_on_matrices_with_dependent_rows(rng):
    A = draw(rng, (16, 20, 48))
    A[::2, -1] = A[::2, 0]
    _, x = measured(rng, A, 7, trials=(16,))
    verdict = l1jax.trials.recovers(A, x)
    expected = np.array([is_recovered(*trial) for trial in zip(A, x, strict=True)])
    assert 0 < expected.sum() < 16
    assert np.all(verdict.decided)
    np.testing.assert_array_equal(verdict.recovered, expected)


def test_verdicts_on_a_transform(rng):
    rows = rng.permutation(512)[:80]
    A = scipy.fft.dct(np.eye(512), axis=0, norm="ortho")[rows]
    x = np.stack([measured(rng, A, k)[1] for k in (4, 8, 40, 60)])
    verdict = l1jax.trials.recovers(op.PartialDCT(512, rows), x)
    assert np.all(verdict.decided)
    np.testing.assert_array_equal(verdict.recovered, [is_recovered(A, each) for each in x])
