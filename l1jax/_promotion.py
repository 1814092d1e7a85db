"""Lets the package work for users who have turned on JAX's strict checks.

Real and complex arrays meet all through the mathematics, by design, in precisions that were
settled when the input was read. Infinity stands for a gap that is not yet known, and an eager call
passes small arrays between the host and the device. So public functions run under JAX's defaults.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)

_DEFAULTS: dict[Any, tuple[Any, ...]] = {  # each setting's harmless values
    jax.numpy_dtype_promotion: ("standard",),
    jax.numpy_rank_promotion: ("allow",),
    jax.debug_infs: (False,),
    jax.transfer_guard_host_to_device: ("allow", None),
    jax.transfer_guard_device_to_host: ("allow", None),
    jax.transfer_guard_device_to_device: ("allow", None),
}


def promoting(function: Function) -> Function:
    """Run a function under the standard rules for dtypes, ranks, infinities and transfers."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        strict = [setting for setting, values in _DEFAULTS.items() if setting.value not in values]
        if not strict:
            return function(*arguments, **keywords)
        with contextlib.ExitStack() as stack:
            for setting in strict:
                stack.enter_context(setting(_DEFAULTS[setting][0]))
            return function(*arguments, **keywords)

    return call  # type: ignore[return-value]


def promoting_methods(cls: Class) -> Class:
    """Apply `promoting` to the public methods that a class defines."""
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and (name == "__call__" or not name.startswith("_")):
            setattr(cls, name, promoting(member))
    return cls
