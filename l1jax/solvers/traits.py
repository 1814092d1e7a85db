"""When each of `Auto`'s solvers applies. Shapes, types and patterns of zeros decide."""

import functools
import math
from typing import Any

import numpy as np

from l1jax import _inputs
from l1jax._linalg.arithmetic import is_complex, roundoff
from l1jax._pytree import batch_shape
from l1jax.operators import Dense, Operator, Sparse
from l1jax.operators.entries import is_explicit
from l1jax.operators.structure import has_matrix
from l1jax.problems import BasisPursuit, Lasso, Problem
from l1jax.problems.penalties.named import is_extended
from l1jax.problems.repair import is_small
from l1jax.problems.stacked import Stacked
from l1jax.problems.structure import Sparsity
from l1jax.solvers.interior_point.form import workspace_bytes
from l1jax.solvers.proximal_cg import WhitenedCG
from l1jax.solvers.semismooth.system import is_factored
from l1jax.solvers.splitting.solver import LOOSE
from l1jax.solvers.splitting.steps import has_direct_step
from l1jax.solvers.stage import Call
from l1jax.solvers.standard_form import shared_columns
from l1jax.solvers.working_set import ladder

# The memory that the interior-point method may take: for a dense matrix; for a sparse one, which is
# not to be densified when it is large; and for an operator, which it makes explicit.
DENSE_BYTES, SPARSE_BYTES, OPERATOR_BYTES = 2**30, 2**26, 2**28
# From this many rows, an operator gets first-order steps before any factorisation.
MANY_ROWS = 512
# A matrix with no more entries stays in the cache, where products beat forming a Gram matrix.
CACHED_ENTRIES = 2**19
# Past this shorter side or this many entries, exchanges cost more than products on an easy trial.
# So does the Gram matrix of more columns than these, if it is shared and if it is each trial's own.
EXCHANGE_SIDE, EXCHANGE_ENTRIES, EXCHANGE_COLUMNS = 128, 2**17, (2048, 400)
# From this `tol`, a short run of denoising steps is likely to spare a sparse factorisation.
VERY_LOOSE = 1e-3


class Traits:
    """Those of a problem without `analysis`."""

    def __init__(self, problem: Problem, call: Call) -> None:
        self.problem, self.call, self.columns = problem, call, shared_columns(problem)[0]
        self.explicit, self.grouped = is_explicit(problem.A), problem.groups is not None
        self.linear = problem.fidelity.is_linear
        self.cached = math.prod(self.columns.shape) <= CACHED_ENTRIES
        # Rows that are not orthogonal may make first-order steps slow.
        self.coherent = not self.explicit and not problem.A.row_frame
        self.smooth = self.coherent and problem.fidelity.ball.lam is not None
        room = max(_explicit_bytes(problem.A), OPERATOR_BYTES * self.coherent)
        fits = has_matrix(problem.A) and workspace_bytes(problem) <= room
        self.factorable = fits and not self.grouped
        self.grows = not call.batch  # trials that are packed together need working sets of one size
        self.lazy = self.grows and call.on_demand  # a set is allocated only if it is needed

    @property
    def piecewise_linear(self) -> bool:
        """Small real matrices from a cold start, on a device that runs short steps well.

        One such problem gains too little to compile for its shape, unless all must be compiled.
        """
        problem, call, (m, n) = self.problem, self.call, self.problem.A.shape
        worthwhile = call.serial and not call.warm and (call.batch or not call.on_demand)
        if not (worthwhile and isinstance(problem.A, Dense)):
            return False
        if self.grouped or is_complex(problem.b) or problem.fidelity.slack is not None:
            return False
        small = min(m, n) <= EXCHANGE_SIDE and m * n <= EXCHANGE_ENTRIES
        small &= n <= EXCHANGE_COLUMNS[bool(batch_shape(problem.A)) or not call.batch]
        return small and (call.double or not self.linear)

    @property
    def path_precision(self) -> Any:
        """A constraint takes the path close to λ = 0, where single precision has no digits left."""
        return wider(self.problem, self.call) if self.problem.fidelity.is_constraint else None

    @functools.cached_property
    def refit(self) -> bool | None:
        """Least squares on a support, with no factorisation to fall back on.

        None if the weights are traced, and may be those of one.
        """
        problem, weights = self.problem, self.problem.weights
        if weights is None or self.factorable or problem.nonneg or not isinstance(problem, Lasso):
            return False
        if _inputs.is_traced(weights):
            return None if self.grouped else False
        return bool(np.isin(np.asarray(weights), (0, np.inf)).all())

    @property
    def large_sparse(self) -> bool:
        return isinstance(self.problem.A, Sparse) and not self.cached and not self.linear

    @functools.cached_property
    def cheap_gram(self) -> bool:
        """A large or narrow matrix, of which a Gram matrix costs less than a run of products."""
        narrow = ladder.is_whole(self.problem, ladder.SIZES[0])
        narrow &= self.columns.shape[0] > ladder.SIZES[0] or not self.linear
        return self.large_sparse or (
            isinstance(self.columns, Dense) and (narrow or not self.cached)
        )

    @property
    def products_first(self) -> bool:
        return self.call.wide or not self.cheap_gram

    @functools.cached_property
    def expensive_to_factor(self) -> bool:
        """An operator on which first-order steps may save the costlier solver that follows them."""
        m, n = self.problem.A.shape
        if self.factorable:
            return (
                not self.explicit
                and (min(m, n) if self.problem.fidelity.slack is None else m) >= MANY_ROWS
            )
        return self.coherent and has_matrix(self.problem.A)

    @property
    def has_columns(self) -> bool:
        """Whether a working set is worth trying. A small linear program is quicker without."""
        if self.explicit:
            return self.cheap_gram or not (self.cached and self.linear and not self.grouped)
        return self.coherent and self.expensive_to_factor

    @property
    def largest_support(self) -> int | None:
        """That which a working set could take over from first-order steps."""
        if not (self.expensive_to_factor and self.has_columns):
            return None
        return int(ladder.sizes(self.problem, self.lazy)[-1] / ladder.HEADROOM)

    @property
    def can_be_whitened(self) -> bool:
        wanted = (
            isinstance(self.problem, BasisPursuit) and self.coherent and self.expensive_to_factor
        )
        return wanted and WhitenedCG().workspace(self.problem) <= DENSE_BYTES

    @property
    def small_with_groups(self) -> bool:
        """On an A that may be too hard for first-order steps."""
        return self.grouped and (self.explicit or self.coherent) and is_small(self.problem)


