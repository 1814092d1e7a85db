"""Where training gets its batches: a function that draws them, or a data set."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._repeatable import REPEATS, require_repeatable

Batch = tuple[Any, Any]

BATCH_SIZE = 64
# The default validation set: this many batches, or fewer if x would have more entries than that.
VALIDATION_BATCHES, VALIDATION_ENTRIES = 16, 2**22
# Of a data set it takes at most this share.
HELD_OUT = 0.1


class Batches(NamedTuple):
    """`draw(step)` gives that step's batch, whichever steps came before."""

    draw: Callable[[int], Batch]
    validation: Batch


def read_batches(
    source: Any, validation: Any, shape: tuple[int, int], key: Array, steps: int, size: int | None
) -> Batches:
    """`train`'s `sample`, `validation` and `batch_size`."""
    held = None if validation is None else _read(validation, shape, "validation")
    if not callable(source):
        return _from_data(_read(source, shape, "sample, if it is not a function,"), held, key, size)
    if size is not None:
        raise ValueError("batch_size is for a data set. A function decides its own: drop it.")
    if isinstance(source, jax.stages.Wrapped):
        remedy = "Draw them with jax.random from its key, or do not jit it."
        require_repeatable(source, lambda f: f(key), "sample", remedy, REPEATS)
    training_key, validation_key = jax.random.split(key)
    keys = jax.random.split(training_key, steps)
    if held is None:
        batches: list[Batch] = []
        for one in jax.random.split(validation_key, VALIDATION_BATCHES):
            batches.append(_read(source(one), shape, "sample(key)"))
            if (len(batches) + 1) * batches[0][1].size > VALIDATION_ENTRIES:
                break
        b, x = map(np.concatenate, zip(*batches, strict=True))
        held = b, x
    return Batches(lambda step: _read(source(keys[step]), shape, "sample(key)"), held)


def _from_data(data: Batch, held: Batch | None, key: Array, size: int | None) -> Batches:
    """Each pass takes the rows in a new order. They stay on the host."""
    (b, x), seed = data, np.asarray(jax.random.bits(key, (4,), np.uint32)).tolist()
    size = BATCH_SIZE if size is None else _inputs.count(size, "batch_size")
    rows = np.random.default_rng(seed).permutation(len(b))
    if held is None:
        if len(b) < 2:
            raise ValueError("sample has one row, so none can be held out. Give validation.")
        most = min(VALIDATION_BATCHES * size, VALIDATION_ENTRIES // x.shape[1])
        kept, rows = np.split(rows, [max(1, min(most, int(HELD_OUT * len(b))))])
        held = b[kept], x[kept]
    size = min(size, len(rows))

    @functools.lru_cache(maxsize=1)
    def order(number: int) -> np.ndarray:
        return np.random.default_rng([*seed, 1 + number]).permutation(rows)

    def draw(step: int) -> Batch:
        number, place = divmod(step, len(rows) // size)
        chosen = order(number)[place * size : (place + 1) * size]
        return b[chosen], x[chosen]

    return Batches(draw, held)


def _read(batch: Any, shape: tuple[int, int], name: str) -> Batch:
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise TypeError(f"{name} must be a pair (b, x), not {type(batch).__name__}.")

    def one(value: Any, label: str) -> Any:
        array = _inputs.read(value, label)
        array = array.astype(_inputs.floating_dtype(array), copy=False)
        _inputs.require_finite(array, label)
        return array

    (m, n), where = shape, name.split(",")[0]
    b, x = one(batch[0], f"b in {where}"), one(batch[1], f"x in {where}")
    if b.ndim not in (1, 2) or (b.shape[-1], x.shape) != (m, (*b.shape[:-1], n)) or not b.size:
        raise ValueError(
            f"{name} must be (b, x) with shapes (batch, {m}) and (batch, {n}), but has shapes "
            f"{b.shape} and {x.shape}. Check their order, and that samples are rows."
        )
    return (b, x) if b.ndim == 2 else (b[None], x[None])
