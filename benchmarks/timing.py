"""How every benchmark times its rivals and prints its results."""

import itertools
import resource
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

# BLAS and XLA threads spin for a while after a call, and would slow the next rival down.
PAUSE_SECONDS = 0.15


def seconds(call: Callable[[], Any]) -> float:
    """The wall time of one call, including the wait for its result."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def race(rivals: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Each rival's median seconds. The rivals take turns, and each turn starts with a warm-up."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for _ in range(rounds):
        for name, call in rivals.items():
            time.sleep(PAUSE_SECONDS)
            if not times[name] or times[name][-1] < 1:  # a long call warms itself
                seconds(call)
            times[name].append(seconds(call))
            if times[name][-1] < 0.1:  # a short call is noisy
                times[name] += [seconds(call) for _ in range(4)]
    return {name: float(np.median(values)) for name, values in times.items()}


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def can_start_processes(title: str) -> bool:
    """Whether a child process can use the device too. If not, says that `title` is left out."""
    if exclusive := jax.default_backend() == "tpu":
        print(f"\n{title}: left out, since only one process can hold a TPU.")
    return not exclusive


def peak_mebibytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's `ru_maxrss` would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
