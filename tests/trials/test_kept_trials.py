"""Functions that ask for parts of a trial by name, and each trial's own figures."""

import functools
import itertools
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.linalg import norm

import l1jax
from l1jax import _files, trials
from l1jax.trials import checkpoint
from l1jax.trials.functions import Function
from tests.trials import sweep_process
from tests.trials.kept_sweep import GRID, KEY, run

COUNT = 9


@functools.cache
def by_hand():
    """For each method, (points, trials, the error and the statistics)."""
    rows = {"oracle": [], "threshold": []}
    for k, snr, index in itertools.product(GRID["k"], GRID["snr"], range(COUNT)):
        keys = jax.random.split(jax.random.fold_in(KEY, index), 3)
        A = np.asarray(trials.gaussian(keys[0], 12, 24).matrix)
        truth = np.asarray(trials.sparse_signal(keys[1], 24, k))
        b = np.asarray(trials.add_white_noise(keys[2], A @ truth, snr=snr))
        sigma, g, oracle = norm(b - A @ truth) / 12**0.5, A.T @ b / 12, np.zeros(24)
        oracle[truth != 0] = np.linalg.lstsq(A[:, truth != 0], b)[0]
        shrunk = np.sign(g) * np.maximum(abs(g) - 2 * sigma, 0)
        for name, x in zip(rows, (oracle, shrunk), strict=True):
            error = norm(x - truth) / norm(truth)
            rows[name].append([error, norm(A @ x - b) / sigma, np.count_nonzero(x) - k])
    return {name: np.reshape(values, (4, COUNT, 3)) for name, values in rows.items()}


def assert_as_by_hand(results):
    for method, result in results.items():
        expected = by_hand()[method]
        kept = np.dstack([result.per_trial[name] for name in ("error", "fit", "extra")])
        np.testing.assert_allclose(kept, expected, atol=1e-9)
        np.testing.assert_allclose(result.mean_error_se, scipy.stats.sem(expected[..., 0], 1))
        np.testing.assert_array_equal(result.per_trial["success"].sum(1), result.successes)


def test_each_trial_is_kept_and_is_a_row_of_a_table():
    results = run(COUNT)
    assert_as_by_hand(results)
    frame = pd.DataFrame(results["oracle"].trial_table()).set_index(["k", "snr", "trial"])
    assert len(frame) == 4 * COUNT
    assert frame.loc[(4, 10, 7), "fit"] == pytest.approx(by_hand()["oracle"][2, 7, 1])
    plain = run(COUNT, keep_trials=False)["oracle"]
    assert plain.per_trial is None
    np.testing.assert_array_equal(plain.mean_error_se, results["oracle"].mean_error_se)
    with pytest.raises(ValueError, match="keep_trials=True"):
        plain.trial_table()


def test_kept_trials_survive_a_version_5_checkpoint(tmp_path):
    path = shutil.copy(Path(__file__).with_name("kept_v5.npz"), tmp_path)
    version, _, arrays = _files.read(path, checkpoint.KIND, 99)
    assert (version, arrays["kept"].shape) == (5, (4, 2, 5, 7))
    with pytest.raises(ValueError, match="keep_trials=True"):
        run(COUNT, checkpoint=path, keep_trials=False)
    run(7, checkpoint=path)
    assert_as_by_hand(run(COUNT, checkpoint=path))


def test_verdicts_are_kept_too(tmp_path):
    sweep_process.run(4, checkpoint=tmp_path / "sweep", keep_trials=True)
    result = sweep_process.run(checkpoint=tmp_path / "sweep", keep_trials=True)
    assert sorted(result.per_trial) == ["decided", "steps", "success"]
    np.testing.assert_array_equal(result.per_trial["success"].sum(1), sweep_process.run().successes)


def with_numpy(A, b, truth):
    x = np.zeros(24)
    x[truth != 0] = np.linalg.lstsq(A.matrix[:, truth != 0], b)[0]
    return x


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options", [{"schedule": "wide", "chunk_size": 7}, {"solver": {"oracle": with_numpy}}]
)
def test_side_by_side_and_on_the_host(options):
    assert_as_by_hand(run(COUNT, **options))


@pytest.mark.exhaustive
def test_joint_signals_are_rows_for_an_estimator_and_flat_for_a_statistic():
    result = trials.sweep(
        {"n": 24, "m": 12, "k": 2, "signals": 3, "sigma": 0.1},
        4,
        key=KEY,
        signal=trials.joint_signal,
        problem=lambda A, b, truth: l1jax.Lasso(A, b, 1.0, joint=True, weights=1 / abs(truth[0])),
        solver=lambda truth: truth + jnp.zeros((3, 1)),
        statistics={
            "steps": lambda x, A, b, epsilon: jnp.linalg.norm(A @ x - b) / epsilon,
            "free": lambda problem, sigma: sigma * jnp.isfinite(problem.weights).sum(),
        },
        keep_trials=True,
        progress=False,
    )
    np.testing.assert_allclose(result.per_trial["steps"], 1)
    np.testing.assert_allclose(result.per_trial["free"], 0.2)
    assert not result.per_trial["trial_steps"].any()


@pytest.mark.parametrize(
    ("role", "function", "names"),
    [
        ("statistic", lambda estimate, original: 0, "x truth"),
        ("statistic", lambda x_hat, x: 0, "x truth"),
        ("statistic", lambda a, b: 0, "x truth"),
        ("statistic", lambda *pair: 0, "x truth"),
        ("statistic", lambda x_hat, A, b: 0, "x A b"),
        ("statistic", lambda x, k: 0, "x k"),
        ("statistic", lambda x, k=1, *, sigma: 0, "x sigma"),
        ("solver", lambda k, snr, b=0: 0, "problem snr"),
        ("solver", lambda b, A: 0, "b A"),
    ],
)
def test_what_an_argument_stands_for(role, function, names):
    assert Function.of(function, role, ["k"]).names == tuple(names.split())


def test_a_name_that_the_trial_lacks_is_refused_with_those_that_it_has():
    with pytest.raises(ValueError, match=r"statistic needs level.*truth, sigma"):
        run(1, statistics={"fit": lambda x, truth, level: 0})
