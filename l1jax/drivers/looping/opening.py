"""Runs a small problem's first stage as one program, since dispatching several would cost more.

A small matrix is padded with zeros to one of a few shapes, so a new shape seldom compiles.
"""

import jax
import numpy as np
from jax import Array

from l1jax._programs import COMPOSITE, program
from l1jax._transfer import is_cpu, padded
from l1jax.drivers.looping import loop
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.operators import Dense, Frame
from l1jax.operators.structure import on_host
from l1jax.problems import Problem
from l1jax.problems.stacked import Stacked
from l1jax.solvers.status import PASSED_ON

# A pass over the largest takes about as long as a dispatch. Sides lie between the popular sizes,
# so that a shape and its neighbours share one.
SHAPES = ((64, 64), (640, 64), (2560, 64), (160, 320), (320, 640))
# An operator is small if it has no more columns than this, and its arrays no more entries.
SMALL = 2**17


def solve_eagerly(request: Request) -> Solution:
    """Solve one concrete problem."""
    opening = request.solver.opening()
    first = None if opening is None else _compact(request._replace(solver=opening[0]))
    if opening is None or first is None:
        return loop.run_to_end(request)
    found = _at_once(first)
    if _is_paddable(request.problem):
        m, n = request.problem.A.shape
        x, y = jax.device_put((np.asarray(found.x)[:n], np.asarray(found.y)[:m]))
        found = found._replace(x=x, y=y)
    unfinished = np.asarray(found.status) == PASSED_ON
    return loop.resume(request._replace(solver=opening[1]), found) if unfinished else found


_at_once = program(loop.run_to_end, size=COMPOSITE // 2)


def _is_paddable(problem: Problem) -> bool:
    return isinstance(problem.A, Dense) and problem.groups is None


def _compact(request: Request) -> Request | None:
    """The request as the one program takes it, or None if it is not small."""
    A = request.problem.A
    if isinstance(request.problem, Stacked):  # whose first stage is long
        return None
    if not _is_paddable(request.problem):
        largest = max(*A.shape, *(np.size(leaf) for leaf in jax.tree.leaves(A)))
        return request if largest <= SMALL and not on_host(A) else None
    assert isinstance(A, Dense)
    fitting = (s for s in SHAPES if A.shape[0] <= s[0] and A.shape[1] <= s[1])
    if (shape := next(fitting, None)) is None or not is_cpu(A.matrix):
        return None
    rows, columns = shape

    def pad(vector: Array | None, length: int, fill: float = 0) -> np.ndarray | None:
        return None if vector is None else padded(vector, (length,), fill)

    problem = request.problem._replace(
        A=A._replace(matrix=padded(A.matrix, shape, 0), frame=Frame.GENERAL),
        b=pad(request.problem.b, rows),
        weights=pad(request.problem.weights, columns, np.inf),
    )
    return request._replace(problem=problem, x=pad(request.x, columns), y=pad(request.y, rows))
