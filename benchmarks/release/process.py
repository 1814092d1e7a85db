"""Times the rows that it is sent, with whichever l1jax is first on its path.

Its arguments may be "single", "jit" or "vmap", and solvers to take off `Auto`'s list.
"""

import contextlib
import json
import sys
import time
import warnings
from typing import Any

import jax
import numpy as np

import l1jax
from benchmarks.jitting import jitted
from benchmarks.release.rows import ROWS
from benchmarks.timing import seconds

# A turn repeats a short call for about this long.
TURN_SECONDS = 0.15


def _take_off(names: list[str]) -> None:
    stages = l1jax.solvers.Auto.list_stages

    def fewer(*arguments: Any) -> list:
        listed = stages(*arguments)
        return [stage for stage in listed if stage.name not in names] or listed

    l1jax.solvers.Auto.list_stages = fewer  # type: ignore[method-assign]


def _serve(traced: bool) -> None:
    prepared = None
    for name in map(str.strip, sys.stdin):
        if name != prepared:
            if traced:  # a few dozen whole solves would use up the process's memory mappings
                jax.clear_caches()
            start = time.perf_counter()
            call, prepared = ROWS[name](), name  # some rows solve in order to choose their `tol`
            found, first = jax.block_until_ready(call()), time.perf_counter() - start
        times = [seconds(call)]
        times += [seconds(call) for _ in range(int(TURN_SECONDS / times[0]))]
        solved = np.all(getattr(found, "converged", True))
        steps = int(np.sum(getattr(found, "steps", 0)))
        print(json.dumps([times[len(times) > 1 :], bool(solved), steps, first]), flush=True)


def main(*arguments: str) -> None:
    """For each name that it reads, print the seconds of some calls and a word on the result."""
    jax.config.update("jax_enable_x64", "single" not in arguments)
    warnings.simplefilter("ignore")
    if names := [name for name in arguments if name[:1].isupper()]:
        _take_off(names)
    traced = {"jit", "vmap"} & set(arguments)
    with jitted("vmap" in arguments) if traced else contextlib.nullcontext():
        _serve(bool(traced))


if __name__ == "__main__":
    main(*sys.argv[1:])
