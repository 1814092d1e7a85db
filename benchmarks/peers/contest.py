"""Finds each rival's fastest setting that meets the target, races them, and draws the plot."""

import functools
import logging
import warnings
from pathlib import Path

import numpy as np

from benchmarks.peers.cases import CASES, LARGE, Case
from benchmarks.peers.fresh import first_call
from benchmarks.peers.rivals import RIVALS
from benchmarks.timing import print_table, race

TOLERANCES = [float(tol) for tol in 10 ** np.arange(-2, -14.1, -0.5)]
PLOTTED = ("BP, DCT 8192, θ = 3", "BPDN, DCT 8192, θ = 3", "lasso, 1024×4096, lam 0.01")
PLOT = Path("results/time_against_accuracy.png")


def _loosest(case: Case, rival: str) -> float:
    """The loosest tolerance that meets the target, or else the most accurate one.

    On basis pursuit ours is never looser than the default, so that the answer is also certified.
    """
    errors = {}
    for tol in TOLERANCES:
        if not rival.startswith("l1jax") or case.epsilon or case.lam or tol < 1.01e-6:
            errors[tol] = case.error(RIVALS[rival](case, tol)[0])
            if errors[tol] <= case.target:
                return tol
    return min(errors, key=errors.__getitem__)


def _rows(name: str) -> list[list[str]]:
    case = CASES[name]()
    tolerances = {rival: _loosest(case, rival) for rival in ("l1jax", *case.peers)}
    times = race({r: functools.partial(RIVALS[r], case, tol) for r, tol in tolerances.items()}, 5)
    rows = []
    for rival, tol in tolerances.items():
        first = first_call(name, rival, tol)
        rows.append(
            [
                name if rival == "l1jax" else "",
                rival,
                f"{1e3 * times[rival]:.3g}",
                f"{times[rival] / times['l1jax']:.1f}",
                str(first["products"] or "–"),
                f"{first['error']:.0e}" + " (misses)" * (first["error"] > case.target),
                f"{first['megabytes']:.0f}",
                f"{first['seconds']:.2f}",
            ]
        )
    return rows


def _plot() -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(PLOTTED), figsize=(11, 3.4), layout="constrained")
    for axis, name, measure in zip(
        axes, PLOTTED, ("error in x", "error in objective", "gap"), strict=True
    ):
        case = CASES[name]()
        for rival in ("l1jax", *case.peers):
            calls = {
                str(tol): functools.partial(RIVALS[rival], case, tol) for tol in TOLERANCES[:21:4]
            }
            errors = [max(case.error(call()[0]), 1e-16) for call in calls.values()]
            axis.loglog(1e3 * np.array(list(race(calls, 3).values())), errors, "o-", label=rival)
        axis.set(title=name, xlabel="milliseconds", ylabel=measure)
        axis.xaxis.set_minor_formatter(plt.NullFormatter())
        axis.set_xlim(1, 200)
        axis.legend()
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=90)
    print(f"\nSaved {PLOT}")


def main() -> None:
    """Print the tables, and save the plot."""
    logging.disable(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # loose and extreme tolerances draw warnings from everyone
        header = [
            "problem",
            "solver",
            "ms",
            "over l1jax",
            "products",
            "error",
            "peak MB",
            "first call, s",
        ]
        print_table("Beside the peers", header, (row for name in CASES for row in _rows(name)))
        large = first_call(LARGE, "l1jax", 1e-6)
        row = [LARGE, *(f"{large[k]:.3g}" for k in ("products", "error", "megabytes", "seconds"))]
        print_table("A large problem", ["problem", *header[4:]], [row])
        _plot()
