import contextlib
import json
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import pytest

from l1jax import _files, trials
from l1jax.trials.checkpoint import KIND, VERSION
from tests.crosses import usually
from tests.trials.sweep_process import GRID, run, tallies

TIMEOUT = 180


@contextlib.contextmanager
def launched(*arguments):
    command = [sys.executable, "-m", "tests.trials.sweep_process", *map(str, arguments)]
    root = Path(__file__).parents[2]
    with subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def answer(process):
    output, _ = process.communicate(timeout=TIMEOUT)
    assert process.returncode == 0
    return json.loads(output.splitlines()[-1])


@pytest.mark.exhaustive
def test_four_devices_give_the_verdicts_of_one():
    # 45 trials are 44 and then 1, so three devices have nothing to do in the last round.
    with launched("devices", "") as process:
        assert answer(process) == [4, tallies(run())]


def test_two_processes_give_the_verdicts_of_one(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    paths = tmp_path / "first.npz", tmp_path / "second.npz"
    with launched("hosts", paths[0], 0, port) as one, launched("hosts", paths[1], 1, port) as two:
        answers = answer(one), answer(two)
    for count, found, (changed, disagreeing) in answers:
        assert (count, found) == (2, tallies(run()))
        assert "max_steps was None and is now 3" in changed
        assert "number of trials was 45 and is now 46" in disagreeing
    assert [path.exists() for path in paths] == [True, False]


@pytest.mark.exhaustive
def test_a_killed_sweep_resumes(tmp_path):
    path, deadline = tmp_path / "sweep.npz", time.monotonic() + TIMEOUT

    def done():
        return _files.read(path, KIND, VERSION)[2]["trials"] if path.exists() else [0]

    with launched("endless", path) as process:
        while done()[0] < 20:
            assert process.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.05)
    assert process.returncode != 0
    count = done()[0] + 10
    assert tallies(run(count, checkpoint=path)) == tallies(run(count))


def test_bad_devices_are_refused():
    for devices, message in [
        (4, "must be a list"),
        ([], "must be a list"),
        (jax.devices() * 2, "twice"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            trials.sweep(GRID, 1, key=jax.random.key(0), devices=devices)


@pytest.mark.parametrize(
    "check",
    usually(
        [
            "stacked_qr",
            "uneven",
            "sharded",
            "explicit_axes",
            "manual_axes",
            "sharded_gradient",
            "committed",
            "threads",
        ],
        "sharded",
        "manual_axes",
        "sharded_gradient",
        "committed",
    ),
)
def test_on_two_devices(check):
    command = [sys.executable, "-m", "tests.trials.devices_process", check]
    subprocess.run(command, cwd=Path(__file__).parents[2], timeout=TIMEOUT, check=True)
