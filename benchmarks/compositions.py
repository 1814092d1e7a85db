"""Sums of penalties and other fidelities: beside today's options, and beside PyProximal.

The peer runs Chambolle and Pock's method, at the best of a grid of step sizes for each problem.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pylops
import pyproximal
import scipy.fft
import scipy.ndimage
import scipy.special

import l1jax
from benchmarks.contest import TOLERANCES, cheapest, row
from benchmarks.data import sparse_rows
from benchmarks.timing import print_table, race
from benchmarks.variation import Sensing, photograph
from l1jax import operators as op
from l1jax.fidelities import Poisson
from l1jax.penalties import L1, TotalVariation

SHAPE, ACCURACY, MOST_STEPS = (256, 256), 1e-3, 3000
# Primal steps to try, over the image's largest value. The dual step is the largest allowed.
STEPS = (0.01, 0.02, 0.005, 0.04, 0.0025, 0.08)


class Case(NamedTuple):
    """Our solve; and the peer's stacked operator, its squared norm, its terms and its start."""

    ours: Callable[[float], Any]
    K: Any
    squared_norm: float
    terms: Any
    start: np.ndarray
    objective: Callable[[np.ndarray], float]


def _variation(x: np.ndarray) -> float:
    return np.hypot(*(pylops.Gradient(SHAPE, kind="forward") @ x.ravel()).reshape(2, -1)).sum()


def wavelets_and_variation() -> Case:
    """From 30% of a randomly signed DCT, with noise."""
    data, (first, second) = Sensing.of(photograph(256), sigma=5), (0.5, 2.0)
    W = pylops.signalprocessing.DWT2D(SHAPE, wavelet="haar", level=4)

    def spread(y: np.ndarray) -> np.ndarray:
        full = np.zeros(SHAPE)
        full.flat[data.rows] = y
        return (data.signs * scipy.fft.idctn(full, norm="ortho", overwrite_x=True)).ravel()

    def ours(tol: float) -> Any:
        A = op.PartialDCT(SHAPE, data.rows) @ op.Diagonal(data.signs.ravel())
        penalty = first * L1() @ op.Wavelet(SHAPE, "haar", level=4) + second * TotalVariation(SHAPE)
        return np.asarray(
            l1jax.solve(l1jax.Lasso(A, data.b, 1.0, penalty=penalty, nonneg=True), tol=tol).x
        )

    def objective(x: np.ndarray) -> float:
        misfit = np.sum((data.measure(x) - data.b) ** 2) / 2
        return misfit + first * np.abs(W @ x.ravel()).sum() + second * _variation(x)

    A, n = (
        pylops.FunctionOperator(data.measure, spread, data.b.size, data.image.size),
        data.image.size,
    )
    parts = [pyproximal.L2(b=data.b), pyproximal.L1(first), pyproximal.L21(2, second)]
    K = pylops.VStack([A, W, pylops.Gradient(SHAPE, kind="forward")])
    return Case(
        ours, K, 10, pyproximal.VStack(parts, nn=[data.b.size, n, 2 * n]), spread(data.b), objective
    )


def counts_and_variation() -> Case:
    """A Gaussian blur of width 1.5, and up to 255 photons a pixel."""
    taps, lam = np.exp(-(np.arange(-4, 5) ** 2) / 4.5), 0.02
    taps /= taps.sum()

    def blur(x: np.ndarray) -> np.ndarray:
        rows = scipy.ndimage.convolve1d(x.reshape(SHAPE), taps, 0, mode="constant")
        return scipy.ndimage.convolve1d(rows, taps, 1, mode="constant").ravel()

    b = np.random.default_rng(0).poisson(blur(photograph(256)) + 1) * 1.0

    class Counts(pyproximal.ProxOperator):
        def __call__(self, u: np.ndarray) -> float:
            return scipy.special.kl_div(b, u + 1).sum()

        def proxdual(self, y: np.ndarray, tau: float) -> np.ndarray:
            y = y + tau
            return (y + 1 - np.sqrt((y - 1) ** 2 + 4 * tau * b)) / 2

    def ours(tol: float) -> Any:
        A, options = (
            op.Convolution(np.outer(taps, taps), SHAPE),
            {"fidelity": Poisson(1.0), "nonneg": True},
        )
        return np.asarray(
            l1jax.solve(l1jax.Lasso(A, b, lam, penalty=TotalVariation(SHAPE), **options), tol=tol).x
        )

    K = pylops.VStack(
        [pylops.FunctionOperator(blur, blur, b.size), pylops.Gradient(SHAPE, kind="forward")]
    )
    terms = pyproximal.VStack([Counts(), pyproximal.L21(2, lam)], nn=[b.size, 2 * b.size])
    return Case(ours, K, 9, terms, b, lambda x: Counts()(blur(x)) + lam * _variation(x))


