"""What a new process does, with whichever l1jax is on its path. It prints JSON."""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np

import l1jax

RNG = np.random.default_rng(0)


def timed(kind: str, m: int, n: int) -> float:
    """The seconds to build and solve one problem."""
    x = np.zeros(n)
    x[RNG.permutation(n)[: m // 12]] = RNG.standard_normal(m // 12)
    if kind == "dct":
        import scipy.fft

        rows = np.sort(RNG.permutation(n)[:m])
        b = scipy.fft.dct(x, norm="ortho")[rows]
    else:
        A = RNG.standard_normal((m, n))
        b = A @ x + (kind == "lasso") * 0.1 * RNG.standard_normal(m)
        lam = 0.05 * np.abs(b @ A).max()
    start = time.perf_counter()
    A = l1jax.operators.PartialDCT(n, rows) if kind == "dct" else A
    assert l1jax.solve(
        l1jax.Lasso(A, b, lam) if kind == "lasso" else l1jax.BasisPursuit(A, b)
    ).converged
    return time.perf_counter() - start


def many_shapes() -> list[list[float]]:
    """Shapes that are too large to be padded to a common one, so that each compiles."""
    rows, spent = [], 0.0
    for count in range(1, 301):
        spent += timed("lasso", 100 + count, 700)
        if count in (1, 50, 100, 200, 300):
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            mappings = Path("/proc/self/maps").read_text().count("\n")
            rows.append(
                [count, round(spent), pages * os.sysconf("SC_PAGE_SIZE") // 10**6, mappings]
            )
    return rows


if __name__ == "__main__":
    kind, *sides = sys.argv[1:]
    shapes = np.array(sides, int).reshape(-1, 2).tolist()
    print(json.dumps(many_shapes() if kind == "shapes" else [timed(kind, *s) for s in shapes]))
