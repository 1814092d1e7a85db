"""Sweeps of any estimator, on fixed matrices and with other generators; and the logistic fit."""

import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import l1jax
from l1jax import _files, plot, trials
from l1jax._compile import threads
from l1jax.solvers import ProjectionADMM
from l1jax.trials import checkpoint
from tests.reference import draw, highs
from tests.trials.sweep_process import GRID, run, tallies

KEY = jax.random.key(7)
sweep = functools.partial(trials.sweep, key=KEY, progress=False)


def least_norm(problem):
    return jnp.linalg.pinv(problem.A.matrix) @ problem.b


def with_scipy(problem):
    return highs(np.asarray(problem.A.matrix), np.asarray(problem.b))


def test_several_estimators_meet_the_same_trials_and_resume(tmp_path):
    solvers = {"exact": trials.recovers, "HiGHS": with_scipy, "least norm": least_norm}
    run(10, solver=solvers, checkpoint=tmp_path / "sweep")
    results = run(solver=solvers, checkpoint=tmp_path / "sweep")
    assert tallies(results["exact"]) == tallies(run())
    assert results["HiGHS"].successes.tolist() == results["exact"].successes.tolist()
    np.testing.assert_allclose(results["least norm"].mean_error, 0.5**0.5, atol=0.05)
    with pytest.raises(ValueError, match="the solver was"):
        run(solver=solvers | {"HiGHS": least_norm}, checkpoint=tmp_path / "sweep")


def test_a_network_and_a_solver_on_one_fixed_matrix(rng):
    A = draw(rng, (12, 24))
    net = l1jax.learned.ALISTA(A, 4)
    results = sweep({"k": 4}, 30, ensemble=A, solver={"net": net, "ADMM": ProjectionADMM()})
    keys = [jax.random.split(jax.random.fold_in(KEY, i), 3)[1] for i in range(30)]
    X = np.stack([trials.sparse_signal(key, 24, 4) for key in keys])
    np.testing.assert_allclose(
        results["net"].mean_error, trials.relative_error(net(X @ A.T), X).mean()
    )
    assert results["ADMM"].successes == sum(abs(highs(A, A @ x) - x).max() < 1e-7 for x in X)
    with pytest.raises(ValueError, match="must give 24 entries"):
        sweep({"k": 4}, 1, ensemble=A, solver=lambda problem: problem.b)


def test_rbg_keys_give_the_same_trials_on_every_schedule():
    key = jax.random.key(3, impl="rbg")
    found = [
        tallies(sweep(GRID, 20, key=key, **o)) for o in ({}, {"schedule": "wide", "chunk_size": 7})
    ]
    assert found[0] == found[1]


def test_workers_keep_the_callers_contexts():
    def settings(_):
        return threading.get_ident(), jax.threefry_partitionable.value, jax.enable_x64.value

    with jax.threefry_partitionable(False), jax.enable_x64(False):
        found = list(threads.in_threads(settings, range(4), 2))
    assert {entry[1:] for entry in found} == {(False, False)}
    assert threading.get_ident() not in {entry[0] for entry in found}


def test_a_change_in_jax_is_not_blamed_on_the_users_function(tmp_path):
    path = tmp_path / "sweep"
    run(3, checkpoint=path)
    with (
        jax.threefry_partitionable(False),
        pytest.raises(ValueError, match="JAX draws other") as refusal,
    ):
        run(3, checkpoint=path)
    assert "ensemble" not in str(refusal.value)
    assert (
        _files.read(path, checkpoint.KIND, checkpoint.VERSION)[1]["jax"]["version"]
        == jax.__version__
    )


def result_of(k, successes, count):
    zeros = np.zeros_like(successes)
    return trials.SweepResult(
        {"n": 100 + zeros, "m": 50 + zeros, "k": k}, successes, count - successes, zeros, zeros
    )


@pytest.mark.parametrize("shared", [True, False])
def test_the_fits_intervals_cover_the_truth(rng, shared):
    k, covered = np.arange(10, 31, 2), []
    for _ in range(200):
        luck = rng.random((100, 1 if shared else k.size))
        found = result_of(k, np.sum(luck < scipy.special.expit((19 - k) / 2), 0), 100).transition()
        pairs = (found.midpoint_interval, 19), (found.width_interval, 4 * np.log(9))
        covered.append([low < truth < high for (low, high), truth in pairs])
    assert np.all(np.mean(covered, 0) > 0.9)
    assert np.ptp(found.midpoint_interval) < 2


def test_a_jump_is_located_and_a_curve_that_never_crosses_is_not():
    k = np.arange(10, 16)
    jump = result_of(k, 50 * (k < 13), 50)
    assert jump.transition().midpoint == pytest.approx(12.5)
    assert np.isnan(result_of(k, 50 - k, 50).transition().midpoint)
    ax = plot.phase_diagram(jump, fit=True)
    assert ax.containers[0][0].get_xydata() == pytest.approx(np.array([[0.5, 0.25]]))
