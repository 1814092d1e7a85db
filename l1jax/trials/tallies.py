"""A sweep's running sums, and each trial's own figures if those are kept."""

import numpy as np

from l1jax.trials.estimators import Outcome
from l1jax.trials.statistics import moments

COUNTS = ("trials", "successes", "undecided", "unconverged", "steps")
# The fields of an outcome that are kept for each trial. The statistics follow them.
KEPT = ("success", "decided", "steps", "error", "unconverged")

Tallies = dict[str, np.ndarray]
"""Each has the axes (points, estimators, …), and is over the first `trials` trials."""


def empty_tallies(points: int, estimators: int, statistics: int, keep: bool) -> Tallies:
    """Those of no trials."""
    shape = points, estimators
    tallies: Tallies = {name: np.zeros(shape, np.int64) for name in COUNTS}
    tallies |= {"error": np.zeros(shape), "error_squares": np.zeros(shape)}
    if statistics:
        tallies["moments"] = np.zeros((*shape, statistics, 3))
    if keep:
        tallies["kept"] = np.zeros((*shape, 0, len(KEPT) + statistics))
    return tallies


def shaped_like(empty: Tallies, values: dict[str, np.ndarray]) -> Tallies:
    """Tallies that come from a file or another process, with their own shapes and types again."""
    shapes = {name: array.shape for name, array in empty.items()}
    if "kept" in empty:
        shapes["kept"] = *shapes["trials"], int(np.max(values["trials"])), shapes["kept"][-1]
    return {k: np.asarray(values[k], empty[k].dtype).reshape(shapes[k]) for k in empty}


def with_room(tallies: Tallies, trials: int) -> Tallies:
    """With places to keep this many trials at each point."""
    if "kept" not in tallies:
        return tallies
    kept = tallies["kept"][:, :, :trials]
    if missing := trials - kept.shape[2]:
        kept = np.pad(kept, ((0, 0), (0, 0), (0, missing), (0, 0)))
    return tallies | {"kept": kept}


def with_outcomes(tallies: Tallies, point: int, found: Outcome) -> Tallies:
    """The tallies after a point's next trials.

    The sums are new, so no interrupt leaves them torn. Kept trials are written in place, but count
    only once the new `trials` does.
    """
    if "kept" in tallies:
        rows = np.dstack([*(getattr(found, name) for name in KEPT), found.statistics])
        start = tallies["trials"][point, 0]
        tallies["kept"][point, :, start : start + len(rows)] = rows.swapaxes(0, 1)
    tallies = {k: values if k == "kept" else values.copy() for k, values in tallies.items()}
    terms = np.ones_like(found.decided), found.success, ~found.decided, found.unconverged
    for name, values in zip(COUNTS, (*terms, found.steps), strict=True):
        tallies[name][point] += np.asarray(values, np.int64).sum(0)
    error = np.asarray(found.error, np.float64)
    sums = {"error": error, "error_squares": error**2, "moments": moments(found.statistics)}
    # Adding one value at a time rounds in the same way wherever the chunks were cut.
    for name in sums.keys() & tallies.keys():
        tallies[name][point] = np.cumsum(np.vstack([tallies[name][[point]], sums[name]]), 0)[-1]
    return tallies
