"""Batches at the phase transition beside LARS, and what a busy or a large machine costs them."""

import contextlib
import functools
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import l1jax
from benchmarks.data import sparse_rows
from benchmarks.timing import print_table, race
from benchmarks.trials import M, N, fastest, lars
from l1jax import trials
from l1jax._compile import device

SPARSITIES = np.arange(28, 46)
PRECISIONS = {"double": np.float64, "single": np.float32}


def draw(count: int, shared: bool, shape: tuple[int, int] = (M, N)) -> tuple[Any, Any]:
    """A and the right-hand sides, with the sparsities scaled to the rows."""
    rng, (m, n) = np.random.default_rng(0), shape
    A = rng.standard_normal(shape if shared else (count, m, n))
    X = sparse_rows(rng, n, np.resize(SPARSITIES * m // M, count))
    return A, (A @ X[..., None])[..., 0]


def lars_loop(A: np.ndarray, B: np.ndarray) -> Callable[[], Any]:
    A = np.broadcast_to(A, (len(B), M, N))

    def run(gram: bool, threads: int, part: slice) -> np.ndarray:
        with threadpool_limits(threads):
            return np.stack([lars(*trial, gram) for trial in zip(A[part], B[part], strict=True)])

    settings = [(gram, threads) for gram in (False, True) for threads in {1, device.cores()}]
    return fastest({str(each): functools.partial(run, *each) for each in settings})[1]


def _in(precision: str, call: Callable[[], Any]) -> Callable[[], Any]:
    """Single precision is JAX's default mode."""
    return jax.enable_x64(precision == "double")(call)


def _pursuit(A: np.ndarray, B: np.ndarray, precision: str) -> Callable[[], Any]:
    A, B = A.astype(PRECISIONS[precision]), B.astype(PRECISIONS[precision])
    return _in(precision, lambda: l1jax.solve_batch(l1jax.BasisPursuit(A, B)))


def _sweep(count: int, precision: str) -> Callable[[], Any]:
    grid, each = {"n": N, "m": M, "k": SPARSITIES}, count // len(SPARSITIES)
    options = {"solver": l1jax.solvers.Auto(), "progress": False}
    return _in(precision, lambda: trials.sweep(grid, each, key=jax.random.key(0), **options))


def beside_lars(count: int, rounds: int) -> None:
    def rows() -> Iterator[list[str]]:
        for layout in ("shared", "stacked"):
            A, B = draw(count, layout == "shared")
            ours = {f"{layout}, {each}": _pursuit(A, B, each) for each in PRECISIONS}
            if layout == "stacked":
                ours |= {f"a sweep, {each}": _sweep(count, each) for each in PRECISIONS}
            found = {name: call() for name, call in ours.items()}
            times = race({"LARS": lars_loop(A, B), **ours}, rounds)
            for name, result in found.items():
                missed = result.unconverged if "sweep" in name else ~np.asarray(result.converged)
                figures = 1e3 * times[name] / count, times["LARS"] / times[name]
                yield [name, *map("{:.2f}".format, figures), f"{1 - missed.sum() / count:.1%}"]

    title = f"Basis pursuit, {count} trials at {M}×{N} with 28 to 45 nonzeros"
    print_table(title, ["trials", "ms a trial", "speed-up over LARS", "certified"], rows())


@contextlib.contextmanager
def _busy() -> Iterator[None]:
    """Every core runs another process."""
    command = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(command) for _ in range(device.cores())]
    try:
        yield
    finally:
        for process in others:
            process.kill()
            process.wait()


def _lasso(
    count: int, shape: tuple[int, int], precision: str, weights: Any = None
) -> Callable[[], Any]:
    """One solve, or a batch on a shared matrix."""
    A, B = (array.astype(PRECISIONS[precision]) for array in draw(count, True, shape))
    lam = 0.05 * np.abs(B[0] @ A).max()
    solve, B = (l1jax.solve_batch, B) if count > 1 else (l1jax.solve, B[0])
    problem = _in(precision, lambda: l1jax.Lasso(A, B, lam, weights=weights))()
    return _in(precision, lambda: solve(problem))


def _hard_pursuit(precision: str) -> Callable[[], Any]:
    """One solve past the transition, which needs the interior point."""
    A, b = draw(len(SPARSITIES), True, (300, 800))
    problem = _in(precision, lambda: l1jax.BasisPursuit(A, b[-1]))()
    return _in(precision, lambda: l1jax.solve(problem))


def slowdowns(count: int, rounds: int) -> None:
    def row(name: str, call: Callable[[], Any], batch: bool) -> list[str]:
        times = [race({name: call}, rounds)[name]]
        for setting in [_busy(), mock.patch.object(device, "cores", lambda: 16)][: 1 + batch]:
            with setting:
                times.append(race({name: call}, rounds)[name])
        ratios = [f"{time / times[0]:.2f}" for time in times[1:]]
        return [name, f"{1e3 * times[0]:.3g}", *ratios, *[""] * (not batch)]

    def rows() -> Iterator[list[str]]:
        for each in PRECISIONS:
            yield row(f"lasso 1000×4000, {each}", _lasso(1, (1000, 4000), each), False)
            yield row(f"BP 300×800, {each}", _hard_pursuit(each), False)
            yield row(f"{count} BP {M}×{N}, {each}", _pursuit(*draw(count, False), each), True)
            many = _pursuit(*draw(count // 8, True, (200, 500)), each)
            yield row(f"{count // 8} BP 200×500, {each}", many, True)
            many = _lasso(count // 4, (1000, 4000), each)
            yield row(f"{count // 4} lassos 1000×4000, {each}", many, True)

    header = ["problem", "ms", "times as long with every core busy", "with 16 cores claimed"]
    print_table("Other machines", header, rows())

    def weighted(precision: str) -> list[str]:
        weights = {"ones": np.ones(N), "zero": np.arange(N) > 0}
        times = race({k: _lasso(count, (M, N), precision, w) for k, w in weights.items()}, rounds)
        return [precision, f"{1e3 * times['ones']:.3g}", f"{times['zero'] / times['ones']:.2f}"]

    header = ["precision", "ms", "times as long with one weight of 0"]
    print_table(f"{count} weighted lassos on one {M}×{N} matrix", header, map(weighted, PRECISIONS))


def main() -> None:
    """Print the tables."""
    beside_lars(30 * len(SPARSITIES), 3)
    slowdowns(256, 3)
