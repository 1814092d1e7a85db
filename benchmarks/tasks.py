"""Races from NumPy arrays, in which we set nothing.

A peer gets its own layout, its quicker precision and its loosest tolerance that is as accurate.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import l1jax
from benchmarks import data
from benchmarks.contest import COUNTS, Rival, cheapest, first_good
from benchmarks.peers import cases, signals
from benchmarks.peers.rivals import RIVALS
from benchmarks.timing import race, seconds

ERROR = 1e-5
TOLERANCES = [float(tol) for tol in 10 ** np.arange(-2, -12.1, -0.5)]
PRECISIONS = (np.float64, np.float32)
# A peer's setting is given up once an inaccurate run has taken this long.
HOPELESS_SECONDS = 2

Good = Callable[[np.ndarray], bool]
Calls = list[tuple[str, Callable[[], Any] | None]]


class Task(NamedTuple):
    """Our call, the test of an answer, and what starts the peers and gives their accurate calls."""

    ours: Callable[[], l1jax.Solution]
    good: Good
    peers: Callable[[contextlib.ExitStack], Calls]


def _gap() -> float:
    """Our default `tol`, in JAX's present mode."""
    return 1e-6 if jax.enable_x64.value else 1e-4


def _accurate(rival: Rival, good: Good) -> Callable[[], Any] | None:
    """In single precision, a tolerance that cannot be met would take a peer minutes."""
    single = rival(TOLERANCES[0]).dtype == np.float32  # this call also compiles
    tolerances = [tol for tol in TOLERANCES if tol > 2e-6 or not single]
    return first_good(rival, tolerances, good, HOPELESS_SECONDS)[0]


def _rival(name: str, case: cases.Case) -> Rival:
    return lambda tol: RIVALS[name](case, tol)[0]


def transform() -> Task:
    """Basis pursuit on a partial DCT."""
    case = cases.chen(8192, 1)

    def good(x: np.ndarray) -> bool:
        return case.error(x) <= ERROR

    def ours() -> l1jax.Solution:
        return l1jax.solve(l1jax.BasisPursuit(l1jax.operators.PartialDCT(8192, case.rows), case.b))

    return Task(ours, good, lambda _: [("spgl1", _accurate(_rival("spgl1", case), good))])


def photograph() -> Task:
    """The objective and the residual have to be within 1e-3."""
    signal = signals.photograph()

    def ours(tol: float = 1e-2) -> l1jax.Solution:
        return l1jax.solve(l1jax.BasisPursuit(signal.operator(), signal.b), tol=tol)

    @functools.cache
    def optimum() -> float:
        return float(np.abs(ours(1e-3).x).sum())

    def good(x: np.ndarray) -> bool:
        residual = np.linalg.norm(signal.forward(x) - signal.b) / np.linalg.norm(signal.b)
        return max(abs(np.abs(x).sum() / optimum() - 1), residual) <= 1e-3

    def peers(_: Any) -> Calls:
        from spgl1 import spg_bp

        from benchmarks.signals import as_scipy

        A = as_scipy(signal)
        return [("spgl1", cheapest(lambda n: spg_bp(A, signal.b, iter_lim=n)[0], COUNTS, good))]

    return Task(ours, good, peers)


def trials() -> Task:
    """LARS runs to its end, and our objectives have to match its own."""
    from benchmarks.batches import draw, lars_loop

    A, B = draw(540, shared=True)
    lars = functools.cache(lambda: lars_loop(A, B))

    def good(x: np.ndarray) -> bool:
        excess = np.abs(x).sum(1) / np.abs(lars()()).sum(1) - 1
        return (
            np.abs(excess).max() <= _gap() and np.abs(x @ A.T - B).max() <= ERROR * np.abs(B).max()
        )

    return Task(
        lambda: l1jax.solve_batch(l1jax.BasisPursuit(A, B)), good, lambda _: [("LARS", lars())]
    )


def patches() -> Task:
    """A batch of lassos on one dictionary."""
    A, B, lam = data.patches(8, 256, 0, centred=True).T, data.patches(8, 4096, 1, True), 0.15

    def good(X: np.ndarray) -> bool:
        return max(cases.lasso_gap(A, b, lam)(x) for b, x in zip(B, X, strict=True)) <= _gap()

    def peers(_: Any) -> Calls:
        import spams

        arrays = ([np.asfortranarray(M, each) for M in (B.T, A)] for each in PRECISIONS)
        calls = (functools.partial(spams.lasso, *pair, lambda1=lam) for pair in arrays)
        return [("SPAMS", call) for call in calls if good(call().T.toarray())]

    return Task(lambda: l1jax.solve_batch(l1jax.Lasso(A, B, lam)), good, peers)


def noisy_transform() -> Task:
    """The objective and the constraint have to be within our default `tol`, or within 1e-5."""
    case = cases.chen(8192, 1, noisy=True)

    def good(x: np.ndarray) -> bool:
        return case.error(x) <= max(_gap(), ERROR)

    def ours() -> l1jax.Solution:
        A = l1jax.operators.PartialDCT(8192, case.rows)
        return l1jax.solve(l1jax.BPDN(A, case.b, case.epsilon))

    return Task(ours, good, lambda _: [("spgl1", _accurate(_rival("spgl1", case), good))])


def lasso(A: Any, b: np.ndarray, share: float) -> Task:
    """With lam as a share of ‖Aᵀb‖∞."""
    lam = share * float(np.abs(b @ A).max())
    case = cases.Case(A.shape[1], b, cases.lasso_gap(A, b, lam), _gap(), (), matrix=A, lam=lam)

    def good(x: np.ndarray) -> bool:
        return case.error(x) <= _gap()

    def peers(_: Any) -> Calls:
        given = [dataclasses.replace(case, matrix=A.astype(p), b=b.astype(p)) for p in PRECISIONS]
        names = ("scikit-learn", "celer", "skglm")
        return [(name, _accurate(_rival(name, each), good)) for name in names for each in given]

    return Task(lambda: l1jax.solve(l1jax.Lasso(A, b, lam)), good, peers)


def path(m: int, n: int) -> Task:
    """Of a lasso on correlated columns."""
    from benchmarks import paths

    A, b = data.correlated(m, n, 0.6)
    lams = np.abs(b @ A).max() * np.geomspace(1, paths.RATIO, paths.POINTS)

    def good(xs: np.ndarray) -> bool:
        return paths.worst_gap(A, b, lams, xs) <= _gap()

    def peers(stack: contextlib.ExitStack) -> Calls:
        arrays = ([array.astype(each) for array in (A, b, lams)] for each in PRECISIONS)
        given = (stack.enter_context(paths.peers(*each)) for each in arrays)
        return [(name, _accurate(rival, good)) for each in given for name, rival in each.items()]

    return Task(lambda: l1jax.solve_path(l1jax.Lasso(A, b, lams)), good, peers)


def contest(
    task: Task, calls: list[Callable[[], l1jax.Solution]]
) -> tuple[list[float], str, float]:
    """The seconds of each of our calls; the best peer, and its seconds."""
    for found in (call() for call in calls):
        assert np.all(found.converged) and task.good(np.asarray(found.x, float))
    with contextlib.ExitStack() as stack:
        peers = [(peer, call) for peer, call in task.peers(stack) if call]
        peers = sorted(peers, key=lambda pair: min(seconds(pair[1]), seconds(pair[1])))[:3]
        times = list(race(dict(enumerate([*calls, *(call for _, call in peers)])), 5).values())
    best = int(np.argmin(times[len(calls) :]))
    return times[: len(calls)], peers[best][0], times[len(calls) + best]
