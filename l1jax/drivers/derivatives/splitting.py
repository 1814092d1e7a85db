"""The exact solution and its tangents for a large analysis problem, by the solver's own steps.

The steps go on until they hardly move. Then the Jacobians of their proximity operators are frozen,
and the same steps converge to a tangent as fast as they did to the solution.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, inner, norm, sqrt
from l1jax.problems.stacked import Stacked
from l1jax.solvers.halpern import BLOCK, Cycle
from l1jax.solvers.semismooth.point import Point, Units, off_symmetries, off_zero, split_penalty
from l1jax.solvers.splitting import steps
from l1jax.solvers.splitting.layout import layout_of
from l1jax.solvers.splitting.solver import Splitting, Work
from l1jax.solvers.splitting.steps import Maps, Sizes, Vectors

# The active set is verified once a step moves each dual vector by no more than this share. On
# photographs that leaves about 0.5% of error in a gradient. While each block of steps cuts the move
# to that share, they go on to this.
SETTLED, GAINING, FINEST = 2e-5, 0.8, 1e-6
# A dual vector counts as at least this share of them all.
FAINTEST = 1e-2
# A tangent's error is taken to be how far it would go, at its last speed, in this share of the
# steps so far. It is verified at that error.
HORIZON, VERIFIED = 0.25, 2e-3
# Relaxed steps adapt their sizes after every block, which can resonate with a slow oscillation of
# the iterates. After this many steps, Halpern's iteration takes over, which damps it.
RELAXED_STEPS = 400
MOST_STEPS = 20_000


class FirstOrder(NamedTuple):
    """What the tangents need. Its methods are `Newton`'s."""

    point: Point
    units: Units
    sizes: Sizes

    @classmethod
    def like(cls, problem: Stacked) -> "FirstOrder":
        units = Units.like(problem)
        sizes = Sizes(units.b, units.b.update(shape=(len(problem.terms),)))  # type: ignore[attr-defined]
        return cls(Point.like(problem), units, sizes)

    @classmethod
    def refine(
        cls, problem: Stacked, x: Array, y: Array, tol: Array, wanted: Array
    ) -> tuple["FirstOrder", Array, Array, Array]:
        start = Splitting().init(problem, x, y)
        metric, goal = start.fixed["metric"], jnp.minimum(SETTLED, 20 * tol)

        def block(carry: tuple[Work, Array, Array, Array]) -> tuple[Work, Array, Array, Array]:
            work, count, before, _ = carry
            new = _advance(problem, metric, work, count)
            return new, count + BLOCK, _move(problem, metric, work.sizes, new.cycle), before

        def going(carry: tuple[Work, Array, Array, Array]) -> Array:
            _, count, move, before = carry
            gaining = (move > FINEST) & (move < GAINING * before)
            return wanted & (count < MOST_STEPS) & ((move > goal) | gaining)

        unknown = jnp.full_like(problem.scale, jnp.inf)
        work, _, move, _ = lax.while_loop(
            going, block, (start.work, jnp.int32(0), unknown, unknown)
        )
        point = _pairs(problem, metric, work)
        units = Units.of(problem, point.x, point.y, goal.astype(move.dtype))
        method = cls(off_symmetries(problem, point, units), units, work.sizes)
        return method, point.x, point.y, move <= SETTLED

    def tangent(self, problem: Stacked, f: Array, h: Array, accuracy: Array) -> tuple[Point, Array]:
        precise, own = h.dtype, self
        if not problem.fidelity.is_custom:  # a tangent needs few digits
            problem = problem._in_precision(accuracy.dtype)
            own, f, h = _inputs.cast((self, f, h), accuracy.dtype)
        metric = steps.metric_of(problem, False)[0]

        def block(carry: tuple[Work, Array, Array]) -> tuple[Work, Array, Array]:
            work, count, _ = carry
            maps = own._linear(problem, metric, work.sizes, f, h)
            new = _advance(problem, metric, work, count, maps)
            old, now = work.cycle.output, new.cycle.output
            moved = _size(metric, work.sizes, now.x - old.x, now.y - old.y)
            blocks = 1 + HORIZON * count / BLOCK
            error = blocks.astype(moved.dtype) * divide(
                moved, _size(metric, work.sizes, now.x, now.y)
            )
            return new, count + BLOCK, jnp.where(count > BLOCK, error, jnp.inf)

        def going(carry: tuple[Work, Array, Array]) -> Array:
            return (carry[2] > goal) & (carry[1] < MOST_STEPS)

        zero, goal = jnp.zeros_like(f), jnp.minimum(VERIFIED, 100 * accuracy)
        origin = Vectors(zero, *problem.split(jnp.zeros_like(h)), zero if problem._ends else None)
        first = Work(Cycle.at(origin, h.real.dtype, relaxes=True), own.sizes)
        work, _, error = lax.while_loop(
            going, block, (first, jnp.int32(0), jnp.full_like(problem.scale, jnp.inf))
        )
        dx, dy, dz, mu = work.cycle.output
        tangent = Point(dx, zero if mu is None else -mu, h - problem.A @ dx, problem.join(dy, dz))
        return _inputs.cast(tangent, precise), error <= VERIFIED

    def _linear(self, problem: Stacked, metric: Any, sizes: Sizes, f: Array, h: Array) -> Maps:
        """The maps of the steps, linearised at the solution, with the sources f and h."""
        maps, layout, point = Maps.of(problem, sizes), layout_of(problem), self.point
        (y, z), (r, image), (b, shift) = map(problem.split, (point.y, point.r, h))

        def times_sizes(v: Array) -> list[Any]:  # of a residual's block, as `split` scales it
            parts = zip(layout.spread(v / problem.scale**2), sizes.z, strict=True)
            return [jax.tree.map(size.__mul__, part) for part, size in parts]

        def linear(function: Any, at: Any) -> Any:
            return jax.linearize(function, jax.tree.map(off_zero, at))[1]

        on_z = linear(maps.z, jax.tree.map(jnp.add, layout.spread(z), times_sizes(image)))
        on_x, offset = None, times_sizes(shift)
        if problem._ends:
            on_x = linear(maps.x, point.x + point.g / steps.bound_size(problem, metric, sizes))
        on_y = linear(maps.y, y + sizes.y * r)
        return Maps(b, on_y, lambda z: on_z(jax.tree.map(jnp.add, z, offset)), on_x, f)  # type: ignore[arg-type]


