import functools
import gc
import shutil
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import l1jax
from l1jax import _files, trials
from l1jax._compile import device
from l1jax.solvers import DualADM
from l1jax.trials import checkpoint, devices, sweeps
from tests.reference import highs
from tests.trials.sweep_process import GRID, TRIALS, run, tallies

KEY = jax.random.key(7)
sweep = functools.partial(trials.sweep, key=KEY, progress=False)


def keys(count):
    return jax.vmap(lambda i: jax.random.split(jax.random.fold_in(KEY, i), 3))(np.arange(count))


def test_a_sweep_counts_what_highs_finds_on_the_documented_data():
    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def data(keys, k):
        return trials.gaussian(keys[0], 12, 24).matrix, trials.sparse_signal(keys[1], 24, k)

    expected = [
        sum(abs(highs(A, A @ x) - x).max() < 1e-7 for A, x in zip(*found, strict=True))
        for found in jax.device_get([data(keys(TRIALS), k) for k in GRID["k"]])
    ]
    result = run()
    assert result.successes.tolist() == expected
    assert (result.successes + result.failures).tolist() == [TRIALS] * 3


def test_rates_match_those_of_exact_basis_pursuit():
    # HiGHS recovered these fractions of 1,000 trials.
    exact = {26: 0.98, 31: 0.74, 36: 0.27, 41: 0.03}
    result = sweep({"n": 256, "m": 100, "k": list(exact)}, 100)
    low, high = result.interval(0.999)
    assert np.all((low < list(exact.values())) & (list(exact.values()) < high))
    assert result.undecided.sum() <= 2


def test_new_sparsities_keys_and_counts_do_not_compile(compilations):
    run()
    other, before = jax.random.key(8), compilations()
    result = sweep(
        [{"n": 24, "delta": 0.5, "rho": [0.1, 0.25]}, {"n": 24, "delta": 0.5, "rho": 1}], 9
    )
    sweep(GRID, 100, key=other)
    assert compilations() == before
    assert (result.grid["m"].tolist(), result.grid["k"].tolist()) == ([12] * 3, [1, 3, 12])


def test_verdicts_do_not_depend_on_the_schedule():
    assert tallies(run(schedule="wide", chunk_size=7)) == tallies(run())


