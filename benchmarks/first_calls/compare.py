"""Runs `process.py` under this checkout and under the last release, by turns."""

import json
import os
import subprocess
import sys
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
ROUNDS = 3


def _run(package: Path | str, arguments: str) -> Any:
    environment = os.environ | {"JAX_ENABLE_X64": "1", "PYTHONPATH": str(package)}
    command = [sys.executable, Path(__file__).with_name("process.py"), *arguments.split()]
    return json.loads(subprocess.check_output(command, env=environment))


def _row(name: str, earlier: str) -> list[str]:
    runs = [[_run(package, PAIRS[name]) for package in (ROOT, earlier)] for _ in range(ROUNDS)]
    now, before = np.median(runs, 0)
    pairs = zip(now, before, strict=True)
    return [name, *(s for a, b in pairs for s in (f"{a:.3g}", f"{b / a:.2f}"))]


def main() -> None:
    """Print the tables."""
    if not can_start_processes("First calls"):
        return
    with released() as earlier:
        header = ["problems", "first, s", f"speed over {RELEASE}", "second, s", "likewise"]
        print_table("First calls", header, (_row(name, earlier) for name in PAIRS))
    header = ["shapes", "seconds", "resident MB", "memory mappings"]
    print_table("Many shapes in one process", header, _run(ROOT, "shapes"))
