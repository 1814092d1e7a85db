"""Auto's stages, and the order in which they run."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from l1jax.operators import Dense, Operator, Sparse
from l1jax.operators.entries import is_explicit
from l1jax.operators.structure import has_matrix
from l1jax.problems import BasisPursuit, Problem
from l1jax.problems.repair import is_small
from l1jax.problems.stacked import Stacked
from l1jax.solvers.auto import (
    descent,
    first_order,
    interior,
    multipliers,
    sets,
    splitting,
    whitening,
)
from l1jax.solvers.auto.model import shared_columns
from l1jax.solvers.auto.point import Job
from l1jax.solvers.auto.sets import ladder
from l1jax.solvers.interior_point.form import workspace_bytes

# The memory that the interior-point method may take: for a dense matrix; for a sparse one, which is
# not to be densified when it is large; and for an operator, which it makes explicit.
DENSE_BYTES, SPARSE_BYTES, OPERATOR_BYTES = 2**30, 2**26, 2**28
# From this many rows, first-order steps are tried before any factorisation, for as many steps as
# there are rows: about a third of what the interior-point method costs.
MANY_ROWS = 512
# A matrix with no more entries stays in the cache, where the descent beats forming a Gram matrix.
CACHED_ENTRIES = 2**19


class Stage(NamedTuple):
    """One way to work on a job. It either ends the solve, or passes the job to the next stage."""

    name: str
    run: Callable[[Problem, Job], Job]
    applies: Callable[[Problem], bool]  # by shapes and types alone
    workspace: Callable[[Problem], int]  # roughly, in bytes


def _explicit_bytes(A: Operator) -> int:
    if isinstance(A, Dense | Sparse):
        return DENSE_BYTES if isinstance(A, Dense) else SPARSE_BYTES
    return max(map(_explicit_bytes, A.parts()), default=0)


def _may_be_coherent(problem: Problem) -> bool:
    """Whether A is an operator with rows that are not orthogonal, which slows Halpern iteration."""
    return not is_explicit(problem.A) and not problem.A.row_frame


def _is_factorable(problem: Problem) -> bool:
    most = max(_explicit_bytes(problem.A), OPERATOR_BYTES * _may_be_coherent(problem))
    fits = has_matrix(problem.A) and workspace_bytes(problem) <= most
    return fits and problem.groups is None


def _is_cached(problem: Problem) -> bool:
    return math.prod(shared_columns(problem)[0].shape) <= CACHED_ENTRIES


def _starts_on_sparse_sets(problem: Problem) -> bool:
    return (
        isinstance(problem.A, Sparse) and not _is_cached(problem) and not problem.fidelity.is_linear
    )


def _starts_on_sets(problem: Problem) -> bool:
    A, _ = shared_columns(problem)
    if not isinstance(A, Dense):
        return _starts_on_sparse_sets(problem)
    narrow = ladder.is_whole(problem, ladder.SIZES[0])
    tall = A.shape[0] > ladder.SIZES[0]
    return not _is_cached(problem) or (narrow and (tall or not problem.fidelity.is_linear))


def _needs_descent(problem: Problem) -> bool:
    return not _starts_on_sets(problem)


def _needs_sets_later(problem: Problem) -> bool:
    """A small linear program that defeats the descent is quicker done by the interior point."""
    quicker = _is_cached(problem) and problem.fidelity.is_linear and problem.groups is None
    return is_explicit(problem.A) and _needs_descent(problem) and not quicker


def _is_cheap_to_factor(problem: Problem) -> bool:
    m, n = problem.A.shape
    rows = min(m, n) if problem.fidelity.slack is None else m
    return _is_factorable(problem) and rows < MANY_ROWS


def _needs_operator_sets(problem: Problem) -> bool:
    return _may_be_coherent(problem) and has_matrix(problem.A) and not _is_cheap_to_factor(problem)


def _needs_first_order(problem: Problem) -> bool:
    """Whether A is an operator, and a dearer stage than first-order steps may follow."""
    followed = _needs_operator_sets(problem) or _is_factorable(problem)
    return followed and not is_explicit(problem.A) and not _is_cheap_to_factor(problem)


def _can_be_whitened(problem: Problem) -> bool:
    fits = isinstance(problem, BasisPursuit) and whitening.workspace(problem) <= DENSE_BYTES
    return fits and _needs_operator_sets(problem)


def _needs_multipliers(problem: Problem) -> bool:
    """Whether there are groups, which the interior point cannot take, on a small hard matrix."""
    hard = is_explicit(problem.A) or _may_be_coherent(problem)
    return problem.groups is not None and hard and is_small(problem)


def _needs_halpern(problem: Problem) -> bool:
    return not _is_factorable(problem) and not _needs_multipliers(problem)


def _is_large(problem: Problem) -> bool:
    return not is_small(problem)


def _can_be_sketched(problem: Problem) -> bool:
    return _is_large(problem) and splitting.has_direct_step(problem)


def _some_first_order(problem: Problem, job: Job) -> Job:
    exit = first_order.Exit()
    if _is_factorable(problem):
        exit = exit._replace(steps=problem.A.shape[0])
    if _needs_operator_sets(problem):
        exit = exit._replace(support=int(ladder.sizes(problem)[-1] / ladder.HEADROOM))
    smooth = problem.fidelity.ball.lam is not None
    return first_order.iterate(problem, job, smooth and _may_be_coherent(problem), exit)


def _operator_sets(problem: Problem, job: Job) -> Job:
    return (sets.solve_afresh if problem.fidelity.is_linear else sets.solve)(problem, job)


STAGES = (
    Stage("sparse working sets", sets.solve_sparsely, _starts_on_sparse_sets, descent.workspace),
    Stage("working sets", sets.solve, _starts_on_sets, sets.workspace),
    Stage("descent", descent.descend, _needs_descent, descent.workspace),
    Stage("working sets", sets.solve_afresh, _needs_sets_later, sets.workspace),
    Stage("first-order steps", _some_first_order, _needs_first_order, descent.workspace),
    Stage("working sets", _operator_sets, _needs_operator_sets, sets.workspace),
    Stage("whitened descent", whitening.descend, _can_be_whitened, whitening.workspace),
    Stage("interior point", interior.iterate_interior, _is_factorable, workspace_bytes),
    Stage("multipliers", multipliers.iterate, _needs_multipliers, multipliers.workspace),
    Stage("Halpern iteration", first_order.iterate, _needs_halpern, descent.workspace),
)
ANALYSIS_STAGES = (
    Stage("direct steps", splitting.sketch, _can_be_sketched, descent.workspace),
    Stage("splitting", splitting.iterate, _is_large, descent.workspace),
    Stage("splitting", splitting.iterate_briefly, is_small, descent.workspace),
    Stage("multipliers", multipliers.iterate, is_small, multipliers.workspace),
)


def plan(problem: Problem) -> list[Stage]:
    """The stages for this problem, in order."""
    table = ANALYSIS_STAGES if isinstance(problem, Stacked) else STAGES
    return [stage for stage in table if stage.applies(problem)]


def shared_stage(problem: Problem) -> Callable[[Problem, Job], Job]:
    """The stage whose products a batch can share."""
    if not isinstance(problem, Stacked):
        return descent.descend
    return splitting.iterate_briefly if is_small(problem) else splitting.iterate


def path_stage(problem: Problem) -> Callable[[Any], Iterator[Job]] | None:
    """The stage that can carry its work along a path of problems like this one, if any."""
    if not is_explicit(problem.A) or problem.fidelity.slack is not None:
        return None
    return functools.partial(sets.solve_in_turn, sparse=_starts_on_sparse_sets(problem))
