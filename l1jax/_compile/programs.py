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
from typing import Any, Protocol

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from l1jax._compile import device, lapack
from l1jax._compile.meshes import on_automatic_axes
from l1jax._promotion import promoting

# The cache's size, in small programs of up to about 60 mappings and 2 MB each.
CAPACITY = 400
# What a whole solver in one program counts as.
SOLVER, COMPOSITE = 5, 20

# Options that halve the time to compile for a CPU. Each belongs to some versions of XLA only.
# The first makes a scatter slower. The next two keep a sum in one kernel, which is also faster, but
# rounds worse on a long vector in single precision. The last only widens the vector registers used.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_prefer_vector_width": 512,
}
LONG, MANY_INDICES = 2**17, 2**13


class Observer(Protocol):
    """Whoever wants to know what an eager call is doing."""

    def compiling(self, active: bool) -> None: ...
    def entered(self, stage: str) -> None: ...
    def advanced(self, steps: Any, error: Any) -> None: ...


observer: contextvars.ContextVar[Observer | None] = contextvars.ContextVar("observer", default=None)


@functools.cache
def _top_level() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def is_staged() -> bool:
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


def _options_for(leaves: list[Any]) -> dict[str, Any]:
    """The options that cost no run time or accuracy on arrays like these."""
    arrays = [leaf for leaf in leaves if hasattr(leaf, "shape")]
    single = [array for array in arrays if array.dtype in (np.float32, np.complex64)]
    if not device.describe().host or any(side > LONG for array in single for side in array.shape):
        return {}
    scatters = any(array.dtype.kind == "i" and array.size > MANY_INDICES for array in arrays)
    return {k: v for k, v in _compiler_options().items() if not (scatters and "emitters" in k)}


@dataclasses.dataclass(eq=False)
class _Entry:
    """One function at one shape and structure. Other dtypes add to its `size`."""

    call: Any = None
    size: int = 0
    use: lapack.Use | None = None  # not known until it has been traced
    memo: dict[str, Any] = dataclasses.field(default_factory=dict)


_entries: collections.OrderedDict[Any, _Entry] = collections.OrderedDict()
_lock = threading.Lock()


class Program:
    """A pure function that compiles when it is first called at a shape.

    Keyword arguments are static. Under a transformation it becomes part of the caller's program.
    One that calls LAPACK runs to its end under `lapack.guard`.
    """

    def __init__(
        self, function: Callable[..., Any], size: int, donate: tuple[int, ...], sharding: bool
    ) -> None:
        self.function, self.size, self.donate, self.sharding = function, size, donate, sharding
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        entry = self._entry(arguments[0], static)
        size = entry.size
        try:
            if entry.use is None:  # the call itself then uses this trace
                entry.use = lapack.use_in(entry.call.trace(*arguments).jaxpr)
            if not entry.use:
                return entry.call(*arguments)
            with lapack.guard(entry.use):
                return jax.block_until_ready(entry.call(*arguments))
        finally:
            if entry.size != size:
                _announce(False)
                _evict(CAPACITY)

    def memo(self, first: Any, **static: Any) -> dict[str, Any]:
        """A dict that lives as long as the program that these arguments select."""
        return self._entry(first, static).memo

    def _entry(self, first: Any, static: dict[str, Any]) -> _Entry:
        staged = is_staged()
        leaves, structure = jax.tree_util.tree_flatten(first)
        shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
        key = (self, staged, structure, *static.values(), *shapes)
        with _lock:
            if key not in _entries:
                _entries[key] = self._new_entry(static, staged, leaves)
            _entries.move_to_end(key)
            return _entries[key]

    def _new_entry(self, static: dict[str, Any], staged: bool, leaves: list[Any]) -> _Entry:
        entry = _Entry(use=None if device.describe().host and not staged else lapack.Use.NOTHING)

        # JAX's own caches go by this function, so they let go of it when the entry does.
        def traced(*arguments: Any) -> Any:
            entry.size += self.size
            _announce(True)
            function = functools.partial(promoting(self.function), **static)
            return (
                function(*arguments) if self.sharding else on_automatic_axes(function, *arguments)
            )

        traced.__name__ = self.function.__name__
        options = None if staged else _options_for(leaves)
        entry.call = jax.jit(
            traced, donate_argnums=() if staged else self.donate, compiler_options=options
        )
        return entry


def program(
    function: Any = None, *, size: int = 1, donate: tuple[int, ...] = (), sharding: bool = False
) -> Any:
    """Make a function a `Program`.

    It takes `size` places in the cache, and may reuse the memory of the arguments at `donate`.
    With `sharding`, it sees to a mesh itself.
    """
    if function is None:
        return functools.partial(program, size=size, donate=donate, sharding=sharding)
    return Program(function, size, donate, sharding)


def _announce(active: bool) -> None:
    if (watcher := observer.get()) is not None and (active or not is_staged()):
        watcher.compiling(active)


def _evict(capacity: int) -> None:
    with _lock:
        total = sum(entry.size for entry in _entries.values())
        while _entries and total > capacity:
            _, entry = _entries.popitem(last=False)
            total -= entry.size
            entry.call.clear_cache()  # at once, without waiting for the garbage collector


def clear_caches() -> None:
    """Release the compiled programs. Their number is bounded, so few need this."""
    _evict(-1)
