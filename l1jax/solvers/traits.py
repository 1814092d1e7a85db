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
from l1jax.problems import BasisPursuit, Lasso
from l1jax.problems.penalties.named import is_extended
from l1jax.problems.repair import is_small
from l1jax.problems.stacked import Stacked
from l1jax.problems.structure import Sparsity
from l1jax.solvers.interior_point.form import workspace_bytes
from l1jax.solvers.proximal_cg import WhitenedCG
from l1jax.solvers.semismooth.system import is_factored
from l1jax.solvers.splitting.solver import LOOSE
from l1jax.solvers.splitting.steps import has_direct_step
from l1jax.solvers.stage import Call, Limit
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
    """What a problem's terms and operator offer, in one call.

    Attributes:
        stacked: whether the penalty is on Dx.
        norms: whether it is a sum of norms of x, with no bounds, and the fidelity is the model's.
        conic: whether all terms are the library's own, which an interior point can hold as cones.
        double: double precision, if the problem is in single and the device has more. Else None.
    """

    def __init__(self, problem: Any, call: Call) -> None:
        self.problem, self.call, self.stacked = problem, call, isinstance(problem, Stacked)
        given = problem.model if self.stacked else problem
        own, self.norms = given.own_penalty, not self.stacked and problem._is_plain
        self.conic = given.own_fidelity is None and (
            own is None or (is_extended(own) and not self.stacked)
        )
        self.double = np.float64 if call.double and roundoff(problem.b) > 1e-10 else None
        self.explicit, self.grouped = is_explicit(problem.A), problem.groups is not None
        self.linear = not self.stacked and problem.fidelity.is_linear
        self.smooth = not self.stacked and problem.fidelity.is_smooth
        self.columns = shared_columns(problem)[0]
        self.cached = math.prod(self.columns.shape) <= CACHED_ENTRIES
        # Rows that are not orthogonal may make first-order steps slow.
        self.coherent = not self.explicit and not problem.A.row_frame
        self.grows = not call.batch  # trials that are packed together need working sets of one size
        self.lazy = self.grows and call.on_demand  # a set is allocated only if it is needed
        self.direct = self.stacked and has_direct_step(problem)
        self.rough_precision = np.float32 if roundoff(problem.b) < 1e-10 else None

    @functools.cached_property
    def factorable(self) -> bool:
        """Whether the interior point on A's rows can take it."""
        if not self.norms or self.grouped or not has_matrix(A := self.problem.A):
            return False
        return workspace_bytes(self.problem) <= max(
            _explicit_bytes(A), OPERATOR_BYTES * self.coherent
        )

    @functools.cached_property
    def dependable(self) -> str:
        """The second-order method that ends the list: "rows", "cones" or "newton"; or else none."""
        problem = self.problem
        if self.factorable:
            return "rows"
        if self.stacked and not self.conic:
            return "newton" * is_factored(problem)
        if self.norms:  # on an A that may be too hard for first-order steps
            return "cones" * (
                self.grouped and (self.explicit or self.coherent) and is_small(problem)
            )
        if is_small(problem) or getattr(problem, "structure", None) is not None:
            return "cones" if self.conic else "newton"
        return ""

    @property
    def only_exchanges(self) -> bool:
        """Whether exchanges leave too few trials to compile more than the last solver for."""
        return self.piecewise_linear and self.factorable and not self.call.on_demand

    @property
    def has_path(self) -> bool:
        """Whether a working set can be carried from point to point."""
        if not (self.call.path and self.explicit):
            return False
        return self.problem.fidelity.slack is None if self.norms else self.has_columns

    @functools.cached_property
    def piecewise_linear(self) -> bool:
        """Small real matrices from a cold start, on a device that runs short steps well.

        One such problem gains too little to compile for its shape, unless all must be compiled.
        """
        problem, call, (m, n) = self.problem, self.call, self.problem.A.shape
        worthwhile = call.serial and not call.warm and (call.batch or not call.on_demand)
        if not (worthwhile and self.norms and isinstance(problem.A, Dense)):
            return False
        if self.grouped or is_complex(problem.b) or problem.fidelity.slack is not None:
            return False
        small = min(m, n) <= EXCHANGE_SIDE and m * n <= EXCHANGE_ENTRIES
        small &= n <= EXCHANGE_COLUMNS[bool(batch_shape(problem.A)) or not call.batch]
        return small and (call.double or not self.linear)

    @property
    def path_precision(self) -> Any:
        """A constraint takes the path close to λ = 0, where single precision has no digits left."""
        return self.double if self.norms and self.problem.fidelity.is_constraint else None

    @functools.cached_property
    def refit(self) -> bool | None:
        """Least squares on a support, with no factorisation to fall back on.

        None if the weights are traced, and may be those of one.
        """
        problem, weights = self.problem, self.problem.weights
        if weights is None or not self.norms or self.factorable:
            return False
        if problem.nonneg or not isinstance(problem, Lasso):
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
        return not self.only_exchanges and (self.call.wide or not self.cheap_gram)

    @property
    def gradient_steps(self) -> bool:
        """Whether accelerated gradient steps come before any working set."""
        if not self.smooth:
            return False
        return (
            self.expensive_to_factor if self.norms else self.products_first or not self.has_columns
        )

    @functools.cached_property
    def briefly(self) -> Limit:
        """How long first-order steps may try before a working set."""
        if not self.norms:
            return Limit(200 if self.has_columns else None, patience=200)
        # As many steps as rows cost about a third of what the interior point does.
        steps = self.problem.A.shape[0] if self.factorable else None
        if not (self.expensive_to_factor and self.has_columns):
            return Limit(steps)
        return Limit(
            steps, support=int(ladder.sizes(self.problem, self.lazy)[-1] / ladder.HEADROOM)
        )

    @functools.cached_property
    def expensive_to_factor(self) -> bool:
        """An operator on which first-order steps may save the costlier solver that follows them."""
        m, n = self.problem.A.shape
        if self.factorable:
            return (
                not self.explicit
                and (min(m, n) if self.problem.fidelity.slack is None else m) >= MANY_ROWS
            )
        return self.norms and self.coherent and has_matrix(self.problem.A)

    @functools.cached_property
    def has_columns(self) -> bool:
        """Whether a working set is worth trying. A small linear program is quicker without."""
        if not self.norms:
            real = self.problem.x_dtype.kind != "c" and not self.problem.joint
            return self.conic and self.explicit and real and isinstance(self.problem, Lasso)
        if self.only_exchanges:
            return False
        if self.explicit:
            return self.cheap_gram or not (self.cached and self.linear and not self.grouped)
        return self.coherent and self.expensive_to_factor

    @property
    def may_need_double_gram(self) -> bool:
        """Whether a working set in double precision costs far less than what would follow it."""
        large = isinstance(self.columns, Dense) and not self.cached
        return self.double is not None and large and self.has_columns and not self.linear

    @property
    def can_be_whitened(self) -> bool:
        wanted = (
            isinstance(self.problem, BasisPursuit) and self.coherent and self.expensive_to_factor
        )
        return wanted and WhitenedCG().workspace(self.problem) <= DENSE_BYTES

    @functools.cached_property
    def rough(self) -> bool:
        """Whether a short run of cheap splitting steps may meet a loose tolerance."""
        problem, tol = self.problem, self.call.tol
        if not self.stacked or is_small(problem) or not problem.A.parts()[0].row_frame:
            return False
        if problem.structure is not None:
            return isinstance(problem.structure, Sparsity) and self.direct and tol >= VERY_LOOSE
        return tol >= LOOSE and (self.direct or self.rough_precision is not None)

    @functools.cached_property
    def steps_first(self) -> int:
        """The first-order steps before the `dependable` method: about a third of its time."""
        if self.norms or not self.dependable:
            return 0
        if not self.stacked:
            return 2000
        structure = self.problem.structure
        steps = 400 + 4 * self.problem.A.shape[1] if structure is None else structure.rival_steps
        return steps if self.conic else max(steps, 200)  # Newton's method gains from a start

    @property
    def may_be_infeasible(self) -> bool:
        """Whether first-order steps must follow, since only they look for a proof of that."""
        unsearched = self.stacked and bool(self.dependable) and not self.steps_first
        return unsearched and self.problem.fidelity.is_constraint


def _explicit_bytes(A: Operator) -> int:
    if isinstance(A, Dense | Sparse):
        return DENSE_BYTES if isinstance(A, Dense) else SPARSE_BYTES
    return max(map(_explicit_bytes, A.parts()), default=0)
