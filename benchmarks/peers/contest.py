"""Finds each rival's fastest setting that meets the target, races them, and draws the plot."""

import functools
import logging
import warnings
from pathlib import Path

import numpy as np

from benchmarks.peers.cases import CASES, COPYING, LARGE, Case
from benchmarks.peers.fresh import first_call
from benchmarks.peers.rivals import RIVALS
from benchmarks.summary import record
from benchmarks.timing import can_start_processes, print_table, race

TOLERANCES = [float(tol) for tol in 10 ** np.arange(-2, -14.1, -0.5)]
PLOTTED = ("BP, DCT 8192, θ = 3", "BPDN, DCT 8192, θ = 3", "lasso, 1024×4096, lam 0.01")
FRESH = [
    *((PLOTTED[0], rival) for rival in ("l1jax", "spgl1")),
    *((PLOTTED[2], rival) for rival in ("l1jax", "scikit-learn", "skglm")),
    (LARGE, "l1jax"),
]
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


def _row(name: str) -> list[str]:
    case = CASES[name]()
    calls = {
        rival: functools.partial(RIVALS[rival], case, _loosest(case, rival))
        for rival in ("l1jax", *case.peers)
    }
    times, answers = race(calls, 3), {rival: call() for rival, call in calls.items()}

    def beside(rival: str) -> str:
        miss = " (misses)" if case.error(answers[rival][0]) > case.target else ""
        return f"{rival} {times[rival] / times['l1jax']:.1f}{miss}"

    assert case.error(answers["l1jax"][0]) <= case.target
    good = (p for p in case.peers if p != COPYING and case.error(answers[p][0]) <= case.target)
    family = "BP and lasso, Gaussian" if case.rows is None else "BP and BPDN, partial DCT"
    record(family, name, times["l1jax"], {peer: times[peer] for peer in good})
    peers = ", ".join(beside(rival) for rival in case.peers if rival != COPYING)
    copying = f"{1e3 * times[COPYING]:.3g}" if COPYING in times else ""
    return [name, f"{1e3 * times['l1jax']:.3g}", copying, str(answers["l1jax"][1]), peers]


def _fresh_row(name: str, rival: str) -> list[str]:
    first = first_call(name, rival, 1e-6)
    return [name, rival, *(f"{first[key]:.3g}" for key in ("megabytes", "seconds"))]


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
        axis.legend(fontsize="small")
    PLOT.parent.mkdir(exist_ok=True)
    figure.savefig(PLOT, dpi=90)
    print(f"\nSaved {PLOT}")


def main() -> None:
    """Print the tables, and save the plot."""
    logging.disable(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # loose and extreme tolerances draw warnings from everyone
        header = ["problem", "l1jax, ms", "from NumPy", "products", "speed-up over"]
        print_table("Beside the peers", header, map(_row, CASES))
        header = ["problem", "solver", "peak MB", "first call, s"]
        if can_start_processes("In a new process"):
            print_table("In a new process", header, (_fresh_row(*pair) for pair in FRESH))
        _plot()
