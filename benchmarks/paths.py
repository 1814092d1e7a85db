"""Lasso paths of 50 values, beside the peers at their fastest setting for gaps of 1e-6."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator

import jax
import numpy as np

import l1jax
from benchmarks import adelie_path
from benchmarks.contest import Rival, first_good
from benchmarks.peers.cases import lasso_gap
from benchmarks.peers.real import MATRICES, TARGET
from benchmarks.summary import record
from benchmarks.timing import print_table, race, seconds

POINTS, RATIO = 50, 0.01
NAMES = (
    "500×5000, correlated 0.6",
    "500×5000, correlated 0.95",
    "breast cancer, cubic",
    "digits, quadratic",
    "20000×200",
    "patch dictionary",
)
TOLERANCES = [float(tol) for tol in 10 ** np.arange(-5, -12.1, -0.5)]
# A peer is given up once an inaccurate run has taken this many times our time.
HOPELESS = 10


def _ours(A: jax.Array, b: np.ndarray, lams: np.ndarray, tol: float) -> np.ndarray:
    return np.asarray(l1jax.solve_path(l1jax.Lasso(A, b, lams), tol=tol, progress=False).x)


def _celer(A: np.ndarray, b: np.ndarray, lams: np.ndarray, tol: float) -> np.ndarray:
    from celer import celer_path

    return celer_path(A, b, "lasso", alphas=lams / b.size, tol=tol, max_iter=100)[1].T


def _scikit_learn(A: np.ndarray, b: np.ndarray, lams: np.ndarray, tol: float) -> np.ndarray:
    from sklearn.linear_model import lasso_path

    return lasso_path(A, b, alphas=lams / b.size, tol=tol, max_iter=10**5, copy_X=False)[1].T


def _lars(A: np.ndarray, b: np.ndarray, lams: np.ndarray, tol: float) -> np.ndarray:
    """Its knots, interpolated. Its tolerance is an absolute 1e-7, so b's scale is its setting."""
    from sklearn.linear_model import lars_path

    scale = 1e-7 / tol * b.size / lams[0]
    alphas, gram = scale * lams / b.size, "auto" if A.shape[0] > A.shape[1] else None
    knots, _, x = lars_path(
        A, scale * b, Gram=gram, alpha_min=alphas[-1], method="lasso", max_iter=10**4
    )
    places = np.interp(-alphas, -knots, np.arange(knots.size))
    below = np.minimum(places.astype(int), knots.size - 2)
    return (x[:, below] + (places - below) * (x[:, below + 1] - x[:, below])).T / scale


PEERS: dict[str, Callable[..., np.ndarray]] = {
    "celer": _celer,
    "scikit-learn": _scikit_learn,
    "LARS": _lars,
}


@contextlib.contextmanager
def peers(A: np.ndarray, b: np.ndarray, lams: np.ndarray) -> Iterator[dict[str, Rival]]:
    """Each as a function of its tolerance. adelie's is on a square, and it has several methods."""
    A = np.asfortranarray(A)
    found: dict[str, Rival] = {k: functools.partial(f, A, b, lams) for k, f in PEERS.items()}
    if not adelie_path.PYTHON:
        yield found
        return
    with adelie_path.adelie_path(A, b, lams) as solve:
        ways = [(way, n) for way in ("naive", "Gram")[: 1 + (len(A) > len(A.T))] for n in (1, 2)]
        times = race({way: functools.partial(solve, *way, 1e-10) for way in ways}, 1)
        yield found | {"adelie": lambda tol: solve(*min(ways, key=times.get), 100 * tol**2)}


def worst_gap(A: np.ndarray, b: np.ndarray, lams: np.ndarray, xs: np.ndarray) -> float:
    """Of a path, measured in double precision."""
    return max(lasso_gap(A, b, lam)(x) for lam, x in zip(lams, xs, strict=True))


def _row(name: str) -> list[str]:
    A, b = MATRICES[name][0]()
    lams = np.abs(b @ A).max() * np.geomspace(1, RATIO, POINTS)

    def good(xs: np.ndarray) -> bool:
        return worst_gap(A, b, lams, xs) <= TARGET

    calls = {"l1jax": functools.partial(_ours, jax.device_put(A), b, lams, TARGET)}
    assert good(calls["l1jax"]())
    limit, shown = HOPELESS * seconds(calls["l1jax"]), {}
    with peers(A, b, lams) as rivals:
        for peer, rival in rivals.items():
            call, spent = first_good(rival, TOLERANCES, good, limit)
            if spent >= limit:
                shown[peer] = "over " * (call is None) + f"{1e3 * spent:.0f}"
            elif call:
                calls[peer] = call
        times = race(calls, 3)
    others = {peer: times[peer] for peer in rivals if peer in times}
    record("lasso paths", name, times["l1jax"], others)
    shown |= {rival: f"{1e3 * time:.0f}" for rival, time in times.items()}
    best = min(others.values(), default=None)
    gain = f"over {HOPELESS}" if best is None else f"{best / times['l1jax']:.1f}"
    return [name, *(shown.get(rival, "–") for rival in ("l1jax", *PEERS, "adelie")), gain]


def _validation(name: str) -> list[str]:
    """Five folds. `LassoCV` gets the loosest tolerance at which its path is accurate."""
    from sklearn.linear_model import LassoCV
    from sklearn.model_selection import KFold

    A, b = MATRICES[name][0]()
    lams, A = np.abs(b @ A).max() * np.geomspace(1, RATIO, POINTS), np.asfortranarray(A)
    tol = next(
        t for t in TOLERANCES if worst_gap(A, b, lams, _scikit_learn(A, b, lams, t)) <= TARGET
    )
    theirs, matrix = LassoCV(alphas=lams / b.size, tol=tol, fit_intercept=False), jax.device_put(A)
    calls = {
        "l1jax": lambda: l1jax.cross_validate(
            l1jax.Lasso(matrix, b, lams), folds=KFold(5), progress=False
        ),
        "LassoCV": lambda: theirs.fit(A, b),
    }
    times = race(calls, 3)
    gain = times["LassoCV"] / times["l1jax"]
    return [name, *(f"{1e3 * time:.0f}" for time in times.values()), f"{gain:.1f}"]


def main() -> None:
    """Print the tables."""
    with warnings.catch_warnings(action="ignore"):
        title = f"Lasso paths: {POINTS} values of lam, from ‖Aᵀb‖∞ to {RATIO} of that"
        print_table(title, ["matrix", "l1jax, ms", *PEERS, "adelie", "speed-up"], map(_row, NAMES))
        if not adelie_path.PYTHON:
            print("\nadelie is left out, since ADELIE_PYTHON names no Python that has it.")
        header = ["matrix", "l1jax, ms", "LassoCV", "speed-up"]
        print_table("Cross-validation", header, [_validation("20000×200")])
