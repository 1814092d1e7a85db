"""Control flow between programs, written once for eager and traced calls.

In an eager call the host takes each decision, so a program that is not reached is not compiled.
Under `jit` or `vmap` the same decisions become `lax` loops.
"""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import Array, lax

from l1jax._compile.programs import Program, is_staged, observer
from l1jax._linalg.arithmetic import run_if

Carry = TypeVar("Carry")

# A long loop returns to the host this often, to show progress and to heed Ctrl-C. Each piece
# allocates its workspace anew.
PIECE_SECONDS = 0.5
# A piece has at most this many times the steps of the one before, whose time may mislead.
PIECE_GROWTH = 16
ENDLESS = np.int32(2**30)


def to_host(value: Any) -> Any:
    """A scalar to base a decision on. On the host, arithmetic with it dispatches nothing."""
    return value if is_staged() else np.asarray(value)


def when(condition: Any, function: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `function` if `condition` holds."""
    if is_staged():
        return run_if(condition, function, carry)
    return function(carry) if condition else carry


def in_pieces(piece: Program, constants: Any, carry: Carry) -> Carry:
    """Run a loop to its end. The result does not depend on where it is cut.

    `piece(constants, carry, allowance)` takes about `allowance` steps at most. It returns the
    carry, and its `progress`.
    """
    if is_staged():
        return piece(constants, carry, ENDLESS)[0]
    memo, going = piece.memo(constants), True
    while going:
        allowance, start = memo.get("allowance", 1), time.perf_counter()
        carry, news = piece(constants, carry, np.int32(allowance))
        going, steps, error = np.asarray(news)
        pace = PIECE_SECONDS / (time.perf_counter() - start)
        if going or pace < 1:  # a piece that ended early says nothing of a full one
            memo["allowance"] = int(np.clip(allowance * min(pace, PIECE_GROWTH), 1, 2**20))
        report_progress(steps, error)
    return carry


def progress(going: Array, steps: Array, error: Array) -> Array:
    """Whether a piece should be followed by another, its steps and its error, as one array."""
    return lax.concatenate([v.astype(np.float32)[None] for v in (going, steps, error)], 0)


def report_progress(steps: Any, error: Any) -> None:
    """Pass an eager loop's progress on to whoever is watching."""
    if (watcher := observer.get()) is not None and not is_staged():
        watcher.advanced(steps, error)


def report_stage(stage: str) -> None:
    """Name the stage that an eager call has reached."""
    if (watcher := observer.get()) is not None and not is_staged():
        watcher.entered(stage)
