"""The exact path of lasso solutions."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, is_complex, norm, roundoff, run_if
from l1jax._linalg.products import matmul
from l1jax._pytree import static
from l1jax.problems import L1L1, Problem
from l1jax.problems.certificate import is_violated
from l1jax.problems.fidelity import Ball
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.basis import NOISE, Basis, Columns
from l1jax.solvers.status import RUNNING, Status


class _Work(NamedTuple):
    basis: Basis
    signs: Array  # of x on the support, and 0 off it
    threshold: Array  # λ
    barred: Array  # columns that depend on the support's
    lengths: Array  # of the columns seen so far


class _Segment(NamedTuple):
    """While the support and signs hold, x = u − λv slot by slot, and b − Ax = r + λy."""

    u: Array
    v: Array
    r: Array
    y: Array
    noise: Array  # the norm under which a residual is rounding error


class Homotopy(Solver):
    """The homotopy of Osborne, Presnell and Turlach (2000), or LARS with the lasso's rule.

    The lasso's solution is piecewise linear in λ. On a support S with signs s,

        x(λ) = (A_SᵀA_S)⁻¹(A_Sᵀb − λ·w_S·s)

    Each step lowers λ to where an entry of x reaches zero and leaves S, or |aⱼᵀ(b − Ax)| reaches
    λwⱼ and j joins it. The path ends, after finitely many steps, at `lam`, or where the residual
    falls to epsilon, or at 0 for basis pursuit; `L1L1` is basis pursuit with [A, I]. The answer is
    exact and exactly sparse, and k nonzeros often take little more than k steps.

    Ties go to the lowest index, and a column that depends on those of S stays out. A step updates
    an orthogonal factorisation in O(m²), and the answer is refined against A itself. x must be
    real. A starting point is ignored.

    Attributes:
        max_bytes: the memory that the factorisation may take.
    """

    max_bytes: int = static(default=_inputs.MAX_BYTES)

    options = ()
    first_order = False
    check_every = 1000  # only the last step is on the problem's own λ

    def require_support(self, problem: Problem) -> None:
        super().require_support(problem)
        if is_complex(problem.b) and (not problem.real or isinstance(problem, L1L1)):
            raise ValueError(
                "Homotopy needs a real x, and real data for L1L1: otherwise the path is not "
                "piecewise linear. Use Auto, InteriorPoint, DualADM, PrimalADM or Proximity."
            )
        columns = Columns(problem)
        columns.require_memory(min(columns.shape), self.max_bytes, "Homotopy")

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        self.require_support(problem)
        columns = Columns(problem)
        x, y = starting_point(problem, None, None)
        w = problem.penalty.w * jnp.ones_like(x)
        signed = jnp.full(x.size, not problem.nonneg)
        if isinstance(problem, L1L1):
            w = jnp.append(w, jnp.ones_like(y) / problem.nu)
            signed = jnp.append(signed, jnp.ones(y.size, bool))
        basis, zeros = Basis.empty(columns, min(columns.shape)), jnp.zeros_like(w)
        work = _Work(basis, zeros, jnp.asarray(jnp.inf, w.dtype), jnp.zeros(w.size, bool), zeros)
        fixed = {"w": jnp.where(jnp.isinf(w), 0, w), "held": jnp.isinf(w), "signed": signed}
        return State.start(x, y, work=work, fixed=fixed)

    def step(self, problem: Problem, state: State) -> State:
        work, columns, fixed = state.work, Columns(problem), state.fixed
        segment = _segment(columns, work, fixed["w"])
        index, sign, threshold = _next_event(columns, work, fixed, segment)
        ball = problem.fidelity.ball
        finite = jnp.where(jnp.isinf(threshold), 0, threshold)
        done = ~jnp.isinf(threshold) & ball.is_past(finite, norm(segment.r), norm(segment.y))

        joins = ~done & (sign != 0)
        n = work.signs.size
        y = segment.y + divide(segment.r, finite)
        reach = divide(fixed["w"][index], norm(y))
        changed = run_if(joins, lambda w: _join(columns, w, index, sign, reach), work)
        changed = run_if(~done & ~joins, lambda w: _leave(w, index), changed)
        # A barred column changes nothing, and its λ may be rounding noise.
        moved = ~changed.barred[index]
        changed = changed._replace(threshold=jnp.where(moved, threshold, work.threshold))

        x = work.basis.scatter(segment.u - finite * segment.v, n)
        x, y = run_if(done, lambda _: _conclude(columns, ball, state, segment), (x, y))
        return state.advance(
            problem.penalty.project(x[: state.x.size]),
            columns.unstack(y),
            work=changed,
            products=2 + 2 * done + columns.column_cost * joins,
            halt=jnp.where(done, Status.STALLED, RUNNING),
        )


def _segment(columns: Columns, work: _Work, w: Array) -> _Segment:
    basis = work.basis
    coordinates, r = basis.split(columns.b)
    u = basis.coefficients(coordinates)
    z = basis.dual(basis.gather(w * work.signs))
    noise = NOISE * roundoff(r) * (norm(columns.b) + norm(u * basis.gather(work.lengths)))
    r = jnp.where(norm(r) > noise, r, 0)
    return _Segment(u, basis.coefficients(z), r, matmul(z, basis.Q), noise)


def _next_event(
    columns: Columns, work: _Work, fixed: dict[str, Any], segment: _Segment
) -> tuple[Array, Array, Array]:
    """The next column to change, the sign with which it joins (0 if it leaves), and the λ.

    Each optimality condition is linear in λ and holds now, so only those that clearly fail at
    λ = 0 can end the segment. That keeps out ties that would never bind, such as duplicates.
    """
    basis, w, eps = work.basis, fixed["w"], roundoff(segment.r)
    p, q = columns.adjoint(segment.r), columns.adjoint(segment.y)
    sign = jnp.where(fixed["signed"] & (p < 0), -1, 1).astype(p.dtype)
    outside = (work.signs == 0) & ~work.barred & ~fixed["held"]
    pulled = sign * p > eps * norm(segment.r) * work.lengths.max()
    room = w - sign * q
    joining = jnp.where(room > 0, divide(sign * p, room), jnp.inf)
    times = jnp.where(outside & pulled, joining, 0)

    free = fixed["signed"] & (w == 0)
    signs = basis.gather(jnp.where(free, 0, work.signs))
    # Without column j the residual would grow by |uⱼ| over the norm of T's column j.
    crosses = -signs * segment.u > 2 * segment.noise * jnp.linalg.norm(basis.T, axis=0)
    leaving = jnp.where(signs * segment.v < 0, divide(segment.u, segment.v), jnp.inf)
    times += basis.scatter(jnp.where(crosses, leaving, 0), w.size)

    times = jnp.where(times >= (1 - 4 * NOISE * eps) * work.threshold, work.threshold, times)
    times = jnp.where(outside & free, jnp.inf, times)
    index = jnp.argmax(times)
    return index, jnp.where(outside[index], sign[index], 0), times[index]


def _join(columns: Columns, work: _Work, index: Array, sign: Array, reach: Array) -> _Work:
    """Add a column. Moving it by `reach` could change its correlation by as much as its bound.

    A column within √eps of the support's span, such as a rounded copy of a member, would trade
    places over a range of λ that rounding cannot resolve. It stays out if that costs y little.
    """
    column = columns.column(index)
    least = roundoff(column) ** 0.5 * jnp.minimum(2 * norm(column), 100 * reach)
    basis, added = work.basis.add(index, column, least)
    return work._replace(
        basis=basis,
        signs=work.signs.at[index].set(jnp.where(added, sign, 0)),
        barred=work.barred.at[index].set(~added),
        lengths=work.lengths.at[index].set(norm(column)),
    )


def _leave(work: _Work, index: Array) -> _Work:
    return work._replace(
        basis=work.basis.remove(index, work.signs.size),
        signs=work.signs.at[index].set(0),
        barred=jnp.zeros_like(work.barred),
    )


def _conclude(columns: Columns, ball: Ball, state: State, segment: _Segment) -> tuple[Array, Array]:
    """x and y at the end of the path, with one step of refinement against the updates' drift."""
    work, w = state.work, state.fixed["w"]
    basis, threshold = work.basis, ball.threshold(norm(segment.r), norm(segment.y))
    y = segment.y + divide(segment.r, threshold)
    correction = basis.dual(basis.gather(w * work.signs - columns.adjoint(y)))
    y += matmul(correction, basis.Q)

    x = basis.scatter(segment.u - threshold * segment.v, w.size)
    defect = columns.b - columns.forward(x) - threshold * y
    x += basis.scatter(basis.coefficients(matmul(basis.Q, defect)), w.size)
    x = jnp.where(jnp.abs(x) * work.lengths > segment.noise, x, 0)
    # A residual that no column can reduce proves the problem infeasible.
    return x, jnp.where(is_violated(columns.problem, segment.r, state.tol), segment.r, y)
