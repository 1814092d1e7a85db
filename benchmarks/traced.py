"""First and warm calls, eager and under a user's own `jit`, beside the last release.

Each cell is a new process with JAX's defaults, on a 100×256 Gaussian matrix.
"""

import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import l1jax
from benchmarks.data import sparse_rows
from benchmarks.release.compare import RELEASE, ROOT, released
from benchmarks.timing import can_start_processes, print_table, seconds

WARM_SECONDS = 1.0
WAYS = ("eager", "jit", "jit(vmap)")
Work = tuple[Callable[..., Any], tuple[Any, ...]]


def _solving(model: str, trials: int, nonzeros: int, gradient: bool, way: str) -> Work:
    rng = np.random.default_rng(0)
    A = rng.standard_normal((100, 256)) / 10
    B = sparse_rows(rng, 256, np.full(trials, nonzeros)) @ A.T
    B += 0.01 * rng.standard_normal(B.shape) * (model == "Lasso")

    def x(A: Any, B: Any, solve: Any) -> Any:
        return solve(l1jax.Lasso(A, B, 0.05) if model == "Lasso" else l1jax.BasisPursuit(A, B)).x

    def solved(A: Any, B: Any) -> Any:
        if way == "jit(vmap)":
            return jax.vmap(lambda b: x(A, b, l1jax.solve))(B)
        return x(A, B, l1jax.solve if trials == 1 else l1jax.solve_batch)

    function = jax.grad(lambda A, B: (solved(A, B) ** 2).sum()) if gradient else solved
    return function, (A, B[0] if trials == 1 else B)


def _denoising(way: str) -> Work:
    from benchmarks.variation import photograph

    noisy = photograph(64) / 255 + 0.1 * np.random.default_rng(0).standard_normal((64, 64))
    A, D = l1jax.operators.Identity((64, 64)), l1jax.operators.Gradient((64, 64))
    return lambda b: l1jax.solve(l1jax.Lasso(A, b, 0.1, analysis=D, groups=D.groups)).x, (noisy,)


# Each task's ways, and its work in one of them.
TASKS: dict[str, tuple[int, Callable[[str], Work]]] = {
    "one lasso": (2, lambda way: _solving("Lasso", 1, 10, False, way)),
    "one basis pursuit": (2, lambda way: _solving("BasisPursuit", 1, 10, False, way)),
    "256 lassos": (3, lambda way: _solving("Lasso", 256, 20, False, way)),
    "256 basis pursuits, 33 nonzeros": (3, lambda way: _solving("BP", 256, 33, False, way)),
    "the gradient in A of 64 lassos": (3, lambda way: _solving("Lasso", 64, 10, True, way)),
    "total-variation denoising, 64×64": (2, _denoising),
}


@contextlib.contextmanager
def _busy_cores() -> Iterator[None]:
    spin = [sys.executable, "-c", "import time\nwhile time.process_time() < 60: pass"]
    others = [subprocess.Popen(spin) for _ in range(os.cpu_count() or 1)]
    try:
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()


def _measure(name: str, way: str) -> list[float]:
    """The seconds of the first call, of a warm one, and of one while every core is busy."""
    function, arguments = TASKS[name][1](way)
    function, arguments = (
        function if way == "eager" else jax.jit(function),
        jax.device_put(arguments),
    )

    def warm() -> float:
        times: list[float] = []
        while sum(times) < WARM_SECONDS:
            times.append(seconds(lambda: function(*arguments)))
        return float(np.median(times))

    found = [seconds(lambda: function(*arguments)), warm()]
    with _busy_cores():
        return [*found, warm()]


def _run(package: Path | str, name: str, way: str) -> list[float]:
    environment = os.environ | {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}"}
    command = [sys.executable, "-P", "-m", "benchmarks.traced", name, way]
    return json.loads(subprocess.check_output(command, env=environment))


def _row(name: str, way: str, earlier: str) -> list[str]:
    (first, warm, busy), before = (_run(package, name, way) for package in (ROOT, earlier))
    figures = first, before[0] / first, 1e3 * warm, before[1] / warm, busy / warm
    return [name, way, *(f"{figure:.3g}" for figure in figures)]


def main() -> None:
    """Print the table."""
    if can_start_processes("Eager and traced calls"):
        header = ["work", "way", "first, s", f"speed over {RELEASE}", "warm, ms", "likewise"]
        with released() as earlier:
            rows = (_row(name, way, earlier) for name in TASKS for way in WAYS[: TASKS[name][0]])
            print_table("Eager and traced calls", [*header, "slowed by busy cores"], rows)


if __name__ == "__main__":
    print(json.dumps(_measure(*sys.argv[1:])))
