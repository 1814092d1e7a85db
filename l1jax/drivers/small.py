"""Runs a small problem's first stage as one program, since dispatching several would cost more.

A matrix is padded with zeros to one of a few shapes, so that a new shape seldom compiles.
"""

import numpy as np
from jax import Array

from l1jax._compile import device, executor
from l1jax._compile.programs import COMPOSITE, program
from l1jax._compile.transfer import committed_device, padded, placed_like
from l1jax.drivers import loop
from l1jax.drivers.batching.plan import tree_bytes
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.operators import Dense, Frame
from l1jax.operators.entries import is_explicit
from l1jax.operators.structure import is_large_transform, on_host
from l1jax.problems import Problem
from l1jax.problems.stacked import Stacked

# A pass over the largest takes about as long as a dispatch. Sides lie between the popular sizes,
# so that a shape and its neighbours share one.
SHAPES = ((64, 64), (640, 64), (2560, 64), (160, 320), (320, 640))
# The arrays of a small operator take no more than this.
SMALL_BYTES = 2**21


def suits(request: Request) -> bool:
    """Whether it is a short first stage, on a small operator or a matrix that NumPy can pad."""
    problem, A = request.problem, request.problem.A
    first = request.earlier is None and not request.last and executor.compiles_on_demand()
    if not first or isinstance(problem, Stacked) or not problem._is_plain:
        return False
    if not is_explicit(A):
        return not (is_large_transform(A) or on_host(A) or tree_bytes(A) > SMALL_BYTES)
    if not isinstance(A, Dense) or problem.groups is not None:
        return False
    return _shape(problem) is not None and device.describe(A.matrix).host


def run_at_once(request: Request) -> Solution:
    """The run of a request that `suits`."""
    if not isinstance(A := request.problem.A, Dense):
        return _at_once(request)
    shape = _shape(request.problem)
    assert shape is not None

    def pad(vector: Array | None, length: int, fill: float = 0) -> np.ndarray | None:
        return None if vector is None else padded(vector, (length,), fill)

    (m, n), (rows, columns) = A.shape, shape
    b = pad(request.problem.b, rows)
    problem = request.problem._replace(
        A=A._replace(matrix=padded(A.matrix, shape, 0), frame=Frame.GENERAL),
        b=b if committed_device(request) is None else placed_like(request, b),
        weights=pad(request.problem.weights, columns, np.inf),
    )
    found = _at_once(
        request._replace(problem=problem, x=pad(request.x, columns), y=pad(request.y, rows))
    )
    x, y = placed_like(found.x, (np.asarray(found.x)[:n], np.asarray(found.y)[:m]))
    return found._replace(x=x, y=y)


_at_once = program(loop.run, size=COMPOSITE // 2)


def _shape(problem: Problem) -> tuple[int, int] | None:
    m, n = problem.A.shape
    return next((shape for shape in SHAPES if m <= shape[0] and n <= shape[1]), None)
