"""A user's own measures of an estimate, and their means over a sweep's trials."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._compile.callback import NEEDS_NUMPY, on_host
from l1jax._linalg.arithmetic import real_dtype
from l1jax._repeatable import require_repeatable
from l1jax.trials.result import COLUMNS, error_column

Statistics = tuple[tuple[str, Callable[[Any, Any], Any]], ...]


def read_statistics(statistics: Any, grid: Iterable[str]) -> Statistics:
    """`sweep`'s `statistics`, whose names must be new to its table."""
    if statistics is None:
        return ()
    if not isinstance(statistics, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in statistics.items()
    ):
        raise TypeError(
            "statistics must be a dict of functions, such as {'worst': lambda x, truth: "
            f"abs(x - truth).max()}}, not {statistics!r}."
        )
    own = [*statistics, *map(error_column, statistics)]
    for name in own:
        if [*grid, *COLUMNS, *own].count(name) > 1:
            raise ValueError(f"The sweep's table has {name!r} already. Rename that statistic.")
    return tuple(statistics.items())


def measure(statistics: Statistics, x: Array, truth: Array) -> Array:
    """Each statistic of one estimate. A function that JAX cannot trace gets NumPy arrays."""
    dtype = real_dtype(jnp.result_type(truth, float))

    def one(name: str, function: Callable[[Any, Any], Any]) -> Array:
        def checked(pair: tuple[Any, Any]) -> Any:
            value = function(*pair)
            number = isinstance(value, int | float | jax.Array | np.ndarray | np.generic)
            if not number or np.size(value) != 1 or np.iscomplexobj(value):
                raise ValueError(
                    f"The statistic {name!r} must give one real number for a trial, but gave "
                    f"{value!r}. Reduce it, as with .mean(), or give a statistic for each part."
                )
            return value

        def untraced(pair: tuple[np.ndarray, np.ndarray]) -> Any:
            with np.errstate(all="ignore"):  # as in JAX, 0/0 is NaN without a warning
                return checked(pair)

        try:
            value = jnp.asarray(checked((x, truth)), dtype).reshape(1)
        except (*NEEDS_NUMPY, jax.errors.NonConcreteBooleanIndexError):
            _inputs.require_cpu(f"The statistic {name!r}, which JAX cannot trace,")
            return on_host(untraced, (x, truth), 1, dtype)
        remedy = "Draw them with jax.random from a fixed key, or once, outside the function."
        require_repeatable(function, lambda f: f(x, truth), f"The statistic {name!r}", remedy, 2)
        return value

    return jnp.concatenate([jnp.zeros(0, dtype), *(one(*item) for item in statistics)])


def moments(values: Any) -> np.ndarray:
    """What each value adds to its count, sum and sum of squares. A NaN adds nothing."""
    values = np.asarray(values, np.float64)[..., None]
    return np.where(np.isnan(values), 0, values ** np.arange(3))


def means_and_errors(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and their standard errors, from sums of `moments`."""
    count, total, squares = np.moveaxis(sums, -1, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = total / count
        variance = np.maximum(squares - mean * total, 0) / (count - 1)
        return mean, np.where(count > 1, np.sqrt(variance / count), np.nan)
