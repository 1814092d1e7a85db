"""The container of saved networks and checkpoints, on the paths and disks that people have."""

import os
import sys
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pytest

from l1jax import _files, learned, trials

NETWORK = Path(__file__).parent / "learned" / "version_1" / "alista.npz"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs modes and links")


def sweep(path, count=4):
    grid = {"n": 8, "m": 4, "k": [1, 4]}
    return trials.sweep(
        grid, count, key=jax.random.key(0), checkpoint=path, save_every=0, progress=False
    )


def test_every_damaged_byte_is_refused_or_harmless(tmp_path):
    path, values = tmp_path / "file", np.arange(600.0)
    _files.write(path, "thing", 1, {"a": 1}, {"values": values})
    good, refused = path.read_bytes(), 0
    for position in [*range(250), *range(len(good) - 450, len(good))]:  # all but the numbers
        for flip in (1, 8, 0x40, 0xFF):
            path.write_bytes(
                good[:position] + bytes([good[position] ^ flip]) + good[position + 1 :]
            )
            try:
                _, header, arrays = _files.read(path, "thing", 1)
            except ValueError as error:
                refused += "damaged" in str(error)
            else:
                assert header == {"a": 1}
                np.testing.assert_array_equal(arrays["values"], values)
    assert refused > 1000


@pytest.mark.parametrize("genuine", [False, True])
def test_a_bomb_is_refused_before_it_inflates(genuine, tmp_path):
    with np.load(NETWORK) as network:
        np.savez_compressed(
            tmp_path / "bomb", zeros=np.zeros(2**23), **(network if genuine else {})
        )
    tracemalloc.start()
    with pytest.raises(ValueError, match="not an l1jax network"):
        learned.load(tmp_path / "bomb.npz")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2**20


@posix
def test_saving_again_keeps_the_mode_and_the_link(tmp_path):
    target, link, net = tmp_path / "target", tmp_path / "link", learned.load(NETWORK)
    target.write_text("old")
    target.chmod(0o640)
    link.symlink_to(target)
    learned.save(link, net)
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o640
    assert type(learned.load(target)) is type(net)


def test_a_tilde_is_home_and_folders_are_made(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    learned.save("~/nets/one", learned.load(NETWORK))
    learned.load("~/nets/one")
    sweep("~/sweeps/one")
    with pytest.raises(ValueError, match="already holds 4"):
        sweep("~/sweeps/one", 2)
    files = {p.relative_to(tmp_path).as_posix() for p in tmp_path.rglob("one")}
    assert files == {"home/nets/one", "home/sweeps/one"}


@pytest.mark.parametrize("url", ["gs://bucket/net", Path("s3://bucket/net")])
def test_urls_are_refused(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for call in (lambda: learned.save(url, learned.load(NETWORK)), lambda: sweep(url)):
        with pytest.raises(ValueError, match="local files only"):
            call()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("locked", [range(0, 2), range(1, 5)], ids=["briefly", "for a whole save"])
def test_a_locked_checkpoint_does_not_end_a_sweep(locked, tmp_path, monkeypatch):
    calls, replace = [], os.replace

    def flaky(source, target):
        calls.append(target)
        if len(calls) - 1 in locked:
            raise PermissionError(13, "The file is being used by another process")
        replace(source, target)

    monkeypatch.setattr(os, "replace", flaky)
    monkeypatch.setattr(_files, "RETRY_SECONDS", (0, 0))
    sweep(tmp_path / "sweep")
    assert len(calls) > locked.stop
    with np.load(tmp_path / "sweep") as saved:
        assert saved["trials"].tolist() == [4, 4]
