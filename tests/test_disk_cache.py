"""Compiled programs between runs."""

import errno
import json
import os
import pathlib
import stat
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import l1jax
from l1jax._compile import disk_cache

SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_compilation_cache_max_size",
    "jax_persistent_cache_min_compile_time_secs",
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
    jax.config.update("jax_compilation_cache_dir", None)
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


def test_the_default_folder_is_private_bounded_and_for_one_kind_of_machine(tmp_path, monkeypatch):
    folder = l1jax.enable_cache()
    assert folder.parent == tmp_path / "l1jax"
    assert [stat.S_IMODE(each.stat().st_mode) for each in (folder, folder.parent)] == [0o700] * 2
    assert l1jax.enable_cache() == folder
    monkeypatch.setattr(disk_cache.platform, "processor", lambda: "another")
    other = l1jax.enable_cache()
    monkeypatch.setattr(disk_cache, "version", lambda _: "9")
    assert len({folder, other, l1jax.enable_cache()}) == 3
    assert jax.config.values["jax_compilation_cache_max_size"] == 2**27


@pytest.mark.parametrize("level", [0, 1])
def test_a_default_folder_that_others_can_write_to_is_refused(level):
    folder = disk_cache._default_folder()
    folder.mkdir(0o700, parents=True)
    folder.parent.chmod(0o700)
    (folder.parent if level else folder).chmod(0o770)
    with pytest.raises(PermissionError, match="chmod 700"):
        l1jax.enable_cache()
    assert not disk_cache.is_enabled()


def test_a_cache_that_the_user_has_set_up_stays(tmp_path):
    own = str(tmp_path / "own"), 10**6, 0.25
    for name, value in zip(SETTINGS, own, strict=True):
        jax.config.update(name, value)
    assert l1jax.enable_cache() == tmp_path / "own"
    assert tuple(jax.config.values[name] for name in SETTINGS) == own
    assert not (tmp_path / "l1jax").exists()


@pytest.mark.parametrize("damage", ["cut", "flipped", "no stamp"])
def test_a_damaged_entry_costs_a_recompile_and_is_replaced(damage):
    folder = l1jax.enable_cache()
    tripled(1)
    (entry,) = entries(folder)
    data = entry.read_bytes()
    if damage == "no stamp":
        next(folder.glob("*-atime")).unlink()
    bad = {"cut": data[:99], "flipped": data[:99] + bytes([data[99] ^ 1]) + data[100:]}
    entry.write_bytes(bad.get(damage, b""))
    assert tripled(2) == 6
    l1jax.enable_cache()
    assert not entries(folder)
    assert tripled(3) == 9
    assert len(entry.read_bytes()) > len(data) / 2


def test_an_entry_with_no_checksum_of_its_own_is_checked_by_ours():
    folder = l1jax.enable_cache()
    entry, frame = folder / "f-cache", b"\x28\xb5\x2f\xfd"
    (folder / "f-atime").touch()
    entry.write_bytes(frame + b"one")
    l1jax.enable_cache()
    assert list(json.loads((folder / "checksums.json").read_text())) == [entry.name]
    entry.write_bytes(frame + b"two")
    l1jax.enable_cache()
    assert not entry.exists()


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
