"""Ways to run a function over a batch of trials: in chunks, on every core.

On a CPU, NumPy cuts and joins the chunks: it needs no copy in, and compiles nothing for each count.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._programs import Program, is_staged, program
from l1jax._pytree import Pytree, batch_shape, put
from l1jax._transfer import is_cpu
from l1jax.drivers.scheduling.threads import in_threads, may_deadlock, workers

Batch = TypeVar("Batch", bound=Pytree)
Result = TypeVar("Result")


def is_exclusive(function: Program, *arguments: Any, **static: Any) -> bool:
    """Whether calls like this one must run one at a time on a CPU."""
    memo = function.memo(arguments[0], **static)
    key: Any = jax.tree.structure(arguments)
    if key not in memo:
        memo[key] = may_deadlock(function.trace(*arguments, **static).jaxpr)
    return memo[key]


def map_chunks(function: Program, batch: Pytree, size: int, **static: Any) -> Any:
    """Apply `function(chunk, count, **static)` to chunks of `size` trials, and join the results.

    The last chunk is padded with copies of the last trial; `count` says how many are real.
    """
    (trials,) = batch_shape(batch)
    return _map(function, batch, size, np.arange(trials, dtype=np.int32), trials, static)


def revise(function: Program, batch: Pytree, size: int, wanted: Array, old: Result) -> Result:
    """`map_chunks` on the wanted trials alone. The others keep their `old` results."""
    if is_staged():
        (order,) = jnp.nonzero(wanted, size=wanted.size, fill_value=wanted.size)
        return put(
            old, order, _map(function, batch, size, order, jnp.sum(wanted, dtype=np.int32), {})
        )
    chosen = np.flatnonzero(wanted).astype(np.int32)
    if not chosen.size:
        return old

    def merge(whole: Array, part: Array) -> Array:
        if not is_cpu(whole):
            return whole.at[chosen].set(part)
        merged = np.array(whole)
        merged[chosen] = part
        return _placed_like(whole, merged)

    return jax.tree.map(merge, old, _map(function, batch, size, chosen, chosen.size, {}))


def _map(
    function: Program, batch: Pytree, size: int, order: Any, count: Any, static: dict[str, Any]
) -> Any:
    """The results for the trials in `order`, of which the first `count` are real."""
    starts = np.arange(0, order.size, size, dtype=np.int32)
    places = np.minimum(starts[:, None] + np.arange(size), order.size - 1)

    def run(task: tuple[Any, Any]) -> Any:
        return function(_chunk(batch, task[0]), task[1], **static)

    def join(*parts: Array) -> Array:
        if not is_cpu(parts[0]):
            return jnp.concatenate(parts)[: order.size]
        return _placed_like(parts[0], np.concatenate(parts)[: order.size])

    indices, counts = order[places], (count - starts).clip(0, size).astype(np.int32)
    if is_staged():
        stacked = lax.map(run, (indices, counts))
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: order.size], stacked)
    threads = min(workers(), len(counts))
    if threads > 1 and is_exclusive(function, _chunk(batch, indices[0]), counts[0], **static):
        threads = 1
    return jax.tree.map(join, *in_threads(run, zip(indices, counts, strict=True), threads))


def _placed_like(like: Array, values: np.ndarray) -> Array:
    return jax.device_put(values, like.sharding if like.committed else None)


@program
def _gather(value: Array, indices: Array) -> Array:
    return value.at[indices].get(mode="clip")


def _rows(value: Any, indices: Any) -> Array:
    """On a CPU, consecutive trials need no copy."""
    if is_staged() or not is_cpu(value := jnp.asarray(value)):
        return _gather(value, indices)
    consecutive = np.all(np.diff(indices) == 1)
    chosen = slice(indices[0], indices[-1] + 1) if consecutive else indices
    return _placed_like(value, np.asarray(value)[chosen])


def _chunk(batch: Batch, indices: Array) -> Batch:
    leaves, structure = jax.tree.flatten(batch)
    pairs = zip(leaves, batch._leaf_ndims(), strict=True)
    return jax.tree.unflatten(
        structure, [_rows(v, indices) if np.ndim(v) > n else v for v, n in pairs]
    )
