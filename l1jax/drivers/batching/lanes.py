"""The driver of one solver on a chunk of trials: side by side, or one after another.

Side by side, products with a shared matrix become matmuls. A plain `vmap` would run every trial
until the slowest ends, so a fixed number of lanes is refilled after each block of steps.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._pytree import batch_axes, batch_shape, one_by_one, put, take_trial, varying_axes
from l1jax.drivers import loop
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution


def run_chunk(chunk: Request, count: Array, lanes: int) -> Solution:
    """The solver's run on the first `count` trials. With no `lanes`, one after another."""
    if not lanes and batch_shape(chunk.problem.A):
        return one_by_one(loop.run, chunk, count)
    # What the trials share, such as a factorisation of A, is computed and held once.
    axes = batch_axes(chunk)
    constant_axes = varying_axes(lambda request: loop.begin(request)[0], axes, chunk)
    if lanes:
        constants, runs = jax.vmap(loop.begin, (axes,), (constant_axes, 0))(chunk)
        if chunk.solver.check_every is None:
            return jax.vmap(loop.complete, (axes, constant_axes, 0))(chunk, constants, runs)
        return _side_by_side(chunk, count, constants, constant_axes, runs, lanes)
    shared = loop.begin(take_trial(chunk, 0))[0]

    def begin(request: Request) -> tuple[loop.Constants, loop.Run]:
        own, start = loop.begin(request)
        parts = shared, own, constant_axes
        return jax.tree.map(lambda a, b, axis: a if axis is None else b, *parts), start

    return one_by_one(lambda one: loop.complete(one, *begin(one)), chunk, count)


def _side_by_side(
    chunk: Request,
    count: Array,
    constants: loop.Constants,
    constant_axes: Any,
    runs: loop.Run,
    lanes: int,
) -> Solution:
    (size,) = batch_shape(chunk)
    advance = jax.vmap(loop.advance, (batch_axes(chunk), constant_axes, 0))

    def parts(runs: loop.Run, index: Array) -> tuple[Request, loop.Constants, loop.Run]:
        own = jax.tree.map(
            lambda a, axis: a if axis is None else a[index], constants, constant_axes
        )
        return take_trial(chunk, index), own, jax.tree.map(lambda a: a[index], runs)

    def running(runs: loop.Run) -> Array:
        return runs.going & (jnp.arange(size) < count)

    def block(runs: loop.Run) -> loop.Run:
        # The least advanced trials go first, which keeps the lanes in step with each other.
        progress = jnp.where(running(runs), runs.stopping.checks, jnp.iinfo(jnp.int32).max)
        index = jnp.argsort(progress)[:lanes]
        live = running(runs)[index]
        advanced = advance(*parts(runs, jnp.where(live, index, index[0])))
        # Spare lanes repeat a trial, and write nowhere: a GPU could mix two writes to one place.
        return put(runs, jnp.where(live, index, size), advanced)

    return lax.while_loop(lambda runs: jnp.any(running(runs)), block, runs).solution
