"""Reads and checks the arguments that the drivers share."""

from typing import Any

import jax
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import is_complex, real_dtype
from l1jax._pytree import Pytree, batch_shape, leaf, static
from l1jax.drivers.solution import Solution
from l1jax.operators import Operator
from l1jax.operators.structure import flat_x, flat_y
from l1jax.problems import Problem
from l1jax.problems.certificate import default_tol
from l1jax.problems.stacked import Stacked, as_given, restate
from l1jax.problems.structure import find_sparsity
from l1jax.solvers import Auto, Solver
from l1jax.solvers.base import MAX_STEPS
from l1jax.solvers.fields import for_count, marked_shapes
from l1jax.solvers.stage import Limit

_MOST_STEPS = 2**29  # keeps the counts of steps and products inside 32 bits


class Request(Pytree):
    """Everything that defines a solve. As in a problem, a leaf may have a batch axis.

    Attributes:
        wanted: for a batch, which trials to solve, if not all. The others' results are zero.
        limit, precision: those of the stage that runs it.
        last: whether no other stage follows.
        earlier: the best that the stages before it found, with their steps and products.
    """

    problem: Problem
    solver: Solver
    x: Array | None = leaf(1)
    y: Array | None = leaf(1)
    tol: Array = leaf(0)
    max_steps: Array = leaf(0)
    stop: str = static()
    wanted: Array | None = leaf(0, default=None)
    limit: Limit = static(default=Limit())
    precision: Any = static(default=None)
    last: bool = static(default=True)
    earlier: Solution | None = None

    @property
    def earlier_steps(self) -> Array | int:
        """The steps that the stages before this one took."""
        return 0 if self.earlier is None else self.earlier.steps

    @property
    def stops_by_change(self) -> bool:
        """Whether the papers' rule stops this solve."""
        return (self.stop == "change" or not self.solver.certifiable) and self.solver.first_order


def read_request(
    problem: Problem, solver: Any, tol: Any, max_steps: Any, stop: str, init: Any
) -> Request:
    """The arguments of `solve` or `solve_batch`, checked and with defaults filled in."""
    precision = real_dtype(problem.b.dtype)
    if max_steps is None:
        max_steps = MAX_STEPS
    if _inputs.is_traced(max_steps):
        max_steps = max_steps.astype(np.int32)
    else:
        max_steps = np.int32(min(_inputs.count(max_steps, "max_steps", least=0), _MOST_STEPS))
    if tol is None:
        tol = precision.type(default_tol(precision))
    elif type(tol) is float and 1e-30 < tol < 1:  # the usual case, without a transfer of its own
        tol = precision.type(tol)
    else:
        tol = _inputs.parameter(tol, "tol", precision)
    batch = batch_shape(problem)
    solver = for_count(read_solver(solver, problem), next(iter(batch), None), precision)
    if marked := marked_shapes(solver):
        raise ValueError(
            f"The solver's {min(marked)} is marked per_step, which needs a fixed number of steps. "
            "Use unroll, or drop the mark."
        )
    problem._require_consistent()
    if init is None and problem.bounds is not None:  # solvers take no x to mean that Ax is 0
        init = np.zeros(problem.A.shape[1], precision)
    problem = restate(problem)
    if isinstance(problem, Stacked) and problem.structure is None and isinstance(solver, Auto):
        problem = problem._replace(structure=jax.device_put(find_sparsity(problem.original)))
    x, y = read_init(init, problem)
    stop = _inputs.choice(stop, "stop", ("gap", "change"))
    stop = stop if solver.first_order else "gap"
    request = Request(problem, solver, x, y, tol, max_steps, stop)
    if batch_shape(request) != batch:
        raise ValueError(
            f"tol, init or a solver parameter has a batch axis of shape {batch_shape(request)}, "
            "but the problem has none. Give one value, or a batch of problems to solve_batch."
        )
    return request


def read_solver(solver: Any, problem: Problem) -> Solver:
    """The solver to use, which must be able to do this problem."""
    if solver is None:
        solver = Auto()
    if not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be an instance such as l1jax.solvers.DualADM(), with the parentheses, "
            f"not {solver!r}."
        )
    solver.require_support(problem)
    return solver


def read_init(init: Any, problem: Problem) -> tuple[Array | None, Array | None]:
    """The starting x and y from an earlier `Solution`, a vector x, or None."""
    given = as_given(problem)

    def read(value: Any, A: Operator, axis: int, dtype: np.dtype) -> Array:
        length, value = A.shape[axis], (flat_x if axis else flat_y)(A, value, "init")
        array = _inputs.vectors(value, "init", length, f"A has shape {given.A.shape}")
        array = array.reshape(length) if array.size == length else array
        keep = array.real if is_complex(array) and dtype.kind != "c" else array
        return _inputs.finite_array(keep, "init", dtype)

    if init is None:
        return None, None
    if not isinstance(init, Solution):
        return read(init, given.A, 1, problem.x_dtype), None
    x, y = read(init.x, given.A, 1, problem.x_dtype), read(init.y, given.A, 0, problem.b.dtype)
    if not isinstance(problem, Stacked) or given.analysis is None:
        return x, y
    if init.z is None:
        return x, None
    return x, problem.join(y, read(init.z, given.analysis, 0, problem.b.dtype))
