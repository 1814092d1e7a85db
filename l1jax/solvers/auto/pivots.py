"""Many small problems with one dictionary: each follows its lasso path, side by side.

This is `Homotopy` stripped for speed. It keeps H, the inverse of the support's Gram matrix, by
changes of rank one, so a step is two small matmuls for all lanes together. It has none of
`Homotopy`'s guards against rounding: a trial that it spoils fails its certificate, and goes on.
A `Tableau` would spare it the products with A, but each lane would then hold n² numbers.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._numerics import (
    IN_BOUNDS,
    divide,
    einsum,
    inner,
    is_complex,
    largest,
    matmul,
    roundoff,
    sqrt,
)
from l1jax._pytree import batch_axes, batch_shape, select, take_trial
from l1jax.operators import Dense
from l1jax.problems import Problem

# A step costs rows² for H and rows·columns for the products. Past these the descent is quicker.
MOST_ROWS, MOST_ENTRIES = 128, 2**17
# The lanes' matrices must stay in the cache.
LANES = 32
# Finished lanes take new trials after this many steps.
BLOCK = 6
# A path with more steps than this for each row is going round in circles.
STEPS_PER_ROW = 6


class _Given(NamedTuple):
    """What stays the same through a block."""

    problem: Problem
    transposed: Array
    gram: Array
    most: Array
    inverse: Array  # H


class _Path(NamedTuple):
    """One trial. Arrays up to `members` go slot by slot, and are zero in an empty slot."""

    changes: Array  # the block's vectors v, which are added to H together, and their multiples
    factors: Array
    x: Array
    u: Array  # how fast x grows as λ falls
    bounds: Array  # wⱼ·sign(xⱼ)
    members: Array
    slots: Array  # of each column, or −1
    c: Array  # Aᵀr
    squared: Array  # ‖r‖²
    level: Array  # λ
    steps: Array
    done: Array


def suits(problem: Problem) -> bool:
    """Whether this batch is a lasso or BPDN with one small real matrix."""
    A = problem.A
    if not isinstance(A, Dense) or batch_shape(A) or is_complex(problem.b) or problem.groups:
        return False
    one_scalar = sum(value is not None for value in problem.fidelity.ball) == 1
    return one_scalar and min(A.shape) <= MOST_ROWS and A.matrix.size <= MOST_ENTRIES


def follow_paths(batch: Problem, count: Array, max_steps: Array) -> tuple[Array, Array, Array]:
    """x, y and the steps taken, for the first `count` trials."""
    assert isinstance(batch.A, Dense)
    (size,), matrix = batch_shape(batch), batch.A.matrix
    axes, lanes, n = batch_axes(batch), min(LANES, size), matrix.shape[1]
    slots = min(matrix.shape)
    transposed = lax.optimization_barrier(matrix.T)
    gram = matmul(transposed, matrix)
    most = jnp.broadcast_to(jnp.minimum(max_steps, STEPS_PER_ROW * slots), size)
    b = jnp.broadcast_to(batch.b, (size, len(matrix)))
    correlations = matmul(b, matrix)
    starts = correlations, jnp.sum(b * b, 1), jax.vmap(_gauge, (axes, 0))(batch, correlations)

    def fresh(trials: Array) -> _Path:
        rows = (v.at[trials].get(mode="clip") for v in starts)
        return jax.vmap(functools.partial(_begin, slots))(*rows)

    def block(carry: tuple[Array, Array, _Path, tuple[Array, ...]]) -> tuple:
        trials, inverses, paths, results = carry
        held = jnp.minimum(trials, size - 1)
        given = _Given(take_trial(batch, held), transposed, gram, most[held], inverses)
        step = jax.vmap(_step, (_Given(axes, None, None, 0, 0), None, 0))  # type: ignore[arg-type]
        paths = lax.fori_loop(0, BLOCK, functools.partial(step, given), paths)
        change = einsum("lti,ltj->lij", paths.factors[..., None] * paths.changes, paths.changes)
        inverses = jnp.where(paths.done[:, None, None], 0, inverses + change)
        paths = paths._replace(factors=jnp.zeros_like(paths.factors))
        found = jax.vmap(_spread)(paths.slots, paths.x), paths.level, paths.steps
        ended = jnp.where(paths.done, trials, size)
        results = tuple(
            old.at[ended].set(new, mode="drop") for old, new in zip(results, found, strict=True)
        )
        following = jnp.max(trials) + jnp.cumsum(paths.done, dtype=jnp.int32)
        trials = jnp.where(paths.done, following, trials)
        return trials, inverses, jax.vmap(select)(paths.done, fresh(trials), paths), results

    trials = jnp.arange(lanes, dtype=jnp.int32)
    empty = jnp.zeros((size, n), b.dtype), jnp.ones(size, b.dtype), jnp.zeros(size, jnp.int32)
    first = trials, jnp.zeros((lanes, slots, slots), b.dtype), fresh(trials), empty
    x, level, steps = lax.while_loop(lambda carry: jnp.min(carry[0]) < count, block, first)[-1]
    return x, (b - matmul(x, transposed)) * divide(1, level)[:, None], steps


def _gauge(problem: Problem, c: Array) -> Array:
    return problem.penalty.gauge(c)


def _begin(slots: int, c: Array, squared: Array, level: Array) -> _Path:
    zeros, nobody = jnp.zeros(slots, c.dtype), jnp.full(c.size, -1, jnp.int32)
    changes, members = jnp.zeros((BLOCK, slots), c.dtype), jnp.zeros(slots, jnp.int32)
    progress = c, squared, level, jnp.int32(0), jnp.array(False)
    return _Path(changes, changes[:, 0], zeros, zeros, zeros, members, nobody, *progress)


def _step(given: _Given, turn: Array, path: _Path) -> _Path:
    """Lower λ to the next change of the support, or to its target, and make that change."""
    problem, transposed, gram, most, _ = given
    (n, m), u = transposed.shape, _spread(path.slots, path.u)
    a = matmul(matmul(u, transposed), problem.A.matrix) if 2 * m < n else matmul(u, gram)  # type: ignore[attr-defined]
    column, joining = largest(_joining_rates(problem, path, a))
    slot, leaving = largest(_rates(-path.u * path.bounds, path.x * path.bounds))
    slope = inner(path.u, path.bounds)
    rest = sqrt(path.squared - slope * path.level**2)
    target = problem.fidelity.ball.threshold(rest, sqrt(slope))
    event, remaining = 1 / jnp.maximum(joining, leaving), jnp.maximum(path.level - target, 0)
    fall = jnp.where(path.done, 0, jnp.minimum(event, remaining))
    joins = joining > leaving
    done = path.done | ~(event < remaining) | (path.steps + 1 >= most)
    done |= joins & jnp.all(path.bounds != 0)
    moved = path._replace(
        x=path.x + fall * path.u,
        c=path.c - fall * a,
        squared=path.squared - slope * fall * (2 * path.level - fall),
        level=path.level - fall,
        steps=path.steps + ~path.done,
        done=done,
    )
    return _pivot(given, turn, moved, joins, column, slot)


def _joining_rates(problem: Problem, path: _Path, a: Array) -> Array:
    """1 over the fall in λ at which each correlation, falling at the rate a, meets its bound."""
    w = problem.penalty.finite_w
    parallel = roundoff(a) ** 0.5 * w  # a copy of a member stays on its bound, and must not join
    rates = _rates(w - a, path.level * w - path.c, parallel)
    if not problem.nonneg:
        rates = jnp.maximum(rates, _rates(w + a, path.level * w + path.c, parallel))
    return jnp.where((path.slots < 0) & (w > 0), rates, 0)


def _rates(speed: Array, room: Array, least: Any = 0) -> Array:
    return jnp.where(speed > least, speed / jnp.maximum(room, np.finfo(room.dtype).tiny), 0)


def _pivot(
    given: _Given, turn: Array, path: _Path, joins: Array, column: Array, slot: Array
) -> _Path:
    """Add the column to the support, or empty the slot. Both change H by a multiple of vvᵀ."""
    places = jnp.arange(path.x.size, dtype=jnp.int32)
    slot = jnp.where(joins, jnp.max(jnp.where(path.bounds == 0, places, 0)), slot)
    here = (places == slot) & ~path.done
    row = column * path.c.size  # a flat index is several times as fast
    entries = given.gram.ravel().at[row + jnp.append(path.members, column)].get(**IN_BOUNDS)
    overlaps = jnp.where(joins, entries[:-1], here)
    pending = matmul(path.factors * matmul(path.changes, overlaps), path.changes)
    v = matmul(overlaps, given.inverse) + pending
    own = jnp.where(joins, entries[-1], 0)
    factor = jnp.where(path.done, 0, 1 / (own - inner(overlaps, v)))
    v = jnp.where(here & joins, -1, v)
    w = jnp.broadcast_to(given.problem.penalty.finite_w, path.c.shape)
    sign = jnp.where(path.c.at[column].get(**IN_BOUNDS) < 0, -1, 1)
    bounds = jnp.where(here & joins, sign * w.at[column].get(**IN_BOUNDS), path.bounds)
    gone = here & ~joins
    now = jnp.arange(BLOCK) == turn
    column = jnp.where(joins, column, path.members.at[slot].get(**IN_BOUNDS))
    changed = (jnp.arange(path.c.size, dtype=jnp.int32) == column) & ~path.done
    return path._replace(
        changes=jnp.where(now[:, None], v, path.changes),
        factors=jnp.where(now, factor, path.factors),
        x=jnp.where(here, 0, path.x),
        u=jnp.where(gone, 0, path.u + factor * inner(v, bounds) * v),
        bounds=jnp.where(gone, 0, bounds),
        members=jnp.where(here, column, path.members),
        slots=jnp.where(changed, jnp.where(joins, slot, -1), path.slots),
    )


def _spread(slots: Array, values: Array) -> Array:
    """The vector like x with these entries. A gather is several times as fast as a scatter."""
    return jnp.where(slots < 0, 0, values.at[jnp.maximum(slots, 0)].get(**IN_BOUNDS))
