"""Cuts a sweep's remaining trials into chunks."""

import collections
import itertools
from collections.abc import Iterator
from typing import Any

from l1jax.drivers.batching.plan import SEQUENTIAL, Plan, tree_bytes
from l1jax.solvers import Auto
from l1jax.trials.devices import Segment, Task, Team
from l1jax.trials.experiment import Experiment
from l1jax.trials.grid import Point
from l1jax.trials.padding import can_be_padded, shared_rows

DRAWING = 3  # times its data: about what drawing a trial takes
MOST_TRIALS = 2**31 - 1  # a trial's index has 32 bits
# This many shapes take turns at most, so that threads compile them at the same time. More could
# push each other's programs out of the cache.
MOST_SHAPES = 4

Pool = list[tuple[int, Experiment]]  # points of one shape, with their places in the grid


def tasks_of(
    team: Team, experiment: Experiment, points: list[Point], done: Any, trials: int, plan: Plan
) -> Iterator[Task]:
    """The trials that remain. Points of one shape are pooled, so that few trials fill a chunk."""
    pools: dict[Any, Pool] = collections.defaultdict(list)
    for index, here in enumerate(map(experiment.at, points)):
        pools[here.shape, here.sizes].append((index, here))
    rows, devices = _padding(pools, trials), len(team.devices)

    def chunks(key: Any) -> Iterator[Task]:
        first = pools[key][0][1]._replace(rows=rows.get(key, 0))
        size = _chunk_size(first, plan, -(-trials * len(pools[key]) // devices))
        length = size * devices
        if devices == 1 and plan.schedule == "sequential":
            # A small sweep is cut finer, to leave work for every core.
            length = min(length, -(-trials * len(points) // plan.workers))
        segments, room = [], length
        for index, here in pools[key]:
            start = int(done[index])
            while taken := min(room, trials - start):
                segments.append(Segment(index, here.values, start, taken))
                start, room = start + taken, room - taken
                if not room:
                    yield Task(first, segments, size)
                    segments, room = [], length
        if segments:
            yield Task(first, segments, size)

    # Of the pools that share a size, all but the first have little to compile, and go last.
    turns: dict[Any, Iterator[int]] = collections.defaultdict(itertools.count)
    order = sorted(pools, key=lambda key: next(turns[rows.get(key, key)]))
    at_once = min(plan.workers, MOST_SHAPES) if devices == 1 else 1
    for start in range(0, len(order), at_once):
        for turn in itertools.zip_longest(*map(chunks, order[start : start + at_once])):
            yield from filter(None, turn)


def _padding(pools: dict[Any, Pool], trials: int) -> dict[Any, int]:
    """The rows of the pools that share a size. Only verdicts and `Auto` are blind to zero rows."""
    families: dict[Any, dict[int, int]] = collections.defaultdict(dict)
    for ((m, n), sizes), pool in pools.items():
        here = pool[0][1]
        blind = all(estimator is None or type(estimator) is Auto for estimator in here.estimators)
        blind = blind and "problem" not in here.asked
        if blind and len(pools) > 1 and can_be_padded(here.shapes()):
            families[n, sizes][m] = trials * len(pool)
    found: dict[Any, int] = {}
    for (n, sizes), counts in families.items():
        rows = shared_rows(counts, n)
        shared = {size for m, size in rows.items() if size > m}
        found |= {((m, n), sizes): size for m, size in rows.items() if size in shared}
    return found


def _chunk_size(experiment: Experiment, plan: Plan, share: int) -> int:
    """The places on each device. One by one, spare places are free; side by side they are not."""
    A, x, *_ = experiment.shapes()
    matrix = experiment.rows * A.shape[1] * A.dtype.itemsize or tree_bytes(A)
    copies = (experiment.matrix is None) * (1 + ("A" in experiment.asked))
    own = 2 * tree_bytes(x) + copies * matrix
    if plan.schedule == "sequential":
        return plan.one_by_one(MOST_TRIALS, own, 0, 2 * SEQUENTIAL).size
    return plan.side_by_side(share, own, DRAWING * own).size