class AnalysisTraits:
    """Those of a problem with it."""

    def __init__(self, problem: Stacked, call: Call) -> None:
        structure, small = problem.structure, is_small(problem)
        self.conic = problem.model.own_penalty is None and problem.model.own_fidelity is None
        self.factorable = (small or structure is not None) if self.conic else is_factored(problem)
        self.direct = has_direct_step(problem)
        self.rough_precision = np.float32 if roundoff(problem.b) < 1e-10 else None
        self.rough = not small and bool(problem.original.A.row_frame) and call.tol >= LOOSE
        self.rough &= self.direct or self.rough_precision is not None
        # First-order steps get about a third of the time that the interior point would take.
        self.steps_first = (400 + 4 * problem.A.shape[1]) * small
        if structure is not None:
            self.rough &= isinstance(structure, Sparsity) and self.direct and call.tol >= VERY_LOOSE
            self.steps_first = structure.rival_steps
        if not self.conic:
            self.steps_first = self.factorable * max(self.steps_first, 200)
        # Direct steps leave few others to take, so those are compiled in one precision only.
        self.straight_to_double = self.rough and self.direct and not call.on_demand
        self.straight_to_double &= wider(problem, call) is not None
        # Only first-order steps look for a proof of that.
        self.may_be_infeasible = self.factorable and not self.steps_first
        self.may_be_infeasible &= problem.fidelity.is_constraint


def wider(problem: Problem, call: Call) -> Any:
    """Double precision, if the problem is in single and the device has more. Otherwise None."""
    return np.float64 if call.double and roundoff(problem.b) > 1e-10 else None


def takes_columns(problem: Problem) -> bool:
    """Whether a working set can solve this problem with bounds or another penalty."""
    real = problem.x_dtype.kind != "c" and is_explicit(problem.A) and not problem.joint
    return real and isinstance(problem, Lasso) and is_ours(problem)


def is_ours(problem: Problem) -> bool:
    """Whether the terms give solvers more than the protocols' methods."""
    own = problem.own_penalty
    return problem.own_fidelity is None and (own is None or is_extended(own))


def _explicit_bytes(A: Operator) -> int:
    if isinstance(A, Dense | Sparse):
        return DENSE_BYTES if isinstance(A, Dense) else SPARSE_BYTES
    return max(map(_explicit_bytes, A.parts()), default=0)
