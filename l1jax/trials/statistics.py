"""A user's own measures of an estimate, and their means over a sweep's trials."""

import functools
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._linalg.arithmetic import real_dtype
from l1jax.trials.functions import Function
from l1jax.trials.result import COLUMNS, error_column

Statistics = tuple[tuple[str, Function], ...]


def read_statistics(statistics: Any, grid: Collection[str]) -> Statistics:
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
    return tuple((k, Function.of(f, "statistic", grid)) for k, f in statistics.items())


def measure(statistics: Statistics, known: Mapping[str, Any]) -> Array:
    """Each statistic of one estimate, given the parts of its trial by name."""
    like = jax.ShapeDtypeStruct((1,), real_dtype(jnp.result_type(known["truth"], float)))
    values = [
        function(known, f"The statistic {name!r}", functools.partial(_number, name), like)
        for name, function in statistics
    ]
    return jnp.stack([jnp.asarray(value, like.dtype).reshape(()) for value in values])


def _number(name: str, value: Any) -> Any:
    number = isinstance(value, int | float | jax.Array | np.ndarray | np.generic)
    if not number or np.size(value) != 1 or np.iscomplexobj(value):
        raise ValueError(
            f"The statistic {name!r} must give one real number for a trial, but gave "
            f"{value!r}. Reduce it, as with .mean(), or give a statistic for each part."
        )
    return value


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
