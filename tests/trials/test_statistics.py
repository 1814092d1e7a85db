"""Estimators that take names from the grid, and a user's own statistics."""

import functools
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import l1jax
from l1jax import _files, trials
from l1jax.trials import checkpoint
from tests.trials.sweep_process import GRID, run

KEY, COUNT = jax.random.key(7), 20


def correlate(problem, k):
    """The k largest correlations."""
    g = problem.adjoint(problem.b)
    return jnp.where(jnp.abs(g) >= jnp.sort(jnp.abs(g))[-k], g, 0)


def correlate_on_the_host(problem, k):
    largest = list(range(24))[-k:]
    g = problem.b @ np.asarray(problem.A.matrix)
    return np.where(np.isin(np.argsort(np.argsort(np.abs(g))), largest), g, 0)


STATISTICS = {
    "false": lambda x, truth: jnp.sum((x != 0) & (truth == 0)) / jnp.sum(x != 0),
    "exact": lambda x, truth: set(np.flatnonzero(x)) == set(np.flatnonzero(truth)),
    "first": lambda x, truth: x[0] / truth[0] * truth[0],  # NaN unless truth[0] is a nonzero
}
measure = functools.partial(run, solver=correlate, statistics=STATISTICS)


@functools.cache
def by_hand(k):
    values = []
    for index in range(COUNT):
        matrix_key, signal_key, _ = jax.random.split(jax.random.fold_in(KEY, index), 3)
        A = np.asarray(trials.gaussian(matrix_key, 12, 24).matrix)
        truth = np.asarray(trials.sparse_signal(signal_key, 24, k))
        g = A.T @ A @ truth
        chosen = np.argsort(-np.abs(g))[:k]
        false = np.mean(truth[chosen] == 0)
        values.append([false, false == 0, g[0] * (0 in chosen) if truth[0] else np.nan])
    return np.transpose(values)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"schedule": "wide", "chunk_size": 7}, marks=pytest.mark.exhaustive),
        {"solver": correlate_on_the_host},
    ],
    ids=["traced", "wide", "on the host"],
)
def test_means_and_standard_errors_are_those_of_the_trials(options):
    result = measure(COUNT, **options)
    values = np.array([by_hand(k) for k in GRID["k"]])
    assert np.isnan(values).any()
    for name, own in zip(STATISTICS, values.swapaxes(0, 1), strict=True):
        errors = [scipy.stats.sem(row[~np.isnan(row)]) for row in own]
        np.testing.assert_allclose(result.statistics[name], np.nanmean(own, 1), atol=1e-12)
        np.testing.assert_allclose(result.standard_errors[name], errors, atol=1e-12)
        assert result.table()[name] is result.statistics[name]
        assert result.table()[f"{name}_se"] is result.standard_errors[name]
    assert "false_se" in repr(result)


def test_a_version_3_checkpoint_resumes_with_its_statistics_and_no_others(tmp_path):
    """The sample is `measure(10, checkpoint=...)`."""
    path = shutil.copy(Path(__file__).with_name("checkpoint_v3.npz"), tmp_path)
    version, _, arrays = _files.read(path, checkpoint.KIND, 99)
    assert (version, arrays["trials"].tolist()) == (3, [10] * 3)
    with pytest.raises(ValueError, match="list of statistics was"):
        measure(COUNT, checkpoint=path, statistics=None)
    missed = {"false": lambda x, truth: jnp.sum((x == 0) & (truth != 0)) / jnp.sum(truth != 0)}
    with pytest.raises(ValueError, match="statistic has the same name"):
        measure(COUNT, checkpoint=path, statistics=STATISTICS | missed)
    resumed, whole = measure(COUNT, checkpoint=path).table(), measure(COUNT).table()
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-12), resumed, whole)


@pytest.mark.exhaustive
def test_a_greedy_solver_beside_verdicts_and_a_name_that_only_an_estimator_takes(tmp_path):
    solvers = {
        "exact": trials.recovers,
        "HTP": lambda problem, k, extra: l1jax.solve(problem, l1jax.solvers.HTP(k + extra)),
        "fixed": lambda problem, k=1: correlate(problem, k),
        "half": lambda problem, m: correlate(problem, m // 2),
    }
    grid, size = GRID | {"k": [1, 2], "extra": [-1, 0]}, {"size": lambda x, _: jnp.sum(x != 0)}
    options = {"key": KEY, "solver": solvers, "statistics": size, "progress": False}
    trials.sweep(grid, 3, checkpoint=tmp_path / "sweep", **options)
    results = trials.sweep(grid, 8, checkpoint=tmp_path / "sweep", **options)
    sizes = {name: list(result.statistics.get("size", [])) for name, result in results.items()}
    assert sizes == {"exact": [], "HTP": [0, 1, 1, 2], "fixed": [1] * 4, "half": [6] * 4}
    assert list(results["HTP"].successes > 0) == [False, True, False, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solver": lambda problem, lam: problem.b}, "solver needs lam"),
        ({"solver": lambda problem, k: l1jax.solve(problem, "HTP")}, "must be an instance"),
        ({"solver": trials.recovers}, "no x"),
        ({"statistics": [len]}, "dict of functions"),
        ({"statistics": {"rate": len}}, "has 'rate' already"),
        ({"statistics": {"a": len, "a_se": len}}, "has 'a_se' already"),
        ({"statistics": {"error": lambda x, truth: x - truth}}, "'error' must give one real"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        measure(COUNT, **change)