def _theirs(case: Case, tau: float, count: int, callback: Any = None) -> np.ndarray:
    solver, positive = pyproximal.optimization.primaldual.PrimalDual, pyproximal.Box(0, np.inf)
    mu = 1 / (case.squared_norm * tau)
    return solver(positive, case.terms, case.K, case.start, tau, mu, niter=count, callback=callback)


def _peer_row(name: str, case: Case, unit: float) -> list[str]:
    optimum = case.objective(case.ours(ACCURACY / 20))

    def good(x: np.ndarray) -> bool:
        return x.min() >= 0 and case.objective(x) <= (1 + ACCURACY) * optimum

    def watch(x: np.ndarray) -> None:
        seen.append(None)
        if len(seen) % 5 == 0 and good(x):
            raise StopIteration

    best = MOST_STEPS, 0.0
    for tau in unit * np.array(STEPS):
        seen: list[None] = []
        try:
            _theirs(case, tau, best[0], watch)
        except StopIteration:
            best = len(seen), tau
    calls = {
        "l1jax": cheapest(case.ours, TOLERANCES, good),
        "PyProximal": functools.partial(_theirs, case, best[1], best[0]),
    }
    return [*row("sums and other fidelities", name, calls), f"{best[0]} of size {best[1]:.3g}"]


def _spellings() -> Iterator[list[str]]:
    rng, D = np.random.default_rng(0), op.Gradient(SHAPE)
    A, noisy = (
        rng.standard_normal((512, 2048)) / 23,
        photograph(256) + 20 * rng.standard_normal(SHAPE),
    )
    b = A @ sparse_rows(rng, 2048, np.array([40]))[0]
    cases: dict[str, Any] = {
        "ℓ1": (A, b, 0.05, L1, {}),
        "groups": (A, b, 0.05, lambda: L1(groups=4), {"groups": 4}),
        "total variation": (
            op.Identity(SHAPE),
            noisy,
            20.0,
            lambda: TotalVariation(SHAPE),
            {"analysis": D, "groups": D.groups},
        ),
    }

    def solve(A: Any, b: Any, lam: float, **options: Any) -> Any:
        return l1jax.solve(l1jax.Lasso(A, b, lam, **options), tol=1e-4)

    for name, (A, b, c, penalty, options) in cases.items():
        times = race(
            {
                "options": functools.partial(solve, A, b, c, **options),
                "term": lambda: solve(A, b, c, penalty=penalty()),  # noqa: B023
                "scaled": lambda: solve(A, b, 1.0, penalty=c * penalty()),  # noqa: B023
            }
        )
        old = times.pop("options")
        yield [name, f"{1e3 * old:.3g}", *(f"{t / old:.2f}" for t in times.values())]


def main() -> None:
    """Print the tables."""
    header = ["penalty", "with options, ms", "time as a term", "as c times a term"]
    print_table("Terms beside options", header, _spellings())
    cases = {
        "a photograph by wavelets, total variation and x ≥ 0": (wavelets_and_variation, 255),
        "Poisson deblurring of a photograph": (counts_and_variation, 255**2 / 4),
    }
    with warnings.catch_warnings(action="ignore"):
        rows = (_peer_row(name, make(), unit) for name, (make, unit) in cases.items())
        print_table(
            "Compositions, 256×256", ["problem", "l1jax, ms", "speed-up over", "its steps"], rows
        )
