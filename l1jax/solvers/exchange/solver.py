"""The whole lasso path of a small real matrix, as fast as it can be followed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._compile.kernels import at, one_kernel, put
from l1jax._linalg.arithmetic import (
    IN_BOUNDS,
    divide,
    inner,
    inverse_lengths,
    norm,
    roundoff,
    run_if,
    sqrt,
)
from l1jax._linalg.products import einsum, matmul
from l1jax._pytree import static
from l1jax.operators.structure import as_matrix
from l1jax.problems import Problem
from l1jax.problems.fidelity import Ball
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.exchange.step import Goal, Walk, exchange, set_out
from l1jax.solvers.status import RUNNING, Status

# λ ends at this power of the roundoff, over where it starts, or at the rounding of the data.
# Smaller entries of x stay out, but a lower λ leaves the correlations fewer digits.
DEPTH = 0.45
# A fit is exact if it leaves this many roundings of b.
EXACT_FIT = 4
# The exchanges in a step.
BLOCK = 24
ROWS_A_TRIP = 4


class _Setting(NamedTuple):
    """In units in which A's columns have length 1, and for Ax = b its rows too."""

    rows: Array
    scales: Array
    columns: Array  # as rows
    gram: Array
    b: Array
    c: Array  # Aᵀb
    threshold: Array  # the last λ
    to: Goal


class _Work(NamedTuple):
    walk: Walk
    members: Array  # the column in each slot of the support S, or n
    slots: Array  # of each column of S
    inverse: Any  # H, slot by slot


class Exchange(Solver):
    """A homotopy from x = 0 that keeps the inverse H of the support's Gram matrix.

    It has none of `Homotopy`'s guards against rounding: a path that it spoils fails its
    certificate. At the end, x and y on the last support are refined against A itself.

    Attributes:
        rounding: the machine epsilon of the data, which may be coarser than that of the arithmetic.
    """

    rounding: float = static(default=0.0)

    options = ()
    check_every = None
    first_order = False
    self_checking = True

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        matrix, ball, eps = as_matrix(problem.A), problem.fidelity.ball, roundoff(problem.b)
        rows = (
            inverse_lengths(jnp.sum(matrix**2, 1))
            if ball.is_linear
            else jnp.ones_like(matrix[:, 0])
        )
        scales = inverse_lengths(matmul(rows**2, matrix**2))
        columns, b = lax.optimization_barrier(matrix.T * rows * scales[:, None]), rows * problem.b
        penalty = problem.penalty._replace(weights=scales * problem.penalty.w)
        c, w = matmul(columns, b), penalty.finite_w
        threshold = max(eps**DEPTH, self.rounding) * penalty.gauge(c)
        threshold = jnp.maximum(threshold, ball.softness)
        # With a tiny weight, free columns join first, and every point on the way solves a lasso.
        bounds = threshold * jnp.where(penalty.w == 0, eps**0.75 * penalty.typical_weight(), w)
        zero = jnp.zeros_like(c)
        to = Goal(None, penalty, bounds, 0.1 * eps**0.5 * bounds + 4 * eps * norm(b))
        setting = _Setting(rows, scales, columns, matmul(columns, columns.T), b, c, threshold, to)
        size = min(matrix.shape)
        work = _Work(
            set_out(to, None, c, zero, 0, jnp.int32(0)),
            jnp.full(size, c.size, jnp.int32),
            jnp.zeros(c.size, jnp.int32),
            jnp.zeros((size, size), c.dtype),
        )
        start = starting_point(problem, None, None)
        return State.start(*start, work=work, fixed={"setting": setting}, products=size + 2)

    def step(self, problem: Problem, state: State) -> State:
        setting, ball = state.fixed["setting"], problem.fidelity.ball
        work = _block(setting, ball, state.work, state.max_steps)
        halt = jnp.where(_has_ended(setting, ball, work), Status.STALLED, RUNNING)
        spent = work.walk.steps - state.steps
        new = state.advance(state.x, state.y, work=work, products=spent, halt=halt)
        return new._replace(steps=work.walk.steps)

    def finish(self, problem: Problem, state: State) -> State:
        rounding = max(64 * roundoff(state.x), EXACT_FIT * self.rounding)
        x, y, halt = _finish(state.fixed["setting"], problem.fidelity.ball, state.work, rounding)
        return state._replace(x=x, y=y, halt=halt)

    def workspace(self, problem: Problem) -> int:
        m, n = problem.A.shape
        return n * (n + 6 * m) * problem.b.dtype.itemsize


def _has_ended(setting: _Setting, ball: Ball, work: _Work) -> Array:
    """Whether the model's λ comes before the next change, or that change has no slot."""
    walk = work.walk
    ended = ~(walk.violation > 0) | (walk.joins & jnp.all(work.members < setting.c.size))
    if ball.epsilon is None:
        return ended
    now, width = walk.arrival()
    explained = inner(jnp.abs(walk.signs) * setting.c + width * walk.signs * setting.to.bounds, now)
    misfit = sqrt(inner(setting.b, setting.b) - explained)
    return ended | ball.is_past(width * setting.threshold, misfit, jnp.zeros_like(misfit))


