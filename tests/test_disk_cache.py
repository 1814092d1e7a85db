"""Compiled programs between runs."""

import errno
import os
import pathlib
import stat
import subprocess
import sys

import jax
import jax.extend
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import l1jax
from l1jax._compile import disk_cache

SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_compilation_cache_max_size",
    "jax_persistent_cache_min_compile_time_secs",
    "jax_persistent_cache_enable_xla_caches",
)
SOLVE = """
import jax, l1jax
jax.numpy.ones(3).sum()
misses = []
jax.monitoring.register_event_listener(lambda event, **_: misses.append("cache_misses" in event))
l1jax.enable_cache()
problem = l1jax.Lasso(l1jax.operators.Identity(2), [3.0, 0.5], 1.0)
print(*l1jax.solve(problem, l1jax.solvers.ISTA()).x, sum(misses))
"""


@pytest.fixture(autouse=True)
def _private_settings(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    earlier = {name: jax.config.values[name] for name in SETTINGS}
    jax.config.update("jax_compilation_cache_dir", None)  # as in a new process
    jax.config.update("jax_persistent_cache_min_compile_time_secs", disk_cache.JAX_LEAST_SECONDS)
    yield
    for name, value in earlier.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def tripled(x):
    """By a program that this process has not compiled."""
    return float(jax.jit(lambda x: 3 * x)(np.float32(x)))


def entries(folder):
    return sorted(folder.glob("*-cache"))


@pytest.mark.exhaustive
def test_two_processes_fill_it_and_the_next_compiles_nothing():
    def start():
        command = [sys.executable, "-W", "error", "-c", SOLVE]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    found = [process.communicate()[0].split() for process in [start(), start()]]
    found.append(start().communicate()[0].split())
    assert [each[:2] for each in found] == [["2.0", "0.0"]] * 3
    assert int(found[0][2]) + int(found[1][2]) > 0
    assert found[2][2] == "0"


def test_the_default_folder_is_private_and_bounded(tmp_path):
    folder = l1jax.enable_cache()
    assert folder.parent == tmp_path / "l1jax"
    assert [stat.S_IMODE(each.stat().st_mode) for each in (folder, folder.parent)] == [0o700] * 2
    assert l1jax.enable_cache() == folder
    assert jax.config.values["jax_compilation_cache_max_size"] == 2**27


@pytest.mark.parametrize("level", [0, 1])
def test_a_default_folder_that_others_can_write_to_is_refused(level, tmp_path):
    folder = tmp_path / "l1jax" / "l1jax-programs"
    folder.mkdir(0o700, parents=True)
    folder.parent.chmod(0o700)
    (folder.parent if level else folder).chmod(0o770)
    with pytest.raises(PermissionError, match="chmod 700"):
        l1jax.enable_cache()
    assert not disk_cache.is_enabled()


def test_a_cache_that_the_user_has_set_up_stays(tmp_path):
    own = str(tmp_path / "own"), 10**6, 0.25, "all"
    for name, value in zip(SETTINGS, own, strict=True):
        jax.config.update(name, value)
    assert l1jax.enable_cache() == tmp_path / "own"
    assert tuple(jax.config.values[name] for name in SETTINGS) == own
    assert not (tmp_path / "l1jax").exists()


def test_nothing_of_the_users_is_touched_even_when_entries_are_evicted(tmp_path, caplog):
    own = {"results-cache": b"1" * 10**5, "results-atime": b"0", "checksums.json": b"mine"}
    for name, data in own.items():
        (tmp_path / name).write_bytes(data)
    (tmp_path / "pip-cache").mkdir()
    folder = l1jax.enable_cache(tmp_path)
    tripled(1)
    (first,) = entries(folder)
    jax.config.update("jax_compilation_cache_max_size", first.stat().st_size * 3 // 2)
    l1jax.enable_cache(tmp_path)
    jax.jit(lambda x: 4 * x)(np.float32(1))
    assert len(entries(folder)) == 1
    assert not first.exists()
    assert {name: (tmp_path / name).read_bytes() for name in own} == own
    assert {path.name for path in tmp_path.iterdir()} == {*own, "pip-cache", folder.name}
    assert "cannot be written" not in caplog.text


def test_xla_is_given_no_folder_of_its_own_to_write_to():
    def autotuning_folder():
        options = jax.extend.backend.get_compile_options(1, 1).executable_build_options
        return options.debug_options.xla_gpu_per_fusion_autotune_cache_dir

    l1jax.enable_cache()
    assert not autotuning_folder()
    jax.config.update("jax_persistent_cache_enable_xla_caches", "all")
    folder = l1jax.enable_cache()
    assert pathlib.Path(autotuning_folder()).parent == folder


def test_a_truncated_entry_costs_a_recompile():
    folder = l1jax.enable_cache()
    tripled(1)
    (entry,) = entries(folder)
    entry.write_bytes(entry.read_bytes()[:99])
    assert tripled(2) == 6


def test_a_full_disk_or_an_unwritable_folder_is_no_error(tmp_path, monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    folder = l1jax.enable_cache(tmp_path / "kept")
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", full)
        patch.setattr(pathlib.Path, "write_bytes", full)
        assert tripled(1) == 3
    assert not entries(folder)
    (tmp_path / "file").touch()
    l1jax.enable_cache(tmp_path / "file" / "below")
    assert "cannot be written" in caplog.text
    assert tripled(2) == 6


@pytest.mark.parametrize("path", [3, "s3://bucket/cache", __file__])
def test_what_is_no_folder_is_refused(path):
    with pytest.raises((TypeError, ValueError), match="path must be"):
        l1jax.enable_cache(path)
