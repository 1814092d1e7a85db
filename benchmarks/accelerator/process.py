"""Measures one row, and prints each way's figures as a line of JSON."""

import functools
import json
import math
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import l1jax
from benchmarks.accelerator.rows import FULL, ROWS, SMALL, Row
from benchmarks.timing import peak_mebibytes, seconds

# Warm calls go on until they have taken this long, or are that many.
WARM_SECONDS, WARM_CALLS = 1.0, 9
# The baseline may converge on this share of the trials fewer than l1jax does.
ALLOWANCE = 0.01
# Its steps move from their tuned number by this factor, at most that many times.
RUNG, RUNGS = 1.15, 24


def share(row: Row, result: Any) -> float:
    """Of the trials, as the host judges them."""
    return float(np.mean(row.judge(jax.tree.map(np.asarray, result))))


def measure(row: Row, call: Callable[[], Any], compile_seconds: float = 0) -> dict[str, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    first, warm = compile_seconds + time.perf_counter() - start, list[float]()
    while len(warm) < WARM_CALLS and sum(warm) < WARM_SECONDS:
        warm.append(seconds(call))
    converged, median = share(row, result), statistics.median(warm)
    return {
        "first_seconds": first,
        "warm_seconds": median,
        "converged": converged,
        "converged_per_second": converged * row.trials / median,
    }


def measure_eager(row: Row) -> dict[str, float]:
    """It goes first, since a process's peak cannot be reset. On a CPU that is all its memory."""
    found = measure(row, functools.partial(row.ours, *row.arguments))
    peak = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return found | {"peak_mebibytes": peak / 2**20 if peak else peak_mebibytes()}


def measure_jitted(row: Row, function: Callable[..., Any], arguments: tuple) -> dict[str, float]:
    """The peak is what XLA plans for the program, with its arguments and results."""
    l1jax.clear_caches()
    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    found = measure(row, functools.partial(compiled, *arguments), time.perf_counter() - start)
    plan = compiled.memory_analysis()
    peak = plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes
    return found | {"peak_mebibytes": peak / 2**20}


def fewest_steps(row: Row, goal: float) -> int:
    """Those at which the baseline converges on this share. It then needs no test of its own."""
    run = jax.jit(row.baseline.function)

    def reaches(steps: int) -> bool:
        return share(row, run(steps, *row.baseline.arguments)) >= goal

    steps = row.baseline.steps
    enough = reaches(steps)
    for _ in range(RUNGS):
        following = int(steps / RUNG) if enough else math.ceil(steps * RUNG)
        if not following or reaches(following) != enough:
            return steps if enough else following
        steps = following
    return steps


def measure_baseline(row: Row, goal: float) -> dict[str, Any]:
    baseline = row.baseline
    with jax.enable_x64(baseline.double):
        steps = fewest_steps(row, goal) if baseline.searched else baseline.steps
        found = measure_jitted(row, functools.partial(baseline.function, steps), baseline.arguments)
    return found | {"method": baseline.method, "steps": steps}


def report(**figures: Any) -> None:
    print(json.dumps(figures), flush=True)


def main(name: str, small: str = "") -> None:
    jax.config.update("jax_enable_x64", False)
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", l1jax.ConvergenceWarning)  # the share says so
    row, device = ROWS[name](SMALL if small else FULL), jax.local_devices()[0].device_kind
    report(description=row.description, trials=row.trials, device=device, jax=jax.__version__)
    report(eager=(eager := measure_eager(row)))
    report(jit=(jitted := measure_jitted(row, row.ours, row.arguments)))
    goal = max(eager["converged"], jitted["converged"]) - ALLOWANCE
    report(baseline=measure_baseline(row, goal))
    if not min(eager["converged"], jitted["converged"]):
        sys.exit(f"{name}: l1jax converged on no trial")


if __name__ == "__main__":
    main(*sys.argv[1:])