def _block(setting: _Setting, ball: Ball, work: _Work, most: Array) -> _Work:
    """Each exchange changes H by ±vvᵀ, and H takes a block of those in one matmul."""
    inverse = work.inverse
    work, vectors, ways = one_kernel(_exchanges, setting, ball, work, most)
    # A lasso ends without H.
    needed = ~_has_ended(setting, ball, work) | (ball.lam is None or ball.epsilon is not None)
    inverse = run_if(
        needed, lambda H: H + einsum("ti,tj->ij", ways[:, None] * vectors, vectors), inverse
    )
    return work._replace(inverse=inverse)


def _exchanges(
    setting: _Setting, ball: Ball, work: _Work, most: Array
) -> tuple[_Work, Array, Array]:
    """The work without H, and each exchange's v and its sign."""
    inverse, start, n = work.inverse, work.walk.steps, setting.c.size
    every_slot = jnp.arange(len(inverse), dtype=jnp.int32)

    def going(carry: tuple[_Work, Array, Array]) -> Array:
        return ~_has_ended(setting, ball, carry[0]) & (carry[0].walk.steps < most)

    def change(carry: tuple[_Work, Array, Array]) -> tuple[_Work, Array, Array]:
        (walk, members, slots, _), vectors, ways = carry
        joins, line = walk.joins, walk.at(setting.gram)
        slot = jnp.min(jnp.where(members == jnp.where(joins, n, walk.column), every_slot, n))
        slots, count = put(slots, walk.column, slot), walk.steps - start
        used = jnp.max(jnp.where(members < n, every_slot + 1, 0))
        overlaps = jnp.where(
            joins, _take(line, members) * (members < n), -1.0 * (every_slot == slot)
        )
        h = _sum_of_rows(overlaps, inverse, every_slot, used)
        h += matmul(ways * matmul(vectors, overlaps), vectors)
        h = jnp.where(members < n, h, 0)
        outside = joins * line - _sum_of_rows(h, setting.gram, members, used)
        row = jnp.where(walk.signs != 0, _take(h, slots), outside)
        pivot = walk.at(row)
        v = jnp.where((every_slot == slot) & joins, -1, h) / jnp.sqrt(jnp.abs(pivot))
        members = jnp.where(every_slot == slot, jnp.where(joins, walk.column, n), members)
        work = _Work(exchange(setting.to, walk, row, pivot), members, slots, None)
        return work, put(vectors, count, v), put(ways, count, jnp.sign(pivot))

    most, empty = jnp.minimum(most, start + BLOCK), jnp.zeros((BLOCK, len(inverse)), inverse.dtype)
    return lax.while_loop(going, change, (work._replace(inverse=None), empty, empty[:, 0]))


def _sum_of_rows(weights: Array, table: Array, rows: Array, count: Array) -> Array:
    """Σ weightsᵢ·table[rowsᵢ] over i < count. Unlike a matmul, it costs only what S needs."""

    def add(trip: Array, total: Array) -> Array:
        for i in (ROWS_A_TRIP * trip + offset for offset in range(ROWS_A_TRIP)):
            total += jnp.where(i < count, at(weights, i), 0) * at(table, at(rows, i))
        return total

    trips = lax.div(count + (ROWS_A_TRIP - 1), jnp.int32(ROWS_A_TRIP))
    return lax.fori_loop(jnp.int32(0), trips, add, jnp.zeros_like(table[0]))


def _finish(
    setting: _Setting, ball: Ball, work: _Work, rounding: float
) -> tuple[Array, Array, Array]:
    """x, y and how to halt. On the support x = u − λv, and b − Ax = r + λ·A_S·v."""
    (walk, members, slots, inverse), columns, b = work, setting.columns, setting.b
    bounds, zero = walk.signs * setting.to.penalty.finite_w, jnp.zeros_like(setting.c)

    def refined(x: Array, data: Array, correlation: Array, times: int) -> tuple[Array, Array]:
        """x and r = data − Ax, for which Aᵀr = correlation on the support."""

        def refine(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            misfit = jnp.where(
                members < zero.size, _take(matmul(columns, pair[1]) - correlation, members), 0
            )
            change = jnp.where(walk.signs != 0, _take(matmul(inverse, misfit), slots), 0)
            return pair[0] + change, pair[1] - matmul(change, columns)

        return lax.fori_loop(0, times, refine, (x, data - matmul(x, columns)))

    x, exact = jnp.where(walk.signs != 0, walk.goal, 0), jnp.array(True)
    if ball.epsilon is None and ball.lam is not None:
        y = (b - matmul(x, columns)) / ball.lam
    else:
        (u, r), (v, y) = refined(x, b, zero, 2), refined(zero, 0 * b, bounds, 2)
        threshold = ball.threshold(norm(r), norm(y))
        y = refined(zero, y + divide(r, jnp.maximum(threshold, setting.threshold)), bounds, 1)[1]
        # Entries that were there only because λ > 0 have shrunk to the rounding level.
        x = jnp.where((threshold > 0) | (jnp.abs(u) > rounding / 4 * norm(u)), u + threshold * v, 0)
        # With an ill-conditioned A, any residual over rounding could hide a large error in x.
        exact = (threshold > 0) | (norm(r) <= rounding * norm(b))
    halt = jnp.where(exact, Status.CONVERGED, Status.STALLED).astype(jnp.int32)
    return setting.to.penalty.project(setting.scales * x), setting.rows * y, halt


def _take(values: Array, indices: Array) -> Array:
    """An index past the end gets the last value."""
    return values.at[jnp.minimum(indices, values.size - 1)].get(**IN_BOUNDS)
