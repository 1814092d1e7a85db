"""Monte-Carlo throughput: verdicts, batches of solves, and how sweeps scale.

Run `python -m benchmarks.trials` on an idle machine. Compilation is not timed.
"""

import argparse
import functools
import multiprocessing
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csc_array
from sklearn.linear_model import lars_path
from threadpoolctl import threadpool_limits

import l1jax
from benchmarks.data import sparse_rows
from benchmarks.summary import record
from benchmarks.timing import can_start_processes, peak_mebibytes, print_table, race, seconds
from l1jax import trials
from l1jax._compile.device import cores

M, N, SPARSITIES = 100, 256, (16, 26, 31, 36, 41, 56)
TOL = 1e-9
SAME = 1e-6  # the relative error within which a solution counts as the signal


def highs(A: np.ndarray, b: np.ndarray, method: str, presolve: bool, dual: bool) -> np.ndarray:
    """Basis pursuit as a linear program in x⁺ and x⁻, or as its dual."""
    n, both = A.shape[1], np.hstack([A, -A])
    settings = {"method": method, "options": {"presolve": presolve}}
    if dual:
        found = linprog(-b, csc_array(both.T), np.ones(2 * n), bounds=(None, None), **settings)
        parts = -found.ineqlin.marginals
    else:
        parts = linprog(np.ones(2 * n), A_eq=csc_array(both), b_eq=b, **settings).x
    return parts[:n] - parts[n:]


def lars(A: np.ndarray, b: np.ndarray, gram: bool) -> np.ndarray:
    """The end of the lasso's path. LARS stops at an absolute level, so b is scaled far above it."""
    scale = 1e4 / np.linalg.norm(b)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the path's last step is degenerate by design
        options = {"method": "lasso", "max_iter": 10_000, "return_path": False}
        return lars_path(A, scale * b, Gram=True if gram else None, **options)[2] / scale


def fastest(loops: dict[str, Callable[[slice], Any]]) -> tuple[str, Callable[[], Any]]:
    """Of a peer's settings, the one that is quickest on a sample of the trials."""
    sample = slice(2 * len(SPARSITIES))
    times = race({name: lambda loop=loop: loop(sample) for name, loop in loops.items()}, rounds=2)
    name = min(times, key=times.get)
    return name, lambda: loops[name](slice(None))


def against_peers(count: int, rounds: int) -> None:
    rng = np.random.default_rng(0)
    A, X = rng.standard_normal((count, M, N)), sparse_rows(rng, N, np.resize(SPARSITIES, count))
    B = np.einsum("tmn,tn->tm", A, X)

    def loop(solver: Callable[..., np.ndarray], *settings: Any, threads: int = 1) -> Any:
        def run(part: slice) -> np.ndarray:
            with threadpool_limits(threads):
                return np.stack([solver(*t, *settings) for t in zip(A[part], B[part], strict=True)])

        return run

    lp_name, lp = fastest(
        {
            f"HiGHS ({method}, {presolve=}, {dual=})": loop(highs, method, presolve, dual)
            for method in ("highs-ds", "highs-ipm")
            for presolve in (False, True)
            for dual in (False, True)
        }
    )
    lars_name, path = fastest(
        {
            f"LARS ({gram=}, {threads=})": loop(lars, gram, threads=threads)
            for gram in (False, True)
            for threads in {1, cores()}
        }
    )
    ours = {
        "recovers": lambda: trials.recovers(A, X),
        "solve_batch": lambda: l1jax.solve_batch(l1jax.BasisPursuit(A, B), tol=TOL),
    }
    exact, verdict, solved = lp(), ours["recovers"](), ours["solve_batch"]()
    times = race({lp_name: lp, lars_name: path, **ours}, rounds)
    for family, name, peer in (
        ("a BP trial in a batch", "solve_batch", lars_name),
        ("a proven verdict", "recovers", lp_name),
    ):
        record(family, name, times[name] / count, {peer.split()[0]: times[peer] / count})

    def speed(name: str, peer: str) -> tuple[str, str, str]:
        return name, f"{1e3 * times[name] / count:.2f}", f"{times[peer] / times[name]:.1f}"

    def accuracy(x: Any) -> tuple[str, str]:
        errors = np.asarray(trials.relative_error(x, exact))
        return f"{np.mean(errors <= SAME):.1%}", f"{errors.max():.0e}"

    setting = f"{count} Gaussian {M}×{N} trials over k = {', '.join(map(str, SPARSITIES))}"
    wrong = verdict.decided & (verdict.recovered != (trials.relative_error(exact, X) <= SAME))
    print_table(
        f"Verdicts on {setting}",
        ["method", "ms a trial", "speed-up", "decided", "disagree with HiGHS"],
        [
            (*speed(lp_name, lp_name), "", ""),
            (*speed("recovers", lp_name), f"{verdict.decided.mean():.2%}", wrong.sum()),
        ],
    )
    print_table(
        f"Solutions of {setting}",
        ["method", "ms a trial", "speed-up", "match HiGHS", "worst error", f"certified to {TOL}"],
        [
            (*speed(lars_name, lars_name), *accuracy(path()), ""),
            (
                *speed("solve_batch", lars_name),
                *accuracy(solved.x),
                f"{solved.converged.mean():.1%}",
            ),
        ],
    )


