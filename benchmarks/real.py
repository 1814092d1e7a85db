"""Real and correlated matrices, beside the peers at their fastest setting for a gap of 1e-6."""

import functools
import logging
import warnings

import numpy as np
import scipy.stats

import l1jax
from benchmarks.data import patches
from benchmarks.peers import real
from benchmarks.peers.cases import COPYING, Case, lasso_gap
from benchmarks.peers.rivals import RIVALS
from benchmarks.summary import record
from benchmarks.timing import print_table, race, seconds

TOLERANCES = [float(tol) for tol in 10 ** np.arange(-3, -12.1, -0.5)]
# LARS takes the same time at any of them.
LARS_TOLERANCES = [1e-7, 1e-9, 1e-12]
# A peer that is still inaccurate after a second plus this many times our time is given up.
HOPELESS = 5


def _times(case: Case) -> dict[str, float]:
    """Seconds for each rival that reaches the target. We run with defaults."""
    calls = {r: functools.partial(RIVALS[r], case, 1e-6) for r in ("l1jax", COPYING)}
    assert case.error(calls["l1jax"]()[0]) <= case.target
    case.time_limit = 1 + HOPELESS * seconds(calls["l1jax"])
    for rival in set(case.peers) - set(calls):
        errors = []
        for tol in LARS_TOLERANCES if rival == "LARS" else TOLERANCES:
            call, found = functools.partial(RIVALS[rival], case, tol), []
            spent = seconds(lambda: found.append(call()[0]))  # noqa: B023
            errors.append(case.error(found[0]))
            if errors[-1] <= case.target:
                calls[rival] = call
            compiled = rival == "skglm" and len(errors) == 1
            # A long run that repeats its answer has met a limit other than its tolerance.
            capped = spent > 2 and errors[-1] in errors[:-1]
            if rival in calls or capped or (spent > case.time_limit and not compiled):
                break
    return race(calls, 3)


def _row(
    title: str, name: str, case: Case, peers: tuple[str, ...], gains: list[float]
) -> list[str]:
    times = _times(case)
    best = min((times[peer] for peer in peers if peer in times), default=np.inf)
    record(title, name, times["l1jax"], {peer: times[peer] for peer in peers if peer in times})
    gains.append(best / times["l1jax"])
    shown = [f"{1e3 * times[r]:.3g}" if r in times else "–" for r in ("l1jax", COPYING, *peers)]
    return [name, *shown, f"{gains[-1]:.1f}" if best < np.inf else "–"]


def _dictionary(lam: float) -> list[str]:
    import spams

    A, B = patches(8, 256, 0, centred=True).T, patches(8, 4096, 1, centred=True)
    ours = functools.partial(l1jax.solve_batch, l1jax.Lasso(A, B, lam))
    theirs = functools.partial(spams.lasso, B.T, np.asfortranarray(A), lambda1=lam)
    solutions, times = ours(), race({"l1jax": ours, "SPAMS": theirs})
    record(
        "4,096 lassos on one dictionary",
        f"patches; {lam}",
        times["l1jax"],
        {"SPAMS": times["SPAMS"]},
    )
    worst = max(lasso_gap(A, b, lam)(x) for b, x in zip(B, np.asarray(solutions.x), strict=True))
    shown = [f"{1e3 * time:.0f}" for time in times.values()]
    ratio, certified = times["SPAMS"] / times["l1jax"], np.mean(solutions.converged)
    return [str(lam), *shown, f"{ratio:.2f}", f"{certified:.1%}", f"{worst:.0e}"]


def main() -> None:
    """Print the tables."""
    logging.disable(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for title, cases, peers in (
            ("lasso, correlated columns", real.lassos(), ("celer", "skglm")),
            ("BPDN and BP, correlated columns", real.constrained(), ("LARS", "spgl1", "HiGHS")),
        ):
            gains: list[float] = []
            header = ["problem; lam over ‖Aᵀb‖∞", "l1jax, ms", "from NumPy", *peers, "speed-up"]
            print_table(title, header, (_row(title, *case, peers, gains) for case in cases))
            print(f"\nGeometric mean: {scipy.stats.gmean([g for g in gains if g < np.inf]):.1f}")
    header = ["lam", "l1jax, ms", "SPAMS, ms", "speed over SPAMS", "certified", "worst gap"]
    print_table("4,096 patches, one 64×256 dictionary", header, map(_dictionary, (0.15, 0.03)))
