"""Runs branches, loops and chunks of trials between programs: on the host, or as `lax`.

In an eager call the host takes each decision, so a program that is not reached is not compiled.
In a trace the same decisions become part of the caller's program. No driver asks which it is.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _pytree
from l1jax._compile import device
from l1jax._compile.programs import Program, is_tracing, memo, program, watcher
from l1jax._compile.threads import in_threads
from l1jax._compile.transfer import placed_like
from l1jax._linalg.arithmetic import run_if

Carry = TypeVar("Carry")

# A long loop returns to the host this often, to show progress and to heed Ctrl-C. Each piece
# allocates its workspace anew.
PIECE_SECONDS = 0.5
# A piece has at most this many times the steps of the one before, whose time may mislead.
PIECE_GROWTH = 16
ENDLESS = np.int32(2**30)


class Chunks(NamedTuple):
    """Chunks have `size` slots. On the host, `length` are filled, and `threads` run at once."""

    size: int
    length: int
    threads: int


def compiles_on_demand() -> bool:
    """Whether a program is compiled only when it is reached."""
    return not is_tracing()


def arrays() -> Any:
    """The module for arithmetic on decisions and indices. NumPy dispatches nothing."""
    return jnp if is_tracing() else np


def known(value: Any) -> Any:
    """An array to base a decision on."""
    return value if is_tracing() else np.asarray(value)


def bound(count: Any, most: int) -> int:
    """A number for which to make room: `count` itself if the host knows it."""
    return most if is_tracing() else int(count)


def cond(condition: Any, then: Callable[[], Carry], otherwise: Callable[[], Carry]) -> Carry:
    """`lax.cond`, for a condition that no `vmap` maps."""
    if is_tracing():
        return lax.cond(condition, then, otherwise)
    return then() if condition else otherwise()


def when(condition: Any, function: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `function` if `condition` holds, which `vmap` may map."""
    if is_tracing():
        return run_if(condition, function, carry)
    return function(carry) if condition else carry


def while_loop(
    going: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop`."""
    if is_tracing():
        return lax.while_loop(going, body, carry)
    while going(carry):
        carry = body(carry)
    return carry


def repeat(body: Callable[[Carry], tuple[Carry, Any]], carry: Carry, count: int) -> Any:
    """The last output of a `lax.scan` of this length."""
    if is_tracing():
        outputs = lax.scan(lambda carry, _: body(carry), carry, length=count)[1]
        return jax.tree.map(lambda rows: rows[-1], outputs)
    for _ in range(count):
        carry, output = body(carry)
    return output


def in_pieces(piece: Program, constants: Any, carry: Carry) -> Carry:
    """Run a compiled loop to its end. The result does not depend on where it is cut.

    `piece(constants, carry, allowance)` makes at most `allowance` trips. It returns the carry, and
    an array of whether to go on, the steps so far and the error.
    """
    if is_tracing():
        return piece(constants, carry, ENDLESS)[0]
    learnt, going = memo(constants, piece), True
    while going:
        allowance, start = learnt.get("allowance", 1), time.perf_counter()
        carry, news = piece(constants, carry, np.int32(allowance))
        going, steps, error = np.asarray(news)
        pace = PIECE_SECONDS / (time.perf_counter() - start)
        if going or pace < 1:  # a piece that ended early says nothing of a full one
            learnt["allowance"] = int(np.clip(allowance * min(pace, PIECE_GROWTH), 1, 2**20))
        watcher().advanced(steps, error)
    return carry


def take(batch: Any, indices: Any) -> Any:
    """The trials of a `Pytree` at these indices. An index past the end gets the last trial."""
    leaves = [_rows(v, indices) if np.ndim(v) > n else v for v, n in batch._ranked_leaves()]
    return jax.tree.unflatten(jax.tree.structure(batch), leaves)


def put(whole: Carry, indices: Any, part: Carry) -> Carry:
    """`whole` with the rows of `part` at these indices, unless they are past the end.

    On a CPU's host the result is NumPy's, and is changed in place from then on.
    """

    def merge(old: Array, new: Array) -> np.ndarray:
        merged, inside = old if isinstance(old, np.ndarray) else np.array(old), indices < len(old)
        merged[indices[inside]] = np.asarray(new)[inside]
        return merged

    if _in_numpy(jax.tree.leaves(part)[0]):
        return jax.tree.map(merge, whole, part)
    return _scatter(whole, indices, part)


def placed(like: Any, tree: Carry) -> Carry:
    """The tree in JAX's arrays, on the device of `like`."""
    return tree if is_tracing() else placed_like(like, tree)


def map_chunks(
    function: Callable[[Any, Any], Carry], batch: Any, chunks: Chunks, wanted: Any, old: Any = None
) -> Carry:
    """Apply `function(chunk, count)` to the wanted trials, packed together, or else to all.

    Only the first `count` slots of a chunk matter. Other trials keep their `old` results, or zero.
    """
    (trials,), size, xp = _pytree.batch_shape(batch), chunks.size, arrays()
    wanted = xp.ones(trials, bool) if wanted is None else known(wanted)
    count = xp.sum(wanted, dtype=np.int32)
    order = xp.pad(xp.argsort(~wanted, stable=True).astype(np.int32), (0, size), mode="edge")

    def run(start: Any, length: int) -> tuple[Any, Any]:
        slots, filled = np.arange(size, dtype=np.int32), xp.minimum(count - start, length)
        indices = order[start + slots]
        found = function(take(batch, indices), xp.asarray(filled, np.int32))
        return xp.where(slots < filled, indices, ENDLESS), found

    def zeros(found: Any) -> Any:
        return jax.tree.map(lambda a: xp.zeros((trials, *a.shape[1:]), a.dtype), found)

    if is_tracing():
        old = zeros(jax.eval_shape(lambda: run(0, size)[1])) if old is None else old
        trips = -(-count // size)
        return lax.fori_loop(0, trips, lambda k, found: put(found, *run(k * size, size)), old)
    starts = range(0, count, chunks.length)
    threads = min(chunks.threads, len(starts))
    indices, parts = zip(*in_threads(lambda k: run(k, chunks.length), starts, threads), strict=True)
    found = parts[0] if len(parts) == 1 else jax.tree.map(_joined, *parts)
    if not count == trials == len(parts) * size:
        found = put(zeros(found) if old is None else old, np.concatenate(indices), found)
    return placed(batch, found)


def _in_numpy(array: Any) -> bool:
    """Whether NumPy can cut and join it, which needs no copy in and compiles nothing."""
    return not is_tracing() and (isinstance(array, np.ndarray) or device.describe(array).host)


def _rows(array: Any, indices: Any) -> Array:
    if not _in_numpy(array):
        return _gather(array, indices)
    indices = np.minimum(indices, len(array) - 1)
    consecutive = indices.ndim and np.all(np.diff(indices) == 1)  # those need no copy
    chosen = slice(indices[0], indices[-1] + 1) if consecutive else indices
    return placed_like(array, np.asarray(array)[chosen])


def _joined(*parts: Array) -> Array:
    xp: Any = np if _in_numpy(parts[0]) else jnp
    return xp.concatenate(parts)


@program
def _gather(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="clip")


_scatter = program(_pytree.put)
