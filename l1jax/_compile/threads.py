"""Runs eager JAX calls on every CPU core."""

import contextlib
import contextvars
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result]:
    """`map` that waits for each result, under the caller's configuration contexts."""
    if threads <= 1:
        yield from (jax.block_until_ready(function(item)) for item in items)
        return
    states = [value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64))]
    settings, context = [(state, state.value) for state in states], contextvars.copy_context()

    def call(item: Item) -> Result:
        with contextlib.ExitStack() as stack:
            for state, value in settings:
                if state.value != value:
                    stack.enter_context(state(value))
            return jax.block_until_ready(context.copy().run(function, item))

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(call, items)
    finally:
        pool.shutdown(cancel_futures=True)
