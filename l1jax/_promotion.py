"""Lets the package work for users who have turned on JAX's strict promotion.

Real and complex arrays meet all through the mathematics, by design, in precisions that were
settled when the input was read. So public functions run under JAX's standard rules.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)


def promoting(function: Function) -> Function:
    """Run a function under the standard rules for dtypes and ranks."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        rules = jax.numpy_dtype_promotion.value, jax.numpy_rank_promotion.value
        if rules == ("standard", "allow"):
            return function(*arguments, **keywords)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return function(*arguments, **keywords)

    return call  # type: ignore[return-value]


def promoting_methods(cls: Class) -> Class:
    """Apply `promoting` to the public methods that a class defines."""
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and (name == "__call__" or not name.startswith("_")):
            setattr(cls, name, promoting(member))
    return cls