@pytest.mark.exhaustive
def test_memory_does_not_grow_with_the_trials(monkeypatch, request):
    monkeypatch.setattr(device, "cores", lambda: 2)
    monkeypatch.setattr(devices, "QUEUE", 4)
    with_outcomes = sweeps.with_outcomes

    def collected(*arguments):
        # Python keeps up to 600 kB of freed tuples for reuse, until a full collection.
        gc.collect()
        return with_outcomes(*arguments)

    run()
    monkeypatch.setattr(sweeps, "with_outcomes", collected)
    peaks = []
    gc.freeze()  # so that a collection skips what other tests left
    request.addfinalizer(gc.unfreeze)
    for count in (3000, 30_000):
        tracemalloc.start()
        sweep({"n": 24, "m": 12, "k": 0}, count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 27_000 * 4  # one small number a trial would show


def identity(key, m, n):
    return jnp.eye(m, n)


@pytest.mark.parametrize("schedule", ["sequential", "wide"])
def test_noisy_lasso_errors_match_soft_thresholding(schedule):
    grid = {"n": 8, "m": 8, "k": 3, "sigma": [0.01, 0.1], "lam": [0.02, 0.2]}
    options = {"problem": l1jax.Lasso, "solver": DualADM(), "tol": 1e-13, "threshold": 0.15}
    result = sweep(grid, 20, ensemble=identity, schedule=schedule, **options)
    x, noise = jax.device_get(
        jax.jit(
            jax.vmap(lambda k: (trials.sparse_signal(k[1], 8, 3), jax.random.normal(k[2], (8,))))
        )(keys(20))
    )
    b = x + result.grid["sigma"][:, None, None] * noise
    shrunk = np.sign(b) * np.maximum(abs(b) - result.grid["lam"][:, None, None], 0)
    errors = np.linalg.norm(shrunk - x, axis=-1) / np.linalg.norm(x, axis=-1)
    np.testing.assert_allclose(result.mean_error, errors.mean(1), rtol=1e-5)
    np.testing.assert_array_equal(result.successes, (errors <= 0.15).sum(1))
    assert not result.unconverged.any()


def test_noise_defaults_to_bpdn_at_the_noises_norm():
    def ones(key, n):
        return jnp.ones(n)

    def offset(key, b, shift):
        return b + shift

    # BPDN shrinks each entry by epsilon/√n, which undoes a positive shift and doubles a negative.
    grid = {"n": 4, "m": 4, "shift": [0.1, -0.1]}
    options = {
        "ensemble": identity,
        "signal": ones,
        "noise": offset,
        "tol": 1e-10,
        "threshold": 1e-4,
    }
    result = sweep(grid, 1, solver=DualADM(), **options)
    np.testing.assert_allclose(result.mean_error, [0, 0.2], atol=1e-5)
    assert result.successes.tolist() == [1, 0]
    assert sweep(grid, 1, solver=DualADM(), max_steps=1, **options).unconverged.tolist() == [1, 1]
    with pytest.warns(l1jax.ConvergenceWarning, match="No trial was decided at 2 of 2.*gamma"):
        result = sweep(grid, 1, solver=DualADM(gamma=5), **options)
    assert (result.undecided.tolist(), result.failures.tolist()) == ([1, 1], [0, 0])


def test_the_result_reports_undecided_trials_apart():
    counts = np.array([[30, 70, 0], [30, 60, 10], [0, 100, 0], [0, 0, 100]] * 4).T
    result = trials.SweepResult({"n": np.full(16, 9), "k": np.arange(16)}, *counts, np.ones(16))
    frame = pd.DataFrame(result.table(0.9))
    np.testing.assert_allclose(frame.rate[:4], [0.3, 1 / 3, 0, np.nan])

    def wilson(count):
        return stats.binomtest(count, 100).proportion_ci(0.9, "wilson")

    expected = [wilson(30), (wilson(30).low, wilson(40).high), wilson(0), (0, 1)]
    np.testing.assert_allclose(frame[["low", "high"]][:4], expected, atol=1e-12)
    title, header, first, *rest = repr(result).splitlines()
    assert title == "SweepResult(16 points, n=9, trials=100)"
    assert dict(zip(header.split(), first.split(), strict=True))["rate"] == "0.3"
    assert len(rest) == 12
    assert result._repr_html_().count("<tr>") == 14
    with pytest.raises(ValueError, match="confidence"):
        result.interval(95)


def test_an_interrupted_sweep_keeps_its_work_and_shows_progress(tmp_path, monkeypatch, capsys):
    path, record, lengths = tmp_path / "new" / "sweep.npz", sweeps.with_outcomes, []

    def interrupt(tallies, point, found):
        lengths.append(len(found.steps))
        if len(lengths) == 3:
            raise KeyboardInterrupt
        return record(tallies, point, found)

    monkeypatch.setattr(sweeps, "with_outcomes", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path)
    result = sweep(GRID, TRIALS, checkpoint=path, progress=True)
    assert sum(lengths[:2] + lengths[3:]) == 3 * TRIALS
    assert tallies(result) == tallies(run())
    bar = capsys.readouterr().err
    assert f"{sum(lengths[:2])}/135" in bar
    assert "135/135" in bar


@pytest.fixture
def saved(tmp_path):
    """Format version 1, after `run(10, checkpoint=...)`."""
    return shutil.copy(Path(__file__).with_name("checkpoint_v1.npz"), tmp_path)


def test_a_version_1_checkpoint_resumes(saved):
    assert tallies(run(checkpoint=saved)) == tallies(run())


def test_a_version_2_checkpoint_resumes(tmp_path):
    path = shutil.copy(Path(__file__).with_name("checkpoint_v2.npz"), tmp_path)
    version, _, arrays = _files.read(path, checkpoint.KIND, 99)
    assert (version, arrays["trials"].tolist()) == (2, [10] * 3)
    assert tallies(run(checkpoint=path)) == tallies(run())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": jax.random.key(8)}, "the key was"),
        ({"grid": {**GRID, "k": [3, 5, 8]}}, r"grid's k was \[3, 5, 7\] and is now \[3, 5, 8\]"),
        ({"ensemble": trials.partial_dct}, "ensemble was gaussian and is now partial_dct"),
        (
            {"ensemble": functools.partial(trials.gaussian, unit_columns=True)},
            "ensemble has the same",
        ),
        ({"signal": functools.partial(trials.sparse_signal, theta=1)}, "signal has the same"),
        ({"solver": DualADM(gamma=1)}, r"solver was None and is now DualADM\(.*gamma=1.0"),
        ({"trials": 9}, "already holds 10 trials"),
    ],
    ids=["key", "grid", "ensemble", "its options", "signal", "solver", "fewer trials"],
)
def test_other_settings_are_refused_by_name(saved, change, message):
    before = Path(saved).read_bytes()
    with pytest.raises(ValueError, match=message):
        sweep(**{"grid": GRID, "trials": 10, **change}, checkpoint=saved)
    assert Path(saved).read_bytes() == before


def test_damaged_foreign_and_newer_files_are_refused(saved):
    Path(saved).write_bytes(Path(saved).read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated"):
        run(checkpoint=saved)
    for kind, version, message in [("network", 1, "holds"), (checkpoint.KIND, 99, "newer")]:
        _files.write(saved, kind, version, {}, {})
        with pytest.raises(ValueError, match=message):
            run(checkpoint=saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": [1, 2]}, "must be a dict"),
        ({"grid": {"m": 3, "k": 1}}, "length n"),
        ({"grid": {"n": 8, "m": 3}}, "signal needs k"),
        ({"grid": {**GRID, "k": 25}}, "k=25"),
        ({"grid": {**GRID, "k": 2.5}}, "whole number"),
        ({"grid": {**GRID, "k": []}}, "list of numbers"),
        ({"grid": {**GRID, "rho": 0.1}}, "both k and rho"),
        ({"grid": {**GRID, "sigam": 0.1}}, "sigam, which none"),
        ({"grid": {**GRID, "sigma": np.nan}}, "NaN"),
        ({"grid": {**GRID, "lam": 0}, "problem": l1jax.Lasso}, "lam=0"),
        ({"grid": [GRID, {"n": 2}]}, "same names"),
        ({"problem": l1jax.Lasso}, "problem needs lam"),
        ({"trials": 0}, "at least 1"),
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"solver": DualADM}, "instance"),
        ({"tol": 1e-3}, "Give a solver"),
        ({"threshold": -1}, "threshold must be positive"),
        ({"ensemble": np.eye(3)}, r"m=12, but the ensemble has shape \(3, 3\)"),
        ({"signal": np.ones(24)}, "must be a function"),
        ({"ensemble": lambda key, m, n: jnp.ones((n, m))}, "one m×n operator"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_sweeps_are_refused(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(**{"grid": GRID, "trials": 2, **change})