def shared_matrix(count: int, rounds: int) -> None:
    m, n, k = 250, 500, 50
    rng = np.random.default_rng(1)
    matrix, X = rng.standard_normal((m, n)), sparse_rows(rng, n, np.full(count, k))
    A, B = l1jax.operators.Dense(matrix), X @ matrix.T

    def solve(A: Any, b: Any) -> l1jax.Solution:
        return l1jax.solve(l1jax.BasisPursuit(A, b))

    compiled, mapped = jax.jit(solve), jax.jit(jax.vmap(solve, (None, 0)))
    rivals = {
        "loop of solve": lambda: [compiled(A, b) for b in B],
        "vmap of solve": lambda: mapped(A, B),
        "solve_batch": lambda: l1jax.solve_batch(l1jax.BasisPursuit(A, B)),
    }
    found = {name: call() for name, call in rivals.items()}
    found["loop of solve"] = jax.tree.map(lambda *parts: np.stack(parts), *found["loop of solve"])
    times = race(rivals, rounds)
    print_table(
        f"One {m}×{n} matrix, {count} right-hand sides, k = {k}",
        ["method", "ms a trial", "speed-up", "converged", "worst error"],
        [
            (
                name,
                f"{1e3 * times[name] / count:.2f}",
                f"{times['loop of solve'] / times[name]:.1f}",
                f"{solution.converged.mean():.1%}",
                f"{trials.relative_error(solution.x, X).max():.0e}",
            )
            for name, solution in found.items()
        ],
    )


def timed_sweep(count: int) -> tuple[float, float]:
    """The seconds and the peak memory of a sweep, in a process that does nothing else."""
    jax.config.update("jax_enable_x64", True)
    grid, key = {"n": N, "m": M, "k": SPARSITIES}, jax.random.key(0)
    trials.sweep(grid, 1, key=key, progress=False)
    return seconds(lambda: trials.sweep(grid, count, key=key, progress=False)), peak_mebibytes()


def scaling(count: int) -> None:
    measured = {}
    for size in (count, 10 * count):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            measured[size] = process.submit(timed_sweep, size).result()
    time, memory = measured[count]
    print_table(
        f"A sweep of verdicts at {M}×{N}, drawing the data included",
        ["trials", "seconds", "ratio", "peak MiB", "ratio"],
        [
            (size * len(SPARSITIES), f"{t:.1f}", f"{t / time:.2f}", f"{b:.0f}", f"{b / memory:.2f}")
            for size, (t, b) in measured.items()
        ],
    )


def success_rates(count: int) -> None:
    grid = [
        {"n": N, "m": 100, "k": [26, 31, 36, 41, 56]},
        {"n": N, "m": 128, "k": [41, 46, 51, 56, 61]},
        {"n": N, "m": [65, 75, 85, 95], "k": 20},
    ]
    table = trials.sweep(grid, count, key=jax.random.key(0), progress=False).table()
    columns = [table[name] for name in ("m", "k", "rate", "low", "high", "undecided")]
    print_table(
        f"Success rates of basis pursuit, n = {N}, {count} trials each",
        ["m", "k", "recovered", "95% interval", "undecided"],
        [
            (m, k, f"{rate:.1%}", f"{low:.1%} to {high:.1%}", undecided)
            for m, k, rate, low, high, undecided in zip(*columns, strict=True)
        ],
    )


def transitions(count: int) -> None:
    n, offsets = 400, (-0.09, -0.05, -0.015, 0.015, 0.05, 0.09)
    kinds: dict[str, dict[str, Any]] = {
        "real": {},
        "nonneg": {
            "signal": lambda key, n, k: abs(trials.sparse_signal(key, n, k)),
            "problem": functools.partial(l1jax.BasisPursuit, nonneg=True),
            "solver": trials.recovers,
        },
        "complex": {
            "ensemble": functools.partial(trials.gaussian, dtype=complex),
            "signal": functools.partial(trials.sparse_signal, dtype=complex),
        },
    }

    def row(kind: str, m: int) -> list[Any]:
        theory = float(trials.donoho_tanner(m / n, kind))
        grid = {"n": n, "m": m, "k": [round(m * (theory + offset)) for offset in offsets]}
        result = trials.sweep(grid, count, key=jax.random.key(0), progress=False, **kinds[kind])
        found = result.transition("k")
        low, middle, high = np.sort([*found.midpoint_interval, found.midpoint], 0)[:, 0] / m
        return [kind, m, f"{middle:.3f}", f"{low:.3f} to {high:.3f}", f"{theory:.3f}"]

    print_table(
        f"Fitted 50% points at n = {n}, from {count} verdicts at each of {len(offsets)} sparsities",
        ["signals", "m", "k/m", "95% interval", "Donoho–Tanner"],
        (row(kind, m) for kind in kinds for m in (100, 200)),
    )


SECTIONS = ("peers", "shared", "scaling", "rates", "transitions")


def main(quick: bool = False, only: Sequence[str] = SECTIONS) -> None:
    jax.config.update("jax_enable_x64", True)
    rounds = 1 if quick else 3
    if "peers" in only:
        against_peers(12 if quick else 600, rounds)
    if "shared" in only:
        shared_matrix(8 if quick else 1000, rounds)
    if "scaling" in only and can_start_processes("How a sweep scales"):
        scaling(5 if quick else 500)
    if "rates" in only:
        success_rates(10 if quick else 1000)
    if "transitions" in only:
        transitions(5 if quick else 60)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few trials, to check that it runs")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    main(**vars(parser.parse_args()))
