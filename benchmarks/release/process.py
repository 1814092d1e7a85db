"""Times the rows that it is sent, with whichever l1jax is first on its path.

Its arguments name solvers to take off `Auto`'s list.
"""

import json
import sys
import warnings

import jax
import numpy as np

import l1jax
from benchmarks.release.rows import ROWS
from benchmarks.timing import seconds

# A turn repeats a short call for about this long.
TURN_SECONDS = 0.15


def _take_off(names: list[str]) -> None:
    auto = l1jax.solvers.auto
    stages = auto.stages

    def fewer(*arguments: object) -> list:
        listed = stages(*arguments)
        return [stage for stage in listed if stage.name not in names] or listed

    auto.stages = fewer
    if "WorkingSetPath" in names:
        auto.path_solver = lambda problem: None


def main() -> None:
    """For each name that it reads, print the seconds of some calls and a word on the result."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        _take_off(sys.argv[1:])
    prepared = None
    for name in map(str.strip, sys.stdin):
        if name != prepared:
            call, prepared, found = ROWS[name](), name, []
            seconds(lambda: found.append(call()) or found)  # noqa: B023
        times = [seconds(call)]
        times += [seconds(call) for _ in range(int(TURN_SECONDS / times[0]))]
        solved = np.all(getattr(found[0], "converged", True))
        steps = int(np.sum(getattr(found[0], "steps", 0)))
        print(json.dumps([times[len(times) > 1 :], bool(solved), steps]), flush=True)


if __name__ == "__main__":
    main()
