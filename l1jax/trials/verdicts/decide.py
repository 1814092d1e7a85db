"""Reads a trial or a batch of them, and picks the search for a proof."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._compile.executor import map_chunks
from l1jax._compile.programs import SOLVER, program
from l1jax._linalg.arithmetic import divide, is_complex, real_dtype
from l1jax._promotion import promoting
from l1jax._pytree import Pytree, batch_axes, batch_shape, leaf, one_by_one, static
from l1jax.drivers.batching.plan import Plan, own_bytes, trial_count
from l1jax.drivers.primitive import Job
from l1jax.operators import Dense, Diagonal, Operator
from l1jax.operators.convert import as_operator, in_common_precision
from l1jax.operators.structure import as_matrix, flat_x, is_valid, real_domain
from l1jax.problems import BasisPursuit, Problem
from l1jax.problems.groups import Groups
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.problems.reading import read_penalty
from l1jax.trials.verdicts import interior, matrix_free
from l1jax.trials.verdicts.pattern import Pattern
from l1jax.trials.verdicts.proofs import Verdict
from l1jax.trials.verdicts.whiten import row_sizes

# An operator with at most this many entries is handled as a matrix, which settles borderline
# trials in a few steps. Without orthogonal rows the matrix-free search is weaker, so more are.
SMALL_TIGHT = 2**15
SMALL_GENERAL = 2**20
# Copies of the matrix, or without one of a vector, that the search on one trial holds.
COPIES = 10


class Trial(Pytree):
    """An operator, a signal and basis pursuit's options. Any array may have a batch axis."""

    A: Operator
    x: Array = leaf(1)
    max_steps: Array | None = leaf(0)
    weights: Array | None = leaf(1)
    groups: Groups | None = leaf(0)
    nonneg: bool = static()
    real: bool = static()
    wanted: Array | None = leaf(0, default=None)  # which of a batch to decide, if not all


@promoting
def recovers(
    A: Any,
    x: Any,
    *,
    max_steps: int | None = None,
    weights: Any = None,
    nonneg: bool = False,
    real: bool = False,
    groups: Any = None,
    max_bytes: int | None = None,
) -> Verdict:
    """Whether x is the only solution of `BasisPursuit(A, A @ x)`, with a proof either way.

    It does not solve the problem, but stops at the first dual vector that proves success or null
    vector that proves failure. Only the signs of x matter, or with `groups`, their directions. A
    trial stays undecided if it is a tie to within rounding, if A is too ill-conditioned for the
    precision, if the steps run out, or if traced data is not finite.

    Args:
        A: an operator or a matrix, or a stack of them.
        x: a signal, or one in each row. It is sought among complex vectors if A or x is complex.
        max_steps: by default 40 interior-point steps for a matrix or a small operator, and 20,000
            matrix-free steps for a large operator.
        weights, nonneg, real, groups: as for `l1jax.Problem`. An x that they rule out has failed.
        max_bytes: as for `solve_batch`.

    >>> recovers([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]], [[0, 0, 2], [2, 2, 0], [2, -2, 0]])
    Verdict(3 trials: 2 recovered, 1 failed, 0 undecided)
    """
    trial = read_trial(A, x, max_steps, weights, nonneg, real, groups)
    return Decide(Plan.read(max_bytes=max_bytes))(trial)


def read_trial(
    A: Any,
    x: Any,
    max_steps: Any,
    weights: Any = None,
    nonneg: bool = False,
    real: bool = False,
    groups: Any = None,
) -> Trial:
    """The arguments in one precision, as a problem would choose it."""
    operator = as_operator(A)
    x = _inputs.vectors(
        flat_x(operator, x, "x"), "x", operator.shape[1], f"A has shape {operator.shape}"
    )
    A, dtype = in_common_precision(A, operator, x)
    if max_steps is not None and not _inputs.is_traced(max_steps):
        max_steps = np.int32(min(_inputs.count(max_steps, "max_steps", least=0), 2**31 - 1))
    penalty = read_penalty(A, None, weights, groups, None, real_dtype(dtype))
    flags = bool(nonneg), bool(real or nonneg or real_domain(A))
    trial = Trial(A, _inputs.finite_array(x, "x", dtype), max_steps, *penalty, *flags)
    batch_shape(trial)  # refuses batch axes that disagree
    return trial


def trial_of(problem: Problem, x: Array, max_steps: Any) -> Trial:
    """The trial of x under a basis pursuit problem's options."""
    if not isinstance(problem, BasisPursuit) or problem.analysis or not problem._is_plain:
        raise ValueError(
            "Recovery is proved only for basis pursuit without analysis, bounds or penalty, "
            f"not for {problem!r}. Give a solver."
        )
    trial = read_trial(problem.A, x, max_steps, nonneg=problem.nonneg, real=problem.real)
    return trial._replace(weights=problem.weights, groups=problem.groups)


