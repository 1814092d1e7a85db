"""The README's table: what a user gets from NumPy arrays, with nothing set.

We run in JAX's single precision, and but for the photograph at the default `tol`.
"""

import contextlib
import functools
import logging
import subprocess
import sys
import warnings
from collections.abc import Callable

import jax
import numpy as np

from benchmarks import data, tasks
from benchmarks.jitting import jitted
from benchmarks.timing import can_start_processes, print_table, seconds

PROCESSES = 3
TASKS: dict[str, Callable[[], tasks.Task]] = {
    "540 basis pursuits at the phase transition, 100×256": tasks.trials,
    "basis pursuit on a partial DCT, 2048×8192": tasks.transform,
    "a 256×256 photograph by wavelets, with `tol=1e-2`": tasks.photograph,
    "a lasso on correlated columns, 500×5000": lambda: tasks.lasso(
        *data.correlated(500, 5000, 0.6), 0.05
    ),
    "its path of 50 values": functools.partial(tasks.path, 500, 5000),
    "a path on a tall table, 20000×200": functools.partial(tasks.path, 20_000, 200),
    "4,096 image patches on one dictionary, 64×256": tasks.patches,
}


def _first_call(name: str, *way: str) -> str:
    command = [sys.executable, "-m", "benchmarks.defaults", name, *way]
    return f"{np.median([float(subprocess.check_output(command)) for _ in range(PROCESSES)]):.1f}"


def _row(name: str) -> list[str]:
    task = TASKS[name]()
    calls = [task.ours, lambda: jitted()(task.ours)()]
    (ours, traced), peer, theirs = tasks.contest(task, calls)
    return [
        name,
        f"{1e3 * ours:.3g} ({_first_call(name)})",
        f"{1e3 * traced:.3g} ({_first_call(name, 'jit')})",
        f"{peer} {1e3 * theirs:.0f}",
        f"{theirs / ours:.2g}; {theirs / traced:.2g}",
    ]


def main() -> None:
    """Print the table."""
    logging.disable(logging.WARNING)
    if can_start_processes("With defaults"):
        with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
            header = [
                "problem",
                "eager, ms (first call, s)",
                "under `jit`",
                "best peer, ms",
                "speed-up",
            ]
            print_table("With defaults", header, map(_row, TASKS))


if __name__ == "__main__":
    with jitted() if sys.argv[2:] else contextlib.nullcontext():
        print(seconds(TASKS[sys.argv[1]]().ours))
