"""The races in which a peer comes closest, in both precisions; and the cost of an eager call."""

import logging
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np

import l1jax
from benchmarks import data, tasks
from benchmarks.timing import print_table, race

# Each with the speed-up that we aim at.
TASKS: dict[str, tuple[Callable[[], tasks.Task], float]] = {
    "a path on a tall table, 20000×200": (lambda: tasks.path(20_000, 200), 1),
    "one lasso on that table": (lambda: tasks.lasso(*data.correlated(20_000, 200, 0.6), 0.01), 1),
    "a lasso on sparse word counts": (lambda: tasks.lasso(*data.word_counts(), 0.05), 1),
    "a lasso on correlated columns, 500×5000": (
        lambda: tasks.lasso(*data.correlated(500, 5000, 0.6), 0.05),
        1.5,
    ),
    "4,096 image patches on one dictionary": (tasks.patches, 1.5),
    "BPDN on a partial DCT, 2048×8192": (tasks.noisy_transform, 6),
}


def _row(name: str) -> list[str]:
    (make, target), cells = TASKS[name], []
    for double in (False, True):
        with jax.enable_x64(double):
            task = make()
            (ours,), peer, theirs = tasks.contest(task, [task.ours])
        cells += [f"{1e3 * ours:.3g}", f"{theirs / ours:.2g} ({peer})"]
    return [name, *cells, str(target)]


def _small_calls() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((100, 256), np.float32) / 10
    b = A @ data.sparse_rows(rng, 256, np.array([10]))[0].astype(np.float32)
    solves = {
        "lasso": lambda A, b: l1jax.solve(l1jax.Lasso(A, b, 0.05)),
        "basis pursuit": lambda A, b: l1jax.solve(l1jax.BasisPursuit(A, b)),
    }
    for name, solve in solves.items():
        calls = {"eager": solve, "jit": jax.jit(solve)}
        times = race({way: lambda call=call: call(A, b) for way, call in calls.items()}, 9)
        yield [name, *(f"{1e3 * time:.2f}" for time in times.values())]


def main() -> None:
    """Print the tables."""
    logging.disable(logging.WARNING)
    header = ["problem", "single, ms", "speed-up", "double, ms", "speed-up", "target"]
    with warnings.catch_warnings(action="ignore"):
        print_table("The closest races", header, map(_row, TASKS))
    with jax.enable_x64(False):
        print_table("Small calls, 100×256", ["model", "eager, ms", "`jit`, ms"], _small_calls())
