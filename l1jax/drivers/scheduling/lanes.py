"""Solves a chunk of trials side by side, so that products with a shared matrix become matmuls.

A plain `vmap` runs every trial until the slowest ends. Here a fixed number of lanes is refilled
with unfinished trials after each block of steps.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._pytree import batch_axes, batch_shape, put, take_trial, varying_axes
from l1jax.drivers.looping import loop
from l1jax.drivers.request import Request
from l1jax.drivers.solution import Solution
from l1jax.solvers.status import RUNNING

# A trial alone runs about this many times faster than a full set of lanes on a CPU.
LANES_PER_STRAGGLER = 8


def solve_in_lanes(chunk: Request, count: Array, *, lanes: int, hand_over: bool) -> Solution:
    """Solve the first `count` trials. With `hand_over`, for a CPU, the last few finish alone."""
    (size,) = batch_shape(chunk)
    axes = batch_axes(chunk)
    # A factorisation of a shared matrix must not be copied for each trial.
    constant_axes = varying_axes(lambda request: loop.begin(request)[1], axes, chunk)
    runs, constants = jax.vmap(loop.begin, (axes,), (0, constant_axes))(chunk)
    fewest = lanes // LANES_PER_STRAGGLER if hand_over else 0

    def parts(runs: loop.Run, index: Array) -> tuple[Request, Any, loop.Run]:
        own = jax.tree.map(
            lambda a, axis: a if axis is None else a[index], constants, constant_axes
        )
        return take_trial(chunk, index), own, jax.tree.map(lambda a: a[index], runs)

    def running(runs: loop.Run) -> Array:
        return (runs.ledger.status == RUNNING) & (jnp.arange(size) < count)

    def block(runs: loop.Run) -> loop.Run:
        # The least advanced trials go first, which keeps the lanes in step with each other.
        progress = jnp.where(running(runs), runs.ledger.checks, jnp.iinfo(jnp.int32).max)
        index = jnp.argsort(progress)[:lanes]
        live = running(runs)[index]
        advance = jax.vmap(loop.advance, (axes, constant_axes, 0))
        advanced = advance(*parts(runs, jnp.where(live, index, index[0])))
        # Spare lanes repeat a trial, and write nowhere: a GPU could mix two writes to one place.
        return put(runs, jnp.where(live, index, size), advanced)

    def finish_one(runs: loop.Run) -> loop.Run:
        index = jnp.argmax(running(runs))
        return put(runs, index, loop.finish(*parts(runs, index)))

    runs = lax.while_loop(lambda runs: jnp.sum(running(runs)) > fewest, block, runs)
    if hand_over:
        runs = lax.while_loop(lambda runs: jnp.any(running(runs)), finish_one, runs)
    return loop.conclude(runs)
