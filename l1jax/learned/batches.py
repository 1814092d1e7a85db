"""Where training gets its batches: a function that draws them, or a data set."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._pytree import take_trial
from l1jax._repeatable import REPEATS, require_repeatable
from l1jax.learned.inputs import read_operators, require_one_each
from l1jax.learned.network import Network
from l1jax.operators import Operator

BATCH_SIZE = 64
# The default validation set: this many batches, or fewer if x would have more entries than that.
VALIDATION_BATCHES, VALIDATION_ENTRIES = 16, 2**22
# Of a data set it takes at most this share.
HELD_OUT = 0.1


class Batch(NamedTuple):
    """Examples as rows. x keeps the shape of an image, if it came as one."""

    b: Any
    x: Any
    A: Operator | None = None  # one for all rows, or a stack; by default the network's own

    def at(self, rows: np.ndarray) -> "Batch":
        """Some of the examples."""
        return Batch(self.b[rows], self.x[rows], self.A and take_trial(self.A, rows))


class Batches(NamedTuple):
    """`draw(step)` gives that step's batch, whichever steps came before."""

    draw: Callable[[int], Batch]
    validation: list[Batch]


def read_batches(
    source: Any, validation: Any, net: Network, key: Array, steps: int, size: int | None
) -> Batches:
    """`train`'s `sample`, `validation` and `batch_size`."""
    held = None if validation is None else [_read(validation, net, "validation")]
    if not callable(source):
        return _from_data(_read(source, net, "sample, if it is not a function,"), held, key, size)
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
            batches.append(_read(source(one), net, "sample(key)"))
            if (len(batches) + 1) * batches[0].x.size > VALIDATION_ENTRIES:
                break
        held = _joined(batches)
    return Batches(lambda step: _read(source(keys[step]), net, "sample(key)"), held)


def _joined(batches: list[Batch]) -> list[Batch]:
    """As one, unless they have operators of their own or differ in shape."""
    b, x, operators = zip(*batches, strict=True)
    if any(operators) or len({rows.shape[1:] for rows in x}) > 1:
        return batches
    return [Batch(np.concatenate(b), np.concatenate(x))]


def _from_data(data: Batch, held: list[Batch] | None, key: Array, size: int | None) -> Batches:
    """Each pass takes the rows in a new order. They stay on the host."""
    (b, x, _), seed = data, np.asarray(jax.random.bits(key, (4,), np.uint32)).tolist()
    size = BATCH_SIZE if size is None else _inputs.count(size, "batch_size")
    rows = np.random.default_rng(seed).permutation(len(b))
    if held is None:
        if len(b) < 2:
            raise ValueError("sample has one row, so none can be held out. Give validation.")
        most = min(VALIDATION_BATCHES * size, VALIDATION_ENTRIES // x[0].size)
        kept, rows = np.split(rows, [max(1, min(most, int(HELD_OUT * len(b))))])
        held = [data.at(kept)]
    size = min(size, len(rows))

    @functools.lru_cache(maxsize=1)
    def order(number: int) -> np.ndarray:
        return np.random.default_rng([*seed, 1 + number]).permutation(rows)

    def draw(step: int) -> Batch:
        number, place = divmod(step, len(rows) // size)
        return data.at(order(number)[place * size : (place + 1) * size])

    return Batches(draw, held)


def _read(batch: Any, net: Network, name: str) -> Batch:
    if not isinstance(batch, tuple | list) or len(batch) not in (2, 3):
        raise TypeError(
            f"{name} must be a pair (b, x), or (b, x, operators), not {type(batch).__name__}."
        )

    def one(value: Any, label: str) -> Any:
        array = _inputs.read(value, label)
        array = array.astype(_inputs.floating_dtype(array), copy=False)
        _inputs.require_finite(array, label)
        return array

    A = read_operators(batch[2]) if len(batch) == 3 and batch[2] is not None else None
    (m, n), images, where = net._shape_with(A), net._images(A), name.split(",")[0]
    given, x = one(batch[0], f"b in {where}"), one(batch[1], f"x in {where}")
    if A is not None:
        require_one_each(A, given, images)
    b, flat = images.flat_b(given, f"b in {where}", m), images.flat_x(x, f"x in {where}", n)
    if b.ndim not in (1, 2) or (b.shape[-1], flat.shape) != (m, (*b.shape[:-1], n)) or not b.size:
        raise ValueError(
            f"{name} must be (b, x) with shapes (batch, {m}) and (batch, {n}), or images of A's "
            f"shapes, but has shapes {given.shape} and {x.shape}. Check their order, and that "
            "samples are rows."
        )
    return Batch(b, x, A) if b.ndim == 2 else Batch(b[None], x[None], A)
