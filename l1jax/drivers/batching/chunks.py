"""Runs a program over the trials of a batch: in chunks, on every core.

On the host, NumPy cuts and joins the chunks: it needs no copy in, and compiles nothing for each
count.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile import device
from l1jax._compile.programs import is_staged, program
from l1jax._compile.transfer import placed_like
from l1jax._pytree import Pytree, batch_shape, put
from l1jax.drivers.batching.plan import Chunks
from l1jax.drivers.batching.threads import in_threads

Batch = TypeVar("Batch", bound=Pytree)
Result = TypeVar("Result")


def map_chunks(
    function: Callable[..., Any], batch: Pytree, chunks: Chunks, count: Any = None, **static: Any
) -> Any:
    """Apply `function(chunk, count, **static)` to every trial, or to the first `count`.

    Only the first `count` places of a chunk matter. Other trials' results are zero.
    """
    (trials,) = batch_shape(batch)
    count = trials if count is None else count
    if is_staged():
        first = _chunk(batch, np.zeros(chunks.size, np.int32))
        shapes = jax.eval_shape(lambda: function(first, np.int32(0), **static))
        zeros = jax.tree.map(lambda s: jnp.zeros((trials, *s.shape[1:]), s.dtype), shapes)
        return revise(function, batch, chunks, jnp.arange(trials) < count, zeros, **static)
    found = _eagerly(function, batch, chunks, np.arange(trials, dtype=np.int32), count, static)
    return jax.tree.map(lambda *parts: _joined(parts, trials - count), *found)


def revise(
    function: Callable[..., Any],
    batch: Pytree,
    chunks: Chunks,
    wanted: Any,
    old: Result,
    **static: Any,
) -> Result:
    """`map_chunks` on the wanted trials alone, packed together. The rest keep `old` results."""
    if is_staged():
        size, count = chunks.size, jnp.sum(wanted, dtype=np.int32)
        (order,) = jnp.nonzero(wanted, size=wanted.size + size, fill_value=wanted.size)

        def run(number: Array, found: Result) -> Result:
            indices = lax.dynamic_slice_in_dim(order, number * size, size)
            filled = jnp.minimum(count - number * size, size)
            return put(found, indices, function(_chunk(batch, indices), filled, **static))

        return lax.fori_loop(np.int32(0), -(-count // size), run, old)
    chosen = np.flatnonzero(wanted).astype(np.int32)

    def merge(whole: Array, *parts: Array) -> Array:
        if not device.describe(whole).host:
            return whole.at[chosen].set(jnp.concatenate(parts))
        merged = np.array(whole)
        merged[chosen] = np.concatenate(parts)
        return placed_like(whole, merged)

    found = _eagerly(function, batch, chunks, chosen, chosen.size, static)
    return jax.tree.map(merge, old, *found) if found else old


def _eagerly(
    function: Callable[..., Any],
    batch: Pytree,
    chunks: Chunks,
    order: np.ndarray,
    count: int,
    static: dict[str, Any],
) -> list[Any]:
    """The results for the first `count` trials of `order`, chunk by chunk."""

    def run(start: int) -> Any:
        indices = order[np.minimum(start + np.arange(chunks.size), order.size - 1)]
        filled = np.int32(min(chunks.length, count - start))
        found = function(_chunk(batch, indices), filled, **static)
        return found if filled == chunks.size else jax.tree.map(lambda a: _first(a, filled), found)

    starts = range(0, int(count), chunks.length)
    return list(in_threads(run, starts, min(chunks.threads, len(starts))))


def _first(rows: Array, count: Any) -> Array:
    if not device.describe(rows).host:
        return rows[:count]
    return placed_like(rows, np.asarray(rows)[:count])


def _joined(parts: tuple[Array, ...], spare: int) -> Array:
    if len(parts) == 1 and not spare:
        return parts[0]
    xp: Any = np if device.describe(parts[0]).host else jnp
    zeros = np.zeros((spare, *parts[0].shape[1:]), parts[0].dtype)
    return placed_like(parts[0], xp.concatenate([*parts, zeros]))


@program
def _gather(value: Array, indices: Array) -> Array:
    return value.at[indices].get(mode="clip")


def _rows(value: Any, indices: Any) -> Array:
    """On the host, consecutive trials need no copy."""
    if is_staged() or not device.describe(value := jnp.asarray(value)).host:
        return _gather(value, indices)
    consecutive = np.all(np.diff(indices) == 1)
    chosen = slice(indices[0], indices[-1] + 1) if consecutive else indices
    return placed_like(value, np.asarray(value)[chosen])


def _chunk(batch: Batch, indices: Any) -> Batch:
    leaves, structure = jax.tree.flatten(batch)
    pairs = zip(leaves, batch._leaf_ndims(), strict=True)
    return jax.tree.unflatten(
        structure, [_rows(v, indices) if np.ndim(v) > n else v for v, n in pairs]
    )
