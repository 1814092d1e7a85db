"""The sizes of a working set. There are few, so that their programs serve every shape."""

import numpy as np

from l1jax._linalg.arithmetic import is_complex
from l1jax.operators import Dense, Sparse
from l1jax.operators.entries import is_explicit
from l1jax.problems import Problem
from l1jax.solvers.standard_form import shared_columns
from l1jax.solvers.working_set.sparse import ENTRIES_PER_SLOT

# Multiples of 120, which is about the most that `cholesky` always leaves to one LAPACK call.
SIZES = (64, 120, 240, 480, 720, 960, 1440, 1920, 2880, 3840)
FIRST_SPARSE = 4096
MOST_BYTES = 2**30
# For dense copies of other columns: in a set that is allocated only if it is needed, and in others.
SPARSE_BYTES = 2**28, 2**26
# No solution needs more columns than A's rank. The largest set has this much room beyond that.
HEADROOM = 1.2
# Where all sizes are compiled at once, they are at least this far apart in a set that grows, and
# that far in a batch. A step costs what the whole set does, and each size takes seconds to compile.
GROWING_RATIO, FIXED_RATIO = 1.5, 3
# The first set is as large as makes its Gram matrix cost a few passes over A: size² ≈ this·n.
FIRST_SQUARE = 28
# The one size of a set in double precision. Each more would add seconds to a jitted first call.
IN_DOUBLE = 480
# A matrix with this many rows for each column, and at most that many columns, is taken whole.
TALL, TALL_COLUMNS = 8, 480


def sizes(problem: Problem, lazy: bool) -> tuple[int, ...]:
    """The sizes for this problem, from the smallest, which if `lazy` are allocated on demand."""
    A, _ = shared_columns(problem)
    m, n = A.shape
    n += 0 if problem.fidelity.slack is None else m
    if is_whole(problem, 120) or (is_whole(problem, TALL_COLUMNS) and m >= TALL * n):
        return (_at_least(n),)
    rank = m * (2 if is_complex(problem.b) else 1)
    last = _at_least(min(n, HEADROOM * rank) if is_limited_by_rank(problem) else n)
    first = min(last, 240 if min(FIRST_SQUARE * n, m * m / 2) >= 240**2 else 120)
    most = MOST_BYTES if isinstance(A, Dense) else SPARSE_BYTES[not lazy]
    fitting = (s for s in SIZES if first <= s <= last and workspace(problem, s) <= most)
    return tuple(fitting) or SIZES[:1]


def is_limited_by_rank(problem: Problem) -> bool:
    """Whether a solution needs no more columns. Groups, a ridge or bounds allow any number."""
    return problem.groups is None and problem._is_plain


def sparse_sizes(problem: Problem) -> tuple[int, ...]:
    """The sizes of sets that stay sparse. The last holds all of A."""
    entries = problem.A.values.size if isinstance(problem.A, Sparse) else 0
    whole = problem.A.shape[1] + entries // ENTRIES_PER_SLOT
    return tuple(FIRST_SPARSE << k for k in range((whole // FIRST_SPARSE).bit_length() + 1))


def thinned(rungs: tuple[int, ...], ratio: float) -> tuple[int, ...]:
    """The last size, and those under it that are this far apart."""
    kept = [rungs[-1]]
    for size in reversed(rungs):
        if size * ratio <= kept[0]:
            kept.insert(0, size)
    return tuple(kept)


def is_whole(problem: Problem, size: int) -> bool:
    """Whether a set of this size is all of a dense matrix."""
    A, _ = shared_columns(problem)
    return isinstance(A, Dense) and problem.fidelity.slack is None and A.shape[1] <= size


def _at_least(count: float) -> int:
    return SIZES[min(int(np.searchsorted(SIZES, count)), len(SIZES) - 1)]


def workspace(problem: Problem, size: int) -> int:
    """Roughly the bytes that a set of dense columns needs."""
    (A, layers), side = shared_columns(problem), size * (2 if is_complex(problem.b) else 1)
    matrices = 4 + (layers if problem.nonneg and layers > 1 else 0)
    return (2 * size * A.shape[0] * is_explicit(A) + matrices * side**2) * problem.b.dtype.itemsize
