import jax
import numpy as np
import pytest

import l1jax
from l1jax import Status
from l1jax.operators import PartialDCT
from l1jax.solvers import Auto, DualADM, ProjectionADMM, Proximity
from tests.reference import certificate, draw, highs, sparse

TRIALS, M, N = 37, 12, 24


def signals(rng):
    return np.stack([sparse(rng, N, 1 + trial % 9) for trial in range(TRIALS)])


@pytest.mark.parametrize(
    ("solver", "stacked", "options"),
    [
        (Auto(), False, {}),
        (Auto(), True, {}),
        (Auto(), True, {"schedule": "wide", "chunk_size": 20}),
        (ProjectionADMM(), False, {"chunk_size": 100}),
        (DualADM(), False, {"schedule": "sequential", "chunk_size": 5}),
    ],
    ids=str,
)
def test_every_schedule_agrees_with_highs(solver, stacked, options, rng):
    A = draw(rng, (TRIALS, M, N) if stacked else (M, N))
    B = np.einsum("...mn,...n->...m", A, signals(rng))
    found = l1jax.solve_batch(l1jax.BasisPursuit(A, B), solver, max_steps=10**6, **options)
    assert all(len(field) == TRIALS for field in jax.tree.leaves(found))
    assert found.converged.all()
    best = [np.abs(highs(A[t] if stacked else A, B[t])).sum() for t in range(TRIALS)]
    np.testing.assert_allclose(np.abs(found.x).sum(1), best, rtol=1e-5)


def test_scalars_weights_and_transforms_may_be_stacked(rng):
    rows = np.stack([rng.permutation(N)[:M] for _ in range(3)])
    B, lam, weights = draw(rng, (3, M)), np.array([0.1, 0.2, 0.3]), rng.uniform(1, 2, (3, N))
    batch = l1jax.Lasso(PartialDCT(N, rows), B, lam, weights=weights)
    found = l1jax.solve_batch(batch, Proximity())
    for t in range(3):
        problem = l1jax.Lasso(PartialDCT(N, rows[t]), B[t], lam[t], weights=weights[t])
        assert max(certificate(problem, found.x[t], found.y[t])) <= 1e-6
        assert batch.objective(found.x)[t] == pytest.approx(problem.objective(found.x[t]))
    assert not l1jax.solve_batch(batch, Proximity(), init=found).steps.any()


@pytest.mark.parametrize("solver", [Auto(), DualADM()], ids=str)
def test_a_bad_or_slow_trial_changes_no_other(solver, rng):
    A = draw(rng, (M, N))
    B = signals(rng) @ A.T
    solve = jax.jit(lambda B: l1jax.solve_batch(l1jax.BasisPursuit(A, B), solver))
    spoilt = B.copy()
    spoilt[0, 3], spoilt[1] = np.nan, draw(rng, M)
    clean, found = solve(B), solve(spoilt)
    assert (found.status[0], found.steps[0], found.converged[0]) == (Status.INVALID, 0, False)
    np.testing.assert_allclose(found.x[2:], clean.x[2:], atol=1e-12)
    np.testing.assert_array_equal(found.steps[2:], clean.steps[2:])


def test_more_trials_do_not_compile_the_solver_again(rng):
    A, traces = draw(rng, (600, 2, 3)), []

    class Counted(DualADM):
        def step(self, problem, state):
            traces.append(0)
            return super().step(problem, state)

    l1jax.solve_batch(l1jax.Lasso(A[:200], A[:200, :, 0], 0.1), Counted(), tol=1e-2)
    before = len(traces)
    l1jax.solve_batch(l1jax.Lasso(A, A[:, :, 0], 0.1), Counted(), tol=1e-2)
    assert len(traces) == before > 0


def test_failures_are_counted_in_one_warning(rng):
    B = draw(rng, (3, M)) * [[0], [1], [1]]
    with pytest.warns(l1jax.ConvergenceWarning, match=r"2 of 3 trials.*MAX_STEPS"):
        found = l1jax.solve_batch(l1jax.BasisPursuit(draw(rng, (M, N)), B), DualADM(), max_steps=2)
    assert "3 trials: 1 CONVERGED, 2 MAX_STEPS" in repr(found)


def test_misshapen_batches_are_refused(rng):
    A = draw(rng, (M, N))
    with pytest.raises(ValueError, match="Use solve"):
        l1jax.solve_batch(l1jax.BasisPursuit(A, A[:, 0]))
    with pytest.raises(ValueError, match=r"b has \(3,\), lam has \(2,\)"):
        l1jax.Lasso(A, draw(rng, (3, M)), [1, 2])
    with pytest.raises(ValueError, match="schedule"):
        l1jax.solve_batch(l1jax.BasisPursuit(A, draw(rng, (3, M))), schedule="fast")
