"""Runs `tasks.py` and `process.py` under this checkout and under the last release, by turns."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.release.compare import RELEASE, ROOT, released
from benchmarks.timing import can_start_processes, print_table

PAIRS = {
    "lasso 100×256, then 120×300": "lasso 100 256 120 300",
    "BP 1024×4096, then 900×3500": "pursuit 1024 4096 900 3500",
    "lasso 500×5000, then 400×3000": "lasso 500 5000 400 3000",
    "BP, partial DCT 8192, then 4096": "dct 2048 8192 1024 4096",
}
TASKS = {
    "the photograph, by wavelets": "wavelets",
    "the photograph, by total variation": "variation",
    "a wavelet lasso on 8 coils of 230×180": "coils",
    "`jax.grad` of a 100×256 lasso": "gradient",
    "verdicts at eight values of m, n = 200": "sweep",
}
ROUNDS = 3


def _run(package: Path | str, arguments: str, script: str = "process.py", **settings: str) -> Any:
    environment = os.environ | {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}"} | settings
    command = [sys.executable, Path(__file__).with_name(script), *arguments.split()]
    return json.loads(subprocess.check_output(command, env=environment))


def _row(name: str, earlier: str) -> list[str]:
    runs = [
        [_run(package, PAIRS[name], JAX_ENABLE_X64="1") for package in (ROOT, earlier)]
        for _ in range(ROUNDS)
    ]
    now, before = np.median(runs, 0)
    pairs = zip(now, before, strict=True)
    return [name, *(s for a, b in pairs for s in (f"{a:.3g}", f"{b / a:.2f}"))]


def _task_row(name: str, earlier: str) -> list[str]:
    """The cache is filled by a run that is not timed."""
    with tempfile.TemporaryDirectory() as folder:
        calls = (ROOT, TASKS[name]), (earlier, TASKS[name]), (ROOT, f"{TASKS[name]} {folder}")
        _run(*calls[2], "tasks.py")
        runs = [[_run(*call, "tasks.py") for call in calls] for _ in range(ROUNDS)]
    (first, python, warm, _), before, cached = np.median(runs, 0)
    assert not cached[3], "XLA compiled something that the cache should have held"
    figures = (
        first,
        before[0] / first,
        python,
        cached[0],
        before[0] / cached[0],
        warm,
        before[2] / warm,
    )
    return [name, *(f"{figure:.3g}" for figure in figures)]


def main() -> None:
    """Print the tables."""
    if not can_start_processes("First calls"):
        return
    with released() as earlier:
        header = ["task", "first, s", f"speed over {RELEASE}", "tracing and lowering, s"]
        header += ["with the cache, s", "likewise", "warm, s", "likewise"]
        print_table("First answers, with defaults", header, (_task_row(n, earlier) for n in TASKS))
        header = ["problems", "first, s", f"speed over {RELEASE}", "second, s", "likewise"]
        print_table("First calls", header, (_row(name, earlier) for name in PAIRS))
    header = ["shapes", "seconds", "resident MB", "memory mappings"]
    print_table("Many shapes in one process", header, _run(ROOT, "shapes", JAX_ENABLE_X64="1"))
