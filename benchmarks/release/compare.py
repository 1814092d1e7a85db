"""Runs `process.py` under this checkout and under its rival, by turns."""

import argparse
import contextlib
import io
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import PAUSE_SECONDS, can_start_processes, print_table

RELEASE = "3d99818"
ROOT = Path(__file__).parents[2]
ROUNDS = 3


@contextlib.contextmanager
def released() -> Iterator[str]:
    """A folder that holds the last release's package."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "l1jax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield folder


def _start(package: Path | str, arguments: Sequence[str]) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(package), str(ROOT)])}
    command = [sys.executable, "-P", "-m", "benchmarks.release.process", *arguments]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    return subprocess.Popen(command, env=environment | {"PYTHONUTF8": "1"}, **pipes)


def _ask(processes: Sequence[Any], name: str) -> list[Any]:
    for process in processes:
        print(name, file=process.stdin, flush=True)
    return [json.loads(process.stdout.readline()) for process in processes]


def _row(name: str, processes: Sequence[Any]) -> list[str]:
    first = [_ask([process], name)[0] for process in processes]
    times: list[list[float]] = [[], []]
    for _ in range(ROUNDS if max(found[0][0] for found in first) < 1 else 1):
        for own, process in zip(times, processes, strict=True):
            time.sleep(PAUSE_SECONDS / 3)
            own += _ask([process], name)[0][0]
    ours, theirs = map(np.median, times)
    steps = [str(count or "") + " (unsolved)" * (not solved) for _, solved, count, _ in first]
    warm = f"{1e3 * ours:.3g}", f"{1e3 * theirs:.3g}", f"{theirs / ours:.2f}"
    return [name, *warm, *steps, *(f"{found[3]:.2g}" for found in first)]


def main(only: str = "", without: Sequence[str] = (), way: str = "", single: bool = False) -> None:
    """Print the table."""
    from benchmarks.release.rows import ROWS

    rival, both = (
        f"without {', '.join(without)}" if without else way or RELEASE,
        ["single"] * single,
    )
    if not can_start_processes(f"Beside {rival}"):
        return
    with (
        contextlib.nullcontext(ROOT) if without or way else released() as package,
        _start(ROOT, both) as ours,
        _start(package, [*both, *without, way]) as theirs,
    ):
        header = ["problem", "ms", f"{rival}, ms", "speed-up", "steps", f"{rival}, steps"]
        header += ["first call, s", f"{rival}, s"]
        rows = (_row(name, [ours, theirs]) for name in ROWS if re.search(only, name))
        print_table(f"Beside {rival}", header, rows)


def parse() -> dict[str, Any]:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.release")
    parser.add_argument("--only", default="", help="a regular expression for the rows to run")
    parser.add_argument("--without", nargs="+", default=(), help="solvers to take off the list")
    parser.add_argument("--way", choices=("jit", "vmap"), default="", help="the rival's calls")
    parser.add_argument("--single", action="store_true", help="leave JAX in single precision")
    return vars(parser.parse_args())
