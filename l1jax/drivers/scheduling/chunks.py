"""Ways to run a function over a batch of trials: in chunks, on every core, one by one."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._programs import is_staged, program
from l1jax._promotion import promoting
from l1jax._pytree import Pytree, batch_axes, batch_shape, take_trial
from l1jax._transfer import cores, on_cpu

Batch = TypeVar("Batch", bound=Pytree)
Item = TypeVar("Item")
Result = TypeVar("Result")


def workers() -> int:
    """How many compiled loops to run at once. XLA gives a loop of small steps one CPU core."""
    return cores() if on_cpu() else 1


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` for eager JAX calls, on every core. Results come in order."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def call(item: Item) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):  # these settings are per thread
            return jax.block_until_ready(promoting(function)(item))

    pool = ThreadPoolExecutor(workers())
    try:
        yield from pool.map(call, items)
    finally:
        pool.shutdown(cancel_futures=True)


def chunk_size_for(batch: Pytree, most: int, most_bytes: int) -> int:
    """A power of two, so that few batch sizes compile anew, which leaves work for every core."""
    (trials,) = batch_shape(batch)
    axes = jax.tree.leaves(batch_axes(batch), is_leaf=lambda axis: axis is None)
    leaves = jax.tree.leaves(batch, is_leaf=lambda value: value is None)
    own = sum(v.size * v.dtype.itemsize for v, axis in zip(leaves, axes, strict=True) if axis == 0)
    limit = max(1, min(most, most_bytes * trials // own))
    return min(1 << (limit.bit_length() - 1), 1 << (-(-trials // workers()) - 1).bit_length())


def map_chunks(
    function: Callable[[Batch, Array], Any], batch: Batch, size: int, threads: bool = True
) -> Any:
    """Apply a jitted `function(chunk, count)` to chunks of `size` trials, and join the results.

    The last chunk is padded with copies of the last trial; `count` says how many are real.
    Turn `threads` off for a function that factors matrices under `vmap`: such calls wait on XLA's
    thread pool from inside it, and deadlock once every thread of the pool is waiting.
    """
    (trials,) = batch_shape(batch)
    return _map(function, batch, size, np.arange(trials, dtype=np.int32), trials, threads)


def revise(
    function: Callable[[Batch, Array], Result], batch: Batch, size: int, wanted: Array, old: Result
) -> Result:
    """`map_chunks` on the wanted trials alone. The others keep their `old` results."""
    if is_staged():
        (order,) = jnp.nonzero(wanted, size=wanted.size, fill_value=wanted.size)
        new = _map(function, batch, size, order, jnp.sum(wanted, dtype=np.int32), True)
        return jax.tree.map(lambda a, b: a.at[order].set(b, mode="drop"), old, new)
    chosen = np.flatnonzero(wanted).astype(np.int32)
    if not chosen.size:
        return old

    def merge(whole: Array, part: Array) -> Array:
        merged = np.array(whole)
        merged[chosen] = part
        return jax.device_put(merged)

    return jax.tree.map(merge, old, _map(function, batch, size, chosen, chosen.size, True))


def _map(
    function: Callable[[Batch, Array], Any],
    batch: Batch,
    size: int,
    order: Any,
    count: Any,
    threads: bool,
) -> Any:
    """The results for the trials in `order`, of which the first `count` are real."""
    starts = np.arange(0, order.size, size, dtype=np.int32)
    places = np.minimum(starts[:, None] + np.arange(size), order.size - 1)

    def run(task: tuple[Any, Any]) -> Any:
        return function(_chunk(batch, task[0]), task[1])

    indices, counts = order[places], (count - starts).clip(0, size).astype(np.int32)
    if is_staged():
        stacked = lax.map(run, (indices, counts))
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: order.size], stacked)
    tasks = zip(indices, counts, strict=True)
    results = in_threads(run, tasks) if threads else (jax.block_until_ready(run(t)) for t in tasks)
    return jax.tree.map(
        lambda *parts: jax.device_put(np.concatenate(parts)[: order.size]), *results
    )


@program
def _own_part(leaves: list[Array], indices: Array) -> list[Array]:
    return [value.at[indices].get(mode="clip") for value in leaves]


def _chunk(batch: Batch, indices: Array) -> Batch:
    """Shared leaves stay out of the compiled slicing, which would copy them."""
    leaves, structure = jax.tree.flatten(batch)
    own = [i for i, ndim in enumerate(batch._leaf_ndims()) if np.ndim(leaves[i]) > ndim]
    for index, part in zip(own, _own_part([leaves[i] for i in own], indices), strict=True):
        leaves[index] = part
    return jax.tree.unflatten(structure, leaves)


def one_by_one(function: Callable[[Batch], Any], chunk: Batch, count: Array) -> Any:
    """Apply `function` to the first `count` trials in turn. The other results are zero."""
    (size,) = batch_shape(chunk)
    function = jax.jit(function)  # traced once for the shapes and the loop
    shapes = jax.eval_shape(lambda: function(take_trial(chunk, 0)))
    empty = jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), shapes)

    def body(index: Array, results: Any) -> Any:
        return put(results, index, function(take_trial(chunk, index)))

    return lax.fori_loop(0, count, body, empty)


def put(tree: Any, index: Array, part: Any) -> Any:
    """Write `part` into every leaf of `tree` at `index` of the leading axis."""
    return jax.tree.map(lambda whole, piece: whole.at[index].set(piece, mode="drop"), tree, part)