class Decide(Job):
    """The verdict on one trial, or those on a batch."""

    def result(self, batch: Trial) -> Verdict:
        flag: Any = jax.ShapeDtypeStruct((), bool)
        return Verdict(flag, flag, jax.ShapeDtypeStruct((), np.int32))  # type: ignore[arg-type]

    def probe(self, trial: Trial) -> Array:
        return trial.A.H @ (trial.A @ trial.x)

    def run(self, batch: Trial) -> Verdict:
        if not batch_shape(batch):
            return decide(batch)
        plan, wanted, batch = self.plan, batch.wanted, batch._replace(wanted=None)
        lay_out = plan.side_by_side if plan.is_wide() else plan.one_by_one
        chunks = lay_out(trial_count(batch), own_bytes(batch), working_bytes(batch.A))
        return map_chunks(_wide if plan.is_wide() else _sequential, batch, chunks, wanted)


def working_bytes(A: Operator) -> int:
    """Roughly what the search on one trial needs."""
    m, n = A.shape
    return COPIES * (m * n if is_taken_as_matrix(A) else 2 * (m + n)) * A.dtype.itemsize


@program(size=SOLVER)
def decide(trial: Trial) -> Verdict:
    """The verdict on a single trial."""
    A, x, weights, groups = trial.A, trial.x, trial.weights, trial.groups
    # A NaN or an infinity anywhere in A shows in a product with zero.
    valid = is_valid(A) & jnp.all(jnp.isfinite(x)) & jnp.all(A @ jnp.zeros_like(x) == 0)
    valid &= (weights is None or jnp.all(weights >= 0)) & (groups is None or groups.is_valid())
    weights = weights if weights is None or groups is None else groups.spread(weights)
    penalty = WeightedNorms(weights, trial.nonneg, trial.real, groups)
    inside, split = penalty.project(x), trial.real and is_complex(A)
    pattern = Pattern.of(inside, penalty)
    # The support's columns, or for groups their combinations by x, must be independent.
    count = pattern.norms.total(1.0 * pattern.norms.occupied(1.0 * pattern.fixed))
    count = jnp.sum(pattern.fixed) if trial.nonneg and groups is None else count
    rows = jnp.sum(row_sizes(A.matrix) > 0) if isinstance(A, Dense) else A.shape[0]
    hopeless = count > rows * (2 if is_complex(inside) or split else 1) + 0.5
    hopeless |= jnp.any(inside != x)
    settled = hopeless | ~jnp.any(pattern.fixed | (pattern.shift != 0))

    def budget(default: int) -> Array:
        steps = default if trial.max_steps is None else trial.max_steps
        return jnp.where(valid & ~settled, steps, 0).astype(jnp.int32)

    scales = None if weights is None else divide(penalty.typical_weight(), weights, 1)
    if is_taken_as_matrix(A):
        matrix = as_matrix(A) if scales is None else as_matrix(A) * scales
        matrix = jnp.vstack([matrix.real, matrix.imag]) if split else matrix.astype(inside.dtype)
        found = interior.search(matrix, pattern, budget(interior.MAX_STEPS))
    else:
        A = A if scales is None else A @ Diagonal(scales, unitary=False)
        found = matrix_free.search(
            _Parts(A) if split else A, pattern, budget(matrix_free.MAX_STEPS)
        )
    recovered = valid & jnp.where(settled, ~hopeless, found.recovered)
    return Verdict(recovered, valid & (settled | found.decided), found.steps)


class _Parts(Operator):
    """The real parts of Ax and then the imaginary ones, for a real x."""

    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.operator.shape[0], self.operator.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return real_dtype(self.operator.dtype)

    def forward(self, x: Array) -> Array:
        image = self.operator @ x
        return jnp.append(image.real, image.imag)

    def adjoint(self, y: Array) -> Array:
        return (self.operator.H @ lax.complex(*jnp.split(y, 2))).real


def is_taken_as_matrix(A: Operator) -> bool:
    """Whether the search works on A's matrix."""
    m, n = A.shape
    return isinstance(A, Dense) or m * n <= (SMALL_TIGHT if A.row_frame else SMALL_GENERAL)


@program(size=SOLVER)
def _sequential(chunk: Trial, count: Array) -> Verdict:
    return one_by_one(decide, chunk, count)


@program(size=SOLVER)
def _wide(chunk: Trial, count: Array) -> Verdict:
    return jax.vmap(decide, (batch_axes(chunk),))(chunk)
