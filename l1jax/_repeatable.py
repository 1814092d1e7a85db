"""Refuses a user's function that draws random numbers outside JAX.

JAX runs a function once, to trace it, so such numbers would be the same in every call. Tracing it
again shows them: its program then has other constants.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

# A function that only tosses a coin passes one time in 2 to this power.
REPEATS = 10


def require_repeatable(
    function: Callable[..., Any], call: Callable[[Any], Any], name: str, remedy: str, repeats: int
) -> None:
    """Trace `call(function)` once, and then `repeats` times more to compare."""
    if is_ours(function):
        return
    if isinstance(function, jax.stages.Wrapped):  # `jax.jit` would reuse its first trace
        function = getattr(function, "__wrapped__", function)

    def trace() -> tuple[Any, list[Any]]:
        results: list[Any] = []
        traced = jax.make_jaxpr(lambda: results.extend(jax.tree.leaves(call(function))))()
        return traced.jaxpr, [*traced.consts, *results]

    first, constants = trace()
    for _ in range(repeats):
        again, others = trace()
        if not (_are_same(constants, others) and _is_same_program(first, again)):
            raise ValueError(
                f"{name} gives other numbers each time that it runs, as with np.random. JAX runs "
                f"it only once, to trace it, so one draw would be used again and again. {remedy}"
            )


def is_ours(function: Any) -> bool:
    """Whether this is the library's function or class, or a `functools.partial` of one."""
    module = getattr(getattr(function, "func", function), "__module__", None) or ""
    return module.partition(".")[0] == "l1jax"


def _is_same_program(one: Any, other: Any) -> bool:
    if one is other:
        return True
    if [e.primitive for e in one.eqns] != [e.primitive for e in other.eqns]:
        return False
    for pair in zip(one.eqns, other.eqns, strict=True):
        literals = ([v.val for v in e.invars if isinstance(v, Literal)] for e in pair)
        inner = (jaxprs_in_params(e.params) for e in pair)
        if not (_are_same(*literals) and all(map(_is_same_program, *inner))):
            return False
    return True


def _are_same(these: list[Any], those: list[Any]) -> bool:
    pairs = zip(these, those, strict=True)
    return len(these) == len(those) and all(a is b or _bytes(a) == _bytes(b) for a, b in pairs)


def _bytes(value: Any) -> bytes | None:
    """A constant's contents, or None for what has none to compare."""
    if isinstance(value, jax.core.Tracer):
        return None
    if hasattr(value, "matvec") or hasattr(value, "toarray"):  # SciPy's
        value = value.dot(np.arange(1.0, value.shape[1] + 1))
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return None if array.dtype == object else array.tobytes()
