"""The sizes of a working set. There are few, so that their programs serve every shape."""

import numpy as np

from l1jax._numerics import is_complex
from l1jax._programs import is_staged
from l1jax.operators import Dense, Sparse
from l1jax.operators.entries import is_explicit
from l1jax.problems import Problem
from l1jax.solvers.auto.model import shared_columns
from l1jax.solvers.auto.sets.sparse import ENTRIES_PER_PLACE

# Multiples of 120, because OpenBLAS starts threads to factor 128 columns, and they then spin on
# the cores that XLA needs.
SIZES = (64, 120, 240, 480, 720, 960, 1440, 1920, 2880, 3840)
FIRST_SPARSE = 4096
MOST_BYTES = 2**30
# For dense copies of other columns: in an eager call, and in a traced one, which always allocates.
SPARSE_BYTES = 2**28, 2**26
# No solution needs more columns than A's rank. The largest set has this much room beyond that.
HEADROOM = 1.2
# A traced program holds every size that it might use, so it takes only one in this many.
TRACED_RATIO = 3
# The first set is as large as makes its Gram matrix cost a few passes over A: size² ≈ this·n.
FIRST_SQUARE = 28
# A matrix with this many rows for each column, and at most that many columns, is taken whole.
TALL, TALL_COLUMNS = 8, 480


def sizes(problem: Problem) -> tuple[int, ...]:
    """The sizes for this problem, from the smallest."""
    A, _ = shared_columns(problem)
    m, n = A.shape
    n += 0 if problem.fidelity.slack is None else m
    if is_whole(problem, 120) or (is_whole(problem, TALL_COLUMNS) and m >= TALL * n):
        return (_at_least(n),)
    rank = m * (2 if is_complex(problem.b) else 1)
    # With groups, the rank limits how many groups a solution needs, and not how many columns.
    last = _at_least(min(n, HEADROOM * rank) if problem.groups is None else n)
    first = min(last, 240 if min(FIRST_SQUARE * n, m * m / 2) >= 240**2 else 120)
    most = MOST_BYTES if isinstance(A, Dense) else SPARSE_BYTES[is_staged()]
    return _thinned(
        [s for s in SIZES if first <= s <= last and _bytes(problem, s) <= most] or [SIZES[0]]
    )


def sparse_sizes(problem: Problem) -> tuple[int, ...]:
    """The sizes of sets that stay sparse. The last holds all of A."""
    assert isinstance(problem.A, Sparse)
    whole = problem.A.shape[1] + problem.A.values.size // ENTRIES_PER_PLACE
    return _thinned([FIRST_SPARSE << k for k in range((whole // FIRST_SPARSE).bit_length() + 1)])


def _thinned(rungs: list[int]) -> tuple[int, ...]:
    if not is_staged():
        return tuple(rungs)
    kept = [rungs[-1]]
    for size in reversed(rungs):
        if size * TRACED_RATIO <= kept[0]:
            kept.insert(0, size)
    return tuple(kept)


def is_whole(problem: Problem, size: int) -> bool:
    """Whether a set of this size is all of a dense matrix."""
    A, _ = shared_columns(problem)
    return isinstance(A, Dense) and problem.fidelity.slack is None and A.shape[1] <= size


def workspace(problem: Problem) -> int:
    """Roughly the bytes that the stage may need."""
    return _bytes(problem, sizes(problem)[-1])


def _at_least(count: float) -> int:
    return SIZES[min(int(np.searchsorted(SIZES, count)), len(SIZES) - 1)]


def _bytes(problem: Problem, size: int) -> int:
    (A, layers), side = shared_columns(problem), size * (2 if is_complex(problem.b) else 1)
    matrices = 4 + (layers if problem.nonneg and layers > 1 else 0)
    return (2 * size * A.shape[0] * is_explicit(A) + matrices * side**2) * problem.b.dtype.itemsize
