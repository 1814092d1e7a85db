"""What people first ask of a new process, with JAX's defaults and whichever l1jax is on its path.

It takes a task and perhaps a cache folder. It prints the seconds of the first call, of its tracing
and lowering, and of a warm call; and how many programs the cache lacked.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pywt.data

import l1jax
from benchmarks import data
from l1jax import operators as op

RNG = np.random.default_rng(0)
WARM_SECONDS = 1.0


def photograph(variation: bool) -> Callable[[], Any]:
    """That of the README."""
    photo = pywt.data.camera().reshape(256, 2, 256, 2).mean((1, 3))
    rows = np.sort(RNG.choice(photo.size, round(0.3 * photo.size), replace=False))
    signs = RNG.choice([-1.0, 1.0], photo.size)

    def solve() -> l1jax.Solution:
        measure, D = op.PartialDCT(photo.shape, rows) @ op.Diagonal(signs), op.Gradient(photo.shape)
        A = measure if variation else measure @ op.Wavelet(photo.shape, "db4").H
        options = {"analysis": D, "groups": D.groups} if variation else {}
        return l1jax.solve(l1jax.BasisPursuit(A, measure @ photo, **options), tol=1e-2)

    return solve


def coils() -> Callable[[], Any]:
    """A scan without noise."""
    image, maps, mask = data.coil_scan()

    def solve() -> l1jax.Solution:
        F, W = op.PartialFFT(image.shape, mask, centered=True), op.Wavelet(image.shape, "db4", 3)
        scan = op.vstack([F @ op.Diagonal(each.ravel()) for each in maps])
        return l1jax.solve(l1jax.Lasso(scan @ W.H, scan @ image.ravel(), 0.002), tol=1e-2)

    return solve


def gradient() -> Callable[[], Any]:
    """Outside `jit`."""
    A = RNG.standard_normal((100, 256))
    b = A[:, :10].sum(1) + 0.1 * RNG.standard_normal(100)
    lam = 0.05 * np.abs(b @ A).max()
    return lambda: jax.grad(lambda b: (l1jax.solve(l1jax.Lasso(A, b, lam)).x ** 2).sum())(b)


def sweep() -> Callable[[], Any]:
    """A small phase diagram."""
    grid = {"n": 200, "m": list(range(20, 180, 20)), "rho": [0.2, 0.4, 0.6]}
    return lambda: l1jax.trials.sweep(grid, 20, key=jax.random.key(0), progress=False).rate


TASKS = {
    "wavelets": lambda: photograph(False),
    "variation": lambda: photograph(True),
    "coils": coils,
    "gradient": gradient,
    "sweep": sweep,
}


def _seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    assert getattr(jax.block_until_ready(call()), "converged", True)
    return time.perf_counter() - start


def main(task: str, folder: str = "") -> None:
    """Print the figures as JSON."""
    call, events, spans = TASKS[task](), [], []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    jax.monitoring.register_event_time_span_listener(
        lambda event, start, end, **_: spans.append((start, end)) if "jaxpr" in event else None
    )
    first = _seconds(lambda: (folder and l1jax.enable_cache(folder), call())[1])
    python, reached = 0.0, 0.0
    for start, end in sorted(spans):  # they nest
        python, reached = python + max(end - max(start, reached), 0), max(reached, end)
    warm = [_seconds(call)]
    while sum(warm) < WARM_SECONDS and not folder:
        warm.append(_seconds(call))
    print(json.dumps([first, python, np.median(warm), sum("cache_misses" in e for e in events)]))


if __name__ == "__main__":
    main(*sys.argv[1:])
