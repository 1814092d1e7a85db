"""Compiled programs, in a cache of bounded size.

`jax.jit` keeps every shape that it has seen, and each holds memory mappings, of which Linux allows
a process about 65,000. A `program` is `jax.jit` with a limit: the least recently used go first.
"""

import collections
import contextvars
import dataclasses
import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import get_opaque_trace_state, subjaxprs

from l1jax._compile import device, lapack
from l1jax._compile.meshes import on_plain_types
from l1jax._promotion import promoting

# The cache's size, in small programs of up to about 60 mappings and 2 MB each.
CAPACITY = 400
# How many answers about a shape are kept, which spare a small call some of its time on the host.
MEMOS = 64
# What a whole solver in one program counts as.
SOLVER, COMPOSITE = 5, 20

# Options that halve the time to compile for a CPU. Each belongs to some versions of XLA only.
# This one makes steps up to half as slow again, if they scatter `MANY_INDICES` or are `LONG`.
_QUICK_KERNELS = {"xla_cpu_use_fusion_emitters": False}
# These keep a sum in one kernel, which is also faster, but rounds worse on a vector of more than
# `LONG` entries in single precision.
_PLAIN_SUMS = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
_CPU_OPTIONS = _QUICK_KERNELS | _PLAIN_SUMS | {"xla_cpu_prefer_vector_width": 512}
LONG, MANY_INDICES = 2**17, 2**13
# A shared function with fewer operations gains more from fusing with its callers.
MANY_OPERATIONS = 40


class Observer:
    """Whoever wants to know what an eager call is doing. By default, nobody."""

    def compiling(self, active: bool) -> None:
        """A program has begun to compile, or has been called since."""

    def entered(self, stage: str) -> None:
        """The cascade has reached this stage."""

    def advanced(self, steps: Any, error: Any) -> None:
        """A loop has got so far."""


observer: contextvars.ContextVar[Observer | None] = contextvars.ContextVar("observer", default=None)


def watcher() -> Observer:
    """The one to tell. In a trace there is nothing to see."""
    return Observer() if (found := observer.get()) is None or is_tracing() else found


@functools.cache
def _top_level() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether this code runs under a JAX transformation, where even constants are traced."""
    return get_opaque_trace_state() != _top_level()


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """Those that this XLA knows, and that the user has not set."""

    def are_known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    offered = {k: v for k, v in _CPU_OPTIONS.items() if k not in os.environ.get("XLA_FLAGS", "")}
    return (
        offered if are_known(offered) else {k: v for k, v in offered.items() if are_known({k: v})}
    )


def _options_for(first: Any, quick: bool) -> dict[str, Any]:
    """The options that cost no accuracy on arrays like these, and no run time that counts."""
    if not device.describe().host:
        return {}
    arrays = [leaf for leaf in jax.tree.leaves(first) if hasattr(leaf, "shape")]
    single = [a for a in arrays if a.dtype in (np.float32, np.complex64)]
    long = any(side > LONG for array in single for side in array.shape)
    scatters = any(a.dtype.kind == "i" and a.size > MANY_INDICES for a in arrays)
    unwanted = [*_PLAIN_SUMS] * long + [*_QUICK_KERNELS] * (not quick and (long or scatters))
    return {k: v for k, v in _compiler_options().items() if k not in unwanted}


@dataclasses.dataclass(eq=False)
class _Entry:
    """One function at one shape and structure. Other dtypes add to its `size`."""

    call: Any = None
    size: int = 0
    operations: int | None = None  # known once it has been traced
    stack: int = 0  # the most matrices that it factors at once


_entries: collections.OrderedDict[Any, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


class Program:
    """A pure function that compiles when it is first called at a shape.

    Keyword arguments are static. Under a transformation it becomes part of the caller's program.
    One that calls LAPACK runs to its end under `lapack.guard`.

    Args:
        size: how much it takes in the cache.
        donate: the arguments whose memory it may reuse.
        sharding: whether it sees to a mesh itself.
        shared: whether a program that calls it in many places compiles it once, if it is long.
        quick: whether, for this first argument, compiling sooner is worth slower kernels.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        size: int = 1,
        donate: tuple[int, ...] = (),
        sharding: bool = False,
        shared: bool = False,
        quick: Callable[[Any], bool] = lambda _: False,
    ) -> None:
        self.function, self.size, self.donate = function, size, donate
        self.sharding, self.shared, self.quick = sharding, shared, quick
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        entry, tracing = self._entry(arguments[0], static), is_tracing()
        size = entry.size
        try:
            if (tracing and not self.shared) or not device.describe().host:
                return entry.call(*arguments)
            if entry.operations is None:  # the call itself then uses this trace
                jaxpr = entry.call.trace(*arguments).jaxpr
                entry.operations, entry.stack = _length(jaxpr), lapack.largest_stack(jaxpr)
            if tracing and entry.operations >= MANY_OPERATIONS:
                return set_xla_metadata(entry.call(*arguments), inlineable="false")
            if tracing or not entry.stack:
                return entry.call(*arguments)
            with lapack.guard(entry.stack):
                return jax.block_until_ready(entry.call(*arguments))
        finally:
            if entry.size != size:
                watcher().compiling(False)
                _evict(CAPACITY)

    def _entry(self, first: Any, static: dict[str, Any]) -> _Entry:
        tracing = is_tracing()
        leaves, structure = jax.tree_util.tree_flatten(first)
        shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
        key = (self, tracing, structure, *static.values(), *shapes)
        with _lock:
            if key not in _entries:
                _entries[key] = self._new_entry(first, static, tracing)
            _entries.move_to_end(key)
            return _entries[key]

    def _new_entry(self, first: Any, static: dict[str, Any], tracing: bool) -> _Entry:
        entry = _Entry()

        # JAX's own caches go by this function, so they let go of it when the entry does.
        def traced(*arguments: Any) -> Any:
            entry.size += self.size
            if not tracing and (found := observer.get()) is not None:
                found.compiling(True)
            function = functools.partial(promoting(self.function), **static)
            function = function if self.sharding else functools.partial(on_plain_types, function)
            with device.guarded(device.guarded.value or not tracing):
                return function(*arguments)

        traced.__name__ = self.function.__name__
        options = None if tracing else _options_for(first, self.quick(first))
        entry.call = jax.jit(
            traced, donate_argnums=() if tracing else self.donate, compiler_options=options
        )
        return entry


def program(function: Any = None, **options: Any) -> Any:
    """Make a function a `Program`."""
    return (
        functools.partial(Program, **options) if function is None else Program(function, **options)
    )


def memo(tree: Any, *static: Any) -> dict[Any, Any]:
    """A dict shared by recent calls with these static values, and a tree of this type and shape."""
    leaves, structure = jax.tree_util.tree_flatten(tree)
    types = [(getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves]
    return _memo(structure, *static, *types)


@functools.lru_cache(MEMOS)
def _memo(*key: Any) -> dict[Any, Any]:
    return {}


def _length(jaxpr: Any) -> int:
    return len(jaxpr.eqns) + sum(map(_length, subjaxprs(jaxpr)))


def _evict(capacity: int) -> None:
    with _lock:
        total = sum(entry.size for entry in _entries.values())
        while _entries and total > capacity:
            _, entry = _entries.popitem(last=False)
            total -= entry.size
            entry.call.clear_cache()  # at once, without waiting for the garbage collector


def release_programs() -> None:
    """Empty the cache."""
    _evict(-1)
    _memo.cache_clear()
