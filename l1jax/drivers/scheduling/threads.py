"""Runs eager JAX calls on every CPU core, where that is safe."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.extend.core

from l1jax import _transfer

Item = TypeVar("Item")
Result = TypeVar("Result")

# The primitives that become LAPACK calls.
FACTORISATIONS = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


def workers() -> int:
    """How many compiled loops to run at once. XLA gives a loop of small steps one CPU core."""
    return _transfer.cores() if _transfer.on_cpu() else 1


def may_deadlock(jaxpr: Any) -> bool:
    """Whether a traced function factors a stack of matrices.

    On a CPU, such a call waits on XLA's thread pool from inside it (jaxlib 0.10 to 0.11.0). As
    many at once as the pool has threads wait for good.
    """
    for equation in jaxpr.eqns:
        stacks = (math.prod(value.aval.shape[:-2]) > 1 for value in equation.invars)
        if equation.primitive.name in FACTORISATIONS and any(stacks):
            return True
        if any(map(may_deadlock, jax.extend.core.jaxprs_in_params(equation.params))):
            return True
    return False


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """`map` that waits for each result, under the caller's configuration contexts."""
    if threads == 1:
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
