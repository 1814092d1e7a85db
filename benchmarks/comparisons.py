"""Our SPGL1 against the spgl1 package, and `Proximity` with and without Gauss–Seidel sweeps.

python -m benchmarks.comparisons [--counts-only]
"""

import argparse
import functools
import logging
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.fft
import spgl1
from scipy.sparse.linalg import LinearOperator

import l1jax
from benchmarks.timing import print_table, race
from l1jax import solvers, trials

N = 8192
SEEDS = 3
MOST_STEPS = 2048
SIGMA = {1: 0.05, 3: 1.0, 5: 5.0}  # the noise of Chen et al. at each dynamic range θ
# The package's tolerances, tried in turn. It gets whichever is accurate in the fewest products.
PEER_TOLERANCES = (1e-4, 1e-6, 1e-9, 1e-13)

Run = Callable[[int], tuple[np.ndarray, int]]  # the most steps ↦ x and the products spent


def ours(problem: l1jax.Problem, steps: int) -> tuple[np.ndarray, int]:
    solution = _solve(problem, solvers.SPGL1(), 1e-13, steps)
    return np.asarray(solution.x), int(solution.products)


@jax.jit
def _solve(problem: l1jax.Problem, solver: solvers.Solver, tol: float, steps: int) -> Any:
    return l1jax.solve(problem, solver, tol=tol, max_steps=steps)


def theirs(problem: Any, tol: float, steps: int) -> tuple[np.ndarray, int]:
    """The package, on SciPy's DCT or NumPy's matrix product, with its products counted here."""
    A, products = problem.A, [0]
    dense = isinstance(A, l1jax.operators.Dense)
    data = np.asarray(A.matrix if dense else A.rows)

    def forward(x: np.ndarray) -> np.ndarray:
        products[0] += 1
        return data @ x if dense else scipy.fft.dct(x, norm="ortho")[data]

    def adjoint(y: np.ndarray) -> np.ndarray:
        products[0] += 1
        if dense:
            return y @ data
        full = np.zeros(A.shape[1])
        full[data] = y
        return scipy.fft.idct(full, norm="ortho")

    operator = LinearOperator(A.shape, forward, adjoint, dtype=float)
    sigma = float(getattr(problem, "epsilon", 0))
    options = {"bp_tol": tol, "ls_tol": tol, "opt_tol": tol, "iter_lim": steps}
    return spgl1.spgl1(operator, np.asarray(problem.b), sigma=sigma, **options)[0], products[0]


def cheapest(runs: list[Run], answer: Any, accuracy: float) -> tuple[int, Callable[[], Any]] | None:
    """The fewest products with which some run is cut off within `accuracy`, and that call."""
    found = []
    for run in runs:
        low, high, products = 0, MOST_STEPS + 1, 0
        while high - low > 1:
            steps = min(2 * low + 32, (low + high) // 2)
            x, spent = run(steps)
            if np.linalg.norm(x - answer) <= accuracy * np.linalg.norm(answer):
                high, products = steps, spent
            else:
                low = steps if spent > steps else high  # otherwise it has stopped by itself
        if products:
            found.append((products, functools.partial(run, high)))
    return min(found, key=lambda pair: pair[0], default=None)


def instance(ensemble: Any, m: int, n: int, theta: int, noisy: bool, seed: int) -> tuple[Any, Any]:
    """A problem with 0.02n nonzeros, and its solution."""
    keys = jax.random.split(jax.random.key(seed), 3)
    A, x = ensemble(keys[0], m, n), trials.sparse_signal(keys[1], n, n // 50, theta=theta)
    if not noisy:
        return l1jax.BasisPursuit(A, A @ x), np.asarray(x)
    b = trials.add_white_noise(keys[2], A @ x, SIGMA[theta])
    problem = l1jax.BPDN(A, b, SIGMA[theta] * m**0.5)
    return problem, np.asarray(l1jax.solve(problem, tol=1e-10).x)


def spgl1_rows(timed: bool) -> Iterator[list[Any]]:
    cases = [
        *((trials.partial_dct, N, theta, False, a) for theta in SIGMA for a in (1e-5, 1e-10)),
        *((trials.partial_dct, N, theta, True, 1e-5) for theta in SIGMA),
        (trials.gaussian, 2048, 1, False, 1e-5),
    ]
    for ensemble, n, theta, noisy, accuracy in cases:
        counts, times, certified = [], [], []
        for seed in range(SEEDS):
            problem, answer = instance(ensemble, n // 4, n, theta, noisy, seed)
            peer: list[Run] = [functools.partial(theirs, problem, t) for t in PEER_TOLERANCES]
            we = cheapest([functools.partial(ours, problem)], answer, accuracy)
            they = cheapest(peer, answer, accuracy)
            counts.append([side[0] if side else np.nan for side in (we, they)])
            certified.append(l1jax.solve(problem, solvers.SPGL1()).products)
            if timed and we and they:
                times.append(list(race({"ours": we[1], "theirs": they[1]}, rounds=3).values()))
        mean = np.mean(counts, axis=0)
        yield [
            f"{type(problem).__name__}, {ensemble.__name__}, n = {n}, θ = {theta}",
            f"{accuracy:.0e}",
            *(f"{count:.0f}" for count in mean),
            f"{mean[0] / mean[1]:.2f}",
            f"{np.mean(certified):.0f}",
            *((f"{1e3 * t:.1f}" for t in np.mean(times, axis=0)) if times else ("", "")),
        ]


def gauss_seidel_rows(timed: bool) -> Iterator[list[Any]]:
    rivals = {"plain": solvers.Proximity(), "sweeps": solvers.Proximity(gauss_seidel=True)}
    for ensemble in (trials.orthonormal_gaussian, trials.gaussian):
        for noisy in (False, True):
            steps, times = [], []
            for seed in range(SEEDS):
                problem, _ = instance(ensemble, 256, 1024, 1, noisy, seed)
                calls = {k: functools.partial(l1jax.solve, problem, s) for k, s in rivals.items()}
                solutions = [call() for call in calls.values()]
                steps.append([s.steps if s.converged else np.nan for s in solutions])
                if timed:
                    times.append(list(race(calls, rounds=3).values()))
            yield [
                f"{type(problem).__name__}, {ensemble.__name__}",
                *(f"{count:.0f}" for count in np.mean(steps, axis=0)),
                *((f"{1e3 * t:.1f}" for t in np.mean(times, axis=0)) if timed else ("", "")),
            ]


def main(timed: bool = True) -> None:
    jax.config.update("jax_enable_x64", True)
    logging.getLogger("spgl1").setLevel(logging.ERROR)
    print_table(
        f"SPGL1: products and milliseconds to a measured error in x, mean of {SEEDS} seeds",
        ["problem", "error", "ours", "spgl1", "ratio", "ours, certified", "ours, ms", "spgl1, ms"],
        spgl1_rows(timed),
    )
    print_table(
        f"Proximity at 256×1024: steps and milliseconds to tol = 1e-6, mean of {SEEDS} seeds",
        ["problem", "plain", "Gauss–Seidel", "plain, ms", "Gauss–Seidel, ms"],
        gauss_seidel_rows(timed),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts-only", action="store_true", help="skip the timings")
    main(timed=not parser.parse_args().counts_only)
