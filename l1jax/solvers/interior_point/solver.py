"""A primal-dual interior-point method with an exact finish."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, inner, norm, roundoff
from l1jax._linalg.products import matmul
from l1jax._pytree import select, static
from l1jax.operators.entries import is_explicit
from l1jax.problems import Problem
from l1jax.problems.certificate import estimate
from l1jax.solvers.base import Solver, State, require_factorable, starting_point
from l1jax.solvers.interior_point.form import Form, cone_form, workspace_bytes
from l1jax.solvers.interior_point.mehrotra import Iterate
from l1jax.solvers.interior_point.newton import first_iterate, newton_step
from l1jax.solvers.interior_point.polish import CORRECTIONS, polish, pruned
from l1jax.solvers.status import RUNNING, Status

# It needs 5 to 30 steps. This many means that rounding has taken over.
MOST_STEPS = 80
# Above this relative gap the support is not yet apparent, and a polish would be wasted.
POLISH_FROM = 1e-2


class _Work(NamedTuple):
    iterate: Iterate
    error: Array  # of the state's x and y, which are the best so far
    passed: Array  # whether they are a polished point that meets tol


class InteriorPoint(Solver):
    """Mehrotra's predictor–corrector method with Nesterov–Todd scaling, for every model.

    Each step factors an m×m matrix, at a cost of O(m²n), and then tries to solve the optimality
    conditions on the apparent support, which gives exact zeros. Its 5 to 30 steps hardly depend on
    coherence or conditioning. It works on a dense copy of A, and cannot use a warm start.
    Work on that copy counts in `products` only if A is a matrix.

    Attributes:
        max_bytes: the memory that it may take.
        rounding: the machine epsilon of the data, if that is coarser than the arithmetic's.
    """

    max_bytes: int = static(default=_inputs.MAX_BYTES)
    rounding: float = static(default=0.0)

    options = ()
    first_order = False
    self_checking = True

    @property
    def check_every(self) -> int | None:  # type: ignore[override]
        """An answer that is to be rounded is certified then, so `step` judges its own till then."""
        return None if self.rounding else 1

    def require_support(self, problem: Problem) -> None:
        super().require_support(problem)
        require_factorable(problem, "InteriorPoint", workspace_bytes(problem), self.max_bytes)

    def workspace(self, problem: Problem) -> int:
        return workspace_bytes(problem)

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        self.require_support(problem)
        form = cone_form(problem, self.rounding)
        iterate, A = first_iterate(form), problem.A
        copying = min(A.shape) if A.complex_linear else A.shape[1]
        return State.start(
            *starting_point(problem, x, y),
            work=_Work(iterate, jnp.full_like(form.excess, jnp.inf), jnp.array(False)),
            fixed={"form": form},
            products=2 * copying + 2 if is_explicit(A) else copying,
        )

    def step(self, problem: Problem, state: State) -> State:
        form, work = state.fixed["form"], state.work
        step = newton_step(form, work.iterate)
        u, _, multipliers = step.iterate
        gap = step.iterate.gap()
        value = sum(inner(cost, v.total()) for cost, v in zip(form.costs, u, strict=False))
        value += inner(form.softness * multipliers, multipliers)
        corrections = jnp.where(gap < POLISH_FROM * value, CORRECTIONS, 0)
        x, y, residual = polish(form, step, corrections)
        eps, exact = max(roundoff(x), self.rounding), max(1000 * roundoff(x), 10 * self.rounding)
        hidden = _whitened_error(form, x, residual, eps / state.tol)
        hidden *= problem.fidelity.is_constraint

        def judged(x: Array, y: Array) -> tuple[Array, Array, Array]:
            x, y = form.restore(problem, x, y)
            residual, g = problem.b - problem.A @ x, problem.adjoint(y)
            proof = estimate(problem, x, y, residual, g, state.tol)
            return x, proof.y if self.rounding else y, proof.error  # scaled before it is rounded

        # Until a polish works, or if none does, the interior iterate is the better answer.
        both = jnp.stack([x, pruned(form, step, state.tol)]), jnp.stack([y, multipliers])
        xs, ys, errors = lax.map(lambda pair: judged(*pair), both)
        errors = jnp.maximum(errors, jnp.stack([hidden, gap / value]))
        # A polish that meets tol is preferred. If it is not yet exact, the next one will be.
        passes = errors[0] <= state.tol
        # In Ax = b, a residual above rounding may hide entries that are small beside an offset.
        fits = (hidden <= 1000 * eps) | form.ball
        solved = (work.passed & fits) | (passes & (errors[0] <= exact))
        pick = jnp.where(passes | (errors[0] <= errors[1]), 0, 1)
        better = jnp.where(
            work.passed, passes & (errors[0] < work.error), passes | (errors[pick] < work.error)
        )
        candidate = xs[pick], ys[pick], errors[pick]
        x, y, error = select(better, candidate, (state.x, state.y, work.error))

        stuck = ~(step.length > 1e-6) | ~(gap > roundoff(gap) * value) | (state.steps >= MOST_STEPS)
        infeasible = form.excess > state.tol
        if problem.nonneg and problem.fidelity.is_constraint:
            infeasible |= _diverges(form, multipliers)
        halt = jnp.where(infeasible, Status.INFEASIBLE, jnp.where(stuck, Status.STALLED, RUNNING))
        return state.advance(
            x,
            y,
            work=_Work(step.iterate, error, passes),
            products=4 + is_explicit(problem.A) * (min(problem.A.shape) + 3 * corrections + 11),
            halt=jnp.where(solved, Status.CONVERGED, halt),
        )

    def finish(self, problem: Problem, state: State) -> State:
        solved = (state.work.error <= state.tol) & (state.halt != Status.INFEASIBLE)
        return state._replace(halt=jnp.where(solved, Status.CONVERGED, state.halt))


def _whitened_error(form: Form, x: Array, residual: Array, share: Array) -> Array:
    """The change in x that the residual stands for. With an ill-conditioned A it can be large."""
    rounding = 10 * share * (norm(x) + norm(form.b))
    return norm(residual / (form.row_norms * norm(x) + form.ball * form.b[0] + rounding))


def _diverges(form: Form, y: Array) -> Array:
    """Whether y proves that any feasible x ≥ 0 is vastly larger than the least-norm solution."""
    margin = inner(form.b, y.at[0].set(-norm(y[1:])) if form.ball else y)
    correlation = jnp.maximum(jnp.max(matmul(y, form.matrix)), roundoff(y) * norm(y))
    return divide(margin, correlation) > roundoff(y) ** -0.6 * jnp.sum(jnp.abs(form.start))
