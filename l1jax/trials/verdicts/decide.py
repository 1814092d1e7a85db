"""Reads a trial or a batch of them, and picks the search for a proof."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._numerics import divide, is_complex, phase
from l1jax._promotion import promoting
from l1jax._pytree import Pytree, batch_axes, batch_shape, leaf
from l1jax.drivers.scheduling.chunks import chunk_size_for, map_chunks, on_cpu, one_by_one
from l1jax.drivers.scheduling.schedule import ACCELERATOR_CHUNK, SEQUENTIAL_CHUNK
from l1jax.operators import Dense, Operator
from l1jax.operators.convert import as_operator, in_common_precision
from l1jax.operators.structure import as_matrix, is_valid
from l1jax.trials.verdicts import interior, matrix_free
from l1jax.trials.verdicts.proofs import Verdict

# An operator with at most this many entries is handled as a matrix, which settles borderline
# trials in a few steps. Without orthogonal rows the matrix-free search is weaker, so more are.
SMALL_TIGHT = 2**15
SMALL_GENERAL = 2**20


class Trial(Pytree):
    """An operator and a signal. Either may have a batch axis."""

    A: Operator
    x: Array = leaf(1)
    max_steps: Array | None = leaf(0)


@promoting
def recovers(A: Any, x: Any, *, max_steps: int | None = None) -> Verdict:
    """Whether x is the only solution of `BasisPursuit(A, A @ x)`, with a proof either way.

    It does not solve the problem, but stops at the first dual vector that proves success or null
    vector that proves failure. Only the signs of x matter. A trial stays undecided if it is a tie
    to within rounding, if A is too ill-conditioned for the precision, if the steps run out, or if
    traced data is not finite.

    Args:
        A: an operator or a matrix, or a stack of them.
        x: a signal, or one in each row. It is sought among complex vectors if A or x is complex.
        max_steps: by default 40 interior-point steps for a matrix or a small operator, and 20,000
            matrix-free steps for a large operator.

    >>> recovers([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]], [[0, 0, 2], [2, 2, 0], [2, -2, 0]])
    Verdict(3 trials: 2 recovered, 1 failed, 0 undecided)
    """
    trial = read_trial(A, x, max_steps)
    if not batch_shape(trial):
        return decide(trial)
    if on_cpu():
        return map_chunks(_sequential, trial, chunk_size_for(trial, *SEQUENTIAL_CHUNK))
    # Side by side, each trial needs working copies of the matrix even where it is shared.
    most, most_bytes = ACCELERATOR_CHUNK
    most = max(1, min(most, most_bytes // working_bytes(trial.A)))
    return map_chunks(_wide, trial, chunk_size_for(trial, most, most_bytes))


def read_trial(A: Any, x: Any, max_steps: Any) -> Trial:
    """A and x in one precision, as a problem would choose it."""
    operator = as_operator(A)
    x = _inputs.vectors(x, "x", operator.shape[1], f"A has shape {operator.shape}")
    A, dtype = in_common_precision(A, operator, x)
    if max_steps is not None and not _inputs.is_traced(max_steps):
        max_steps = np.int32(min(_inputs.count(max_steps, "max_steps", least=0), 2**31 - 1))
    trial = Trial(A, _inputs.finite_array(x, "x", dtype), max_steps)
    batch_shape(trial)  # refuses batch axes that disagree
    return trial


def working_bytes(A: Operator) -> int:
    """The size of the largest array that the search on one trial keeps a few of."""
    m, n = A.shape
    return (m * n if _as_matrix(A) else m + n) * A.dtype.itemsize


@jax.jit
def decide(trial: Trial) -> Verdict:
    """The verdict on a single trial."""
    A, x = trial.A, trial.x
    nonzeros = jnp.count_nonzero(x)
    # The support's columns, turned by their signs, must be independent over the reals.
    crowded = nonzeros > A.shape[0] * (2 if is_complex(x) else 1)
    settled = crowded | (nonzeros == 0)
    # A NaN or an infinity anywhere in A shows in a product with zero.
    valid = is_valid(A) & jnp.all(jnp.isfinite(x)) & jnp.all(A @ jnp.zeros_like(x) == 0)
    largest = jnp.maximum(abs(x.real), abs(x.imag))  # a squared modulus could overflow
    signs = phase(x * divide(1, largest)) if is_complex(x) else jnp.sign(x)

    def budget(default: int) -> Array:
        steps = default if trial.max_steps is None else trial.max_steps
        return jnp.where(valid & ~settled, steps, 0).astype(jnp.int32)

    if _as_matrix(A):
        found = interior.search(as_matrix(A).astype(x.dtype), signs, budget(interior.MAX_STEPS))
    else:
        found = matrix_free.search(A, signs, budget(matrix_free.MAX_STEPS))
    recovered = valid & jnp.where(settled, nonzeros == 0, found.recovered)
    return Verdict(recovered, valid & (settled | found.decided), found.steps)


def _as_matrix(A: Operator) -> bool:
    m, n = A.shape
    return isinstance(A, Dense) or m * n <= (SMALL_TIGHT if A.row_frame else SMALL_GENERAL)


@jax.jit
def _sequential(chunk: Trial, count: Array) -> Verdict:
    return one_by_one(decide, chunk, count)


@jax.jit
def _wide(chunk: Trial, count: Array) -> Verdict:
    return jax.vmap(decide, (batch_axes(chunk),))(chunk)
