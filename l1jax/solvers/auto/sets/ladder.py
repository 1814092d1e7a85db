"""The sizes that a working set may have. There are few, so that their programs serve every shape."""

import numpy as np

from l1jax._numerics import is_complex
from l1jax._programs import is_staged
from l1jax.problems import Problem
from l1jax.problems.fidelity import Ball

SIZES = (64, 128, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096)
MOST_BYTES = 2**30
# No solution needs more columns than A's rank. The largest set has this much room beyond that.
HEADROOM = 1.25
# A traced program holds every size that it might use, so it takes only one in this many.
TRACED_RATIO = 3


def sizes(problem: Problem) -> tuple[int, ...]:
    """The sizes for this problem, from the smallest."""
    m, n = problem.A.shape
    n += 0 if isinstance(problem.fidelity, Ball) else m
    enough = min(n, HEADROOM * m * (2 if is_complex(problem.b) else 1))
    count = int(np.searchsorted(SIZES, enough)) + 1
    rungs = [size for size in SIZES[:count] if _bytes(problem, size) <= MOST_BYTES] or [SIZES[0]]
    if not is_staged():
        return tuple(rungs)
    kept = [rungs[-1]]
    for size in reversed(rungs):
        if size * TRACED_RATIO <= kept[0]:
            kept.insert(0, size)
    return tuple(kept)


def workspace(problem: Problem) -> int:
    """Roughly the bytes that the stage may need."""
    return _bytes(problem, sizes(problem)[-1])


def _bytes(problem: Problem, size: int) -> int:
    side = size * (2 if is_complex(problem.b) else 1)
    return (2 * size * problem.A.shape[0] + 4 * side**2) * problem.b.dtype.itemsize
