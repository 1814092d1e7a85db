"""The default threshold of success, and what a checkpoint keeps of it and of a solver's weights."""

import functools
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

from l1jax import _files, trials
from l1jax.trials import checkpoint, thresholds
from tests.trials.noisy_sweep import SCALES, identity, run

KEY = jax.random.key(7)


def scaled(problem, gain):
    return gain * problem.b


sweep = functools.partial(trials.sweep, key=KEY, progress=False, ensemble=identity, solver=scaled)


def test_the_default_follows_the_snr_and_is_shown():
    grid = {"n": 8, "m": 8, "k": 4, "snr": [-10, 20, 40, 200], "gain": [1, 0.6]}
    result = sweep(grid, 10)
    # b is x with that noise, and 0.6·b is a further 40% off.
    assert result.rate.tolist() == [0, 0, 1, 0, 1, 0, 1, 0]
    assert result.table()["threshold"][::2].tolist() == [0.5, 0.3, 0.03, 1e-4]
    assert "threshold" in repr(result).splitlines()[1]
    assert "threshold=0.7" in repr(sweep(grid, 10, threshold=0.7)).splitlines()[0]


def test_other_noise_is_measured_and_outliers_do_not_count():
    def signs(key, n):
        return (-1.0) ** np.arange(n)

    grid = {"n": 400, "m": 400, "gain": 1}
    white = sweep({**grid, "sigma": [0, 0.001, 0.1]}, 10, signal=signs)
    assert white.rate.tolist() == [1, 1, 1]
    np.testing.assert_allclose(white.threshold, [1e-4, 0.003, 0.3], rtol=0.05)
    struck = sweep({**grid, "fraction": 0.05}, 10, signal=signs, noise=trials.add_impulsive_noise)
    assert (struck.threshold.tolist(), struck.rate.tolist()) == ([1e-4], [0])


def sample(version, folder):
    path = shutil.copy(Path(__file__).with_name(f"noisy_v{version}.npz"), folder)
    assert _files.read(path, checkpoint.KIND, 99)[0] == version
    return path


@pytest.mark.parametrize(("version", "kept", "rate"), [(3, [1e-4] * 2, 0), (4, [0.3, 0.095], 1)])
def test_a_checkpoint_keeps_the_threshold_that_it_began_with(
    version, kept, rate, tmp_path, monkeypatch
):
    monkeypatch.setattr(thresholds, "NOISE_FACTOR", 0.1)
    path = sample(version, tmp_path)
    for count in (8, 10):
        result = run(count, checkpoint=path)
        assert (result.threshold.tolist(), result.rate.tolist()) == (kept, [rate] * 2)


def test_weights_that_another_device_summed_differently_resume(tmp_path):
    path = sample(3, tmp_path)
    _, header, arrays = _files.read(path, checkpoint.KIND, 3)

    def rounded_up(number):
        return str(float(np.nextafter(np.float32(number[0]), np.float32(np.inf))))

    name = header["named"]["solver"]
    header["named"]["solver"] = re.sub(r"\d{3}\.\d+", rounded_up, name)
    assert header["named"]["solver"] != name
    _files.write(path, checkpoint.KIND, 3, header, arrays)
    np.testing.assert_allclose(run(10, checkpoint=path).mean_error, run(10).mean_error)


@pytest.mark.parametrize("version", [3, 4])
def test_other_weights_are_refused(version, tmp_path):
    with pytest.raises(ValueError, match="the solver holds other weights"):
        run(10, SCALES[::-1], checkpoint=sample(version, tmp_path))
