"""Run a solver for a fixed number of steps, with derivatives that go through the steps."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from l1jax import _inputs
from l1jax._compile.programs import SOLVER, program
from l1jax._linalg.arithmetic import norm
from l1jax._promotion import promoting
from l1jax._pytree import batch_axes, batch_shape, take_trial
from l1jax.drivers.checks import claimed_gap
from l1jax.drivers.request import Request, read_request, read_solver
from l1jax.drivers.solution import Solution
from l1jax.problems import Problem
from l1jax.problems.certifier import Certifier, presented
from l1jax.problems.problem import require_problem
from l1jax.problems.stacked import as_given
from l1jax.solvers import Solver, State
from l1jax.solvers.fields import at_step, for_count, marked_shapes
from l1jax.solvers.status import Status


class History(NamedTuple):
    """What `unroll` records by default. Entry k of each array describes x after step k + 1."""

    objective: Array  # `problem.objective(x)`
    residual: Array  # ‖Ax − b‖₂
    gap: Array  # as in `Solution`


@promoting
def unroll(
    problem: Problem,
    solver: Solver,
    steps: int,
    *,
    init: Any = None,
    tol: Any = None,
    record: Callable[[Problem, State], Any] | None = None,
    remat: bool = False,
) -> Solution:
    """Take exactly `steps` steps of a first-order solver, and certify where they end.

    The derivative is that of these steps, in forward and reverse mode, with respect to every
    array in `problem`, `solver` and `init`. The solver's parameters are not held to the range
    where it converges, and an unconverged result does not warn.

    Args:
        problem: one of the five models, or a batch as for `solve_batch`. Every field of the result,
            `history` included, then has the batch axis first.
        solver: a parameter that is a vector of length `steps` gives each step its own value, and
            so does a pytree that is marked `solvers.per_step`. Other arrays are shared.
            Defaults that depend on such a parameter are computed from its first value.
        steps: a concrete number. Changing it recompiles.
        init: an earlier `Solution`, or a vector x, to start from.
        tol: only decides `converged` and `status`. The default is `solve`'s.
        record: `record(problem, state)` returns the arrays to stack in `history` after each step.
            Like a function under `jit`, it is traced once; `jax.tree_util.Partial` passes it
            arrays that change. By default `history` has `objective`, `residual` (‖Ax − b‖₂) and
            `gap`, which cost two products a step.
        remat: recompute steps in the backward pass, so that its memory grows like √steps.

    >>> import l1jax
    >>> problem = l1jax.BasisPursuit([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]], [2.0, 2.0])
    >>> solution = unroll(problem, l1jax.solvers.DualADM(), steps=200)
    >>> print(solution.history.gap.shape, solution.history.objective[-1].round(2))
    (200,) 2.0
    """
    if batch_shape(require_problem(problem)) == (1,):  # a row vector from a MATLAB file
        problem = take_trial(problem, 0)
    steps = _inputs.count(steps, "steps")
    solver = read_first_order(solver, problem, steps)
    request = read_request(problem, at_step(solver, 0), tol, steps, "gap", init)
    if record is not None and not isinstance(record, Partial):
        if not callable(record):
            raise TypeError(f"record must be a function of (problem, state), not {record!r}.")
        record = Partial(record)
    solution = _unroll(
        request._replace(solver=None), solver, record, steps=steps, remat=bool(remat)
    )
    return presented(request.problem, solution)


def read_first_order(solver: Any, problem: Problem, steps: int) -> Solver:
    """A solver that can be unrolled, with each parameter shared or given for `steps` steps."""
    solver = for_count(read_solver(solver, problem), steps, problem.b.dtype)
    if not solver.first_order:
        raise ValueError(
            f"{type(solver).__name__} is not a first-order solver, so it cannot be unrolled. Use "
            "one such as Proximity, DualADM or FISTA, or differentiate l1jax.solve."
        )
    wrong = {name: shape for name, shape in marked_shapes(solver).items() if shape[:1] != (steps,)}
    leaves = jax.tree.leaves_with_path(solver)
    for (path, _), (value, ndim) in zip(leaves, solver._ranked_leaves(), strict=True):
        if np.shape(value)[: np.ndim(value) - ndim] not in ((), (steps,)):
            wrong[jax.tree_util.keystr(path)[1:]] = np.shape(value)
    if wrong:
        raise ValueError(
            f"The solver's {min(wrong)} has shape {wrong[min(wrong)]}. "
            f"Give one value, or one for each of the {steps} steps."
        )
    return solver


@program(size=SOLVER)
def _unroll(
    request: Request, solver: Solver, record: Partial | None, *, steps: int, remat: bool
) -> Solution:
    """The solver comes apart from the request, since its leading axes count steps, not trials."""
    if batch_shape(request):
        one = functools.partial(_unroll, steps=steps, remat=remat)
        return jax.vmap(one, (batch_axes(request), None, None))(request, solver, record)
    problem = request.problem
    start = at_step(solver, 0).init(problem, request.x, request.y)
    start = start._replace(tol=request.tol, max_steps=request.max_steps)
    certifier, products = Certifier.of(problem)
    report = functools.partial(_progress, certifier, solver) if record is None else record

    def step(state: State, index: Array) -> tuple[State, Any]:
        state = at_step(solver, index).step(problem, state._replace(fixed=start.fixed))
        return state._replace(fixed=None), report(problem, state)

    scan = _scan_in_segments if remat else lax.scan
    state, history = scan(step, start._replace(fixed=None), jnp.arange(steps))

    r_and_g = _residual_and_correlation(problem, state)
    certificate, spent = certifier.certificate(problem, state.x, state.y, *r_and_g, request.tol)
    certificate = certificate._replace(gap=claimed_gap(solver, certificate.gap))
    valid = problem._is_valid() & (request.tol > 0)
    converged = valid & (certificate.error <= request.tol)
    # A run that diverged keeps its NaN, so that a loss built on it shows what happened.
    failure = jnp.where(valid & ~jnp.isnan(certificate.error), Status.MAX_STEPS, Status.INVALID)
    failure = jnp.where(valid & (state.halt == Status.DIVERGED), Status.DIVERGED, failure)
    return Solution(
        x=jnp.where(valid, state.x, 0),
        y=jnp.where(valid, certificate.y, 0),
        gap=jnp.where(valid, certificate.gap, jnp.inf),
        infeasibility=jnp.where(valid, certificate.infeasibility, jnp.inf),
        converged=converged,
        status=jnp.where(converged, Status.CONVERGED, failure).astype(jnp.int32),
        steps=state.steps,
        products=state.products + products + (2 + spent) * (1 + steps * (record is None)),
        history=history,
    )


def _scan_in_segments(step: Callable, state: State, indices: Array) -> tuple[State, Any]:
    """`lax.scan`, whose backward pass keeps one state for each segment of about √steps steps."""
    length = math.isqrt(indices.size)
    whole = indices.size - indices.size % length
    segment = jax.checkpoint(functools.partial(lax.scan, step), prevent_cse=False)
    state, history = lax.scan(segment, state, indices[:whole].reshape(-1, length))
    history = jax.tree.map(lambda a: a.reshape(whole, *a.shape[2:]), history)
    if whole == indices.size:
        return state, history
    state, rest = lax.scan(step, state, indices[whole:])
    return state, jax.tree.map(lambda a, b: jnp.concatenate([a, b]), history, rest)


def _residual_and_correlation(problem: Problem, state: State) -> tuple[Array, Array]:
    return problem.b - problem.A @ state.x, problem.adjoint(state.y)


def _progress(certifier: Certifier, solver: Solver, problem: Problem, state: State) -> History:
    (residual, g), given = _residual_and_correlation(problem, state), as_given(problem)
    found = certifier.estimate(problem, state.x, state.y, residual, g, state.tol)
    return History(
        found.primal * given._unit, norm(residual[: given.b.size]), claimed_gap(solver, found.gap)
    )
