"""Auto's stages, and the order in which they run."""

from collections.abc import Callable
from typing import NamedTuple

from l1jax.operators import Dense, Operator, Sparse
from l1jax.problems import Problem
from l1jax.problems.fidelity import Ball
from l1jax.solvers.auto import descent, fallbacks, sets
from l1jax.solvers.auto.point import Job
from l1jax.solvers.base import has_matrix
from l1jax.solvers.interior_point.form import workspace_bytes

# The memory that the interior-point method may take: for a dense matrix, and for a sparse one,
# which is not to be densified when it is large.
DENSE_BYTES, SPARSE_BYTES = 2**30, 2**26
# From this many rows, first-order steps are tried before any factorisation, for as many steps as
# there are rows: about a third of what the interior-point method costs.
MANY_ROWS = 512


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


def _is_factorable(problem: Problem) -> bool:
    return has_matrix(problem) and workspace_bytes(problem) <= _explicit_bytes(problem.A)


def _is_dense(problem: Problem) -> bool:
    return isinstance(problem.A, Dense)


def _is_tall_order(problem: Problem) -> bool:
    m, n = problem.A.shape
    rows = min(m, n) if isinstance(problem.fidelity, Ball) else m
    return not _is_dense(problem) and _is_factorable(problem) and rows >= MANY_ROWS


def _some_halpern(problem: Problem, job: Job) -> Job:
    return fallbacks.iterate_halpern(problem, job, problem.A.shape[0])


DESCENT = Stage("descent", descent.descend, lambda p: not _is_dense(p), descent.workspace)
STAGES = (
    DESCENT,
    Stage("Halpern iteration", _some_halpern, _is_tall_order, descent.workspace),
    Stage("working sets", sets.solve, lambda p: isinstance(p.A, Dense | Sparse), sets.workspace),
    Stage("interior point", fallbacks.iterate_interior, _is_factorable, workspace_bytes),
    Stage(
        "Halpern iteration",
        fallbacks.iterate_halpern,
        lambda p: not _is_factorable(p),
        descent.workspace,
    ),
)


def plan(problem: Problem) -> list[Stage]:
    """The stages for this problem, in order."""
    return [stage for stage in STAGES if stage.applies(problem)]