def _advance(problem: Stacked, metric: Any, work: Work, count: Array, maps: Any = None) -> Work:
    work = work._replace(cycle=work.cycle._replace(relaxes=count < RELAXED_STEPS))
    return Splitting().advance(problem, metric, work, BLOCK, count + BLOCK, maps)


def _size(metric: Any, sizes: Sizes, x: Array, y: Array) -> Array:
    return sqrt((sizes.y * metric.A_norm) ** 2 * inner(x, x) + inner(y, y))


def _move(problem: Stacked, metric: Any, sizes: Sizes, cycle: Cycle) -> Array:
    """The largest move of the last step in a dual vector and its image of x, over that vector."""
    dy, dA, dz, dD = Splitting().distance(problem, metric, sizes, cycle.output, cycle.point)[1]
    moves = jnp.hypot(jnp.append(dy, dz), jnp.append(sizes.y * dA, sizes.z * dD))
    _, y, z, _ = cycle.output
    norms = jnp.append(metric.A_norm, metric.D_norms)
    pulls = norms * jnp.stack([norm(y), *map(norm, layout_of(problem).split(z))])
    return jnp.max(divide(norms * moves, jnp.maximum(pulls, FAINTEST * jnp.max(pulls)), moves))


def _pairs(problem: Stacked, metric: Any, work: Work) -> Point:
    """The vectors as exact pairs, by one more application of each proximity operator."""
    (x, y, z, mu), sizes, given = work.cycle.output, work.sizes, problem.original
    maps, layout = Maps.of(problem, sizes), layout_of(problem)
    steps_z = jnp.concatenate(
        [jnp.full(D.shape[0], sizes.z[k]) for k, (D, _) in enumerate(problem.terms)]
    )
    s, t = y + sizes.y * (given.b - given.A @ x), z + steps_z * (problem.D @ x)
    y, z = maps.y(s), layout.gather(maps.z(layout.spread(t)))
    r = jnp.append((s - y) / sizes.y, problem.scale * (t - z) / steps_z)
    g = jnp.zeros_like(x)
    if mu is not None:
        tau = 1 / steps.bound_size(problem, metric, sizes)
        x, g = split_penalty(problem, x - tau * mu, tau)
    return Point(x, g, r, problem.join(y, z))
