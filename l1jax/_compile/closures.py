"""Turns the traced arrays that a user's function closes over into arguments."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def with_closure(
    function: Callable[..., Any], *examples: Any
) -> tuple[Callable[..., Any], list[Array]]:
    """Those arrays, and the function that takes them after arguments like these.

    Finding them fixes the function's types. So it is traced in double precision too, if it can be,
    for calls whose first floating-point argument has that.
    """
    versions = [(*jax.closure_convert(function, *examples), examples)]
    if not versions[0][1]:
        return function, []
    with contextlib.suppress(TypeError), jax.enable_x64(True):
        wider = jax.tree.map(lambda a: np.zeros(a.shape, _widened(a.dtype)), examples)
        versions.append((*jax.closure_convert(function, *wider), wider))
    arrays = list({id(array): array for version in versions for array in version[1]}.values())
    places = {id(array): place for place, array in enumerate(arrays)}
    recipes = [
        (converted, [places[id(a)] for a in own], [a.dtype for a in jax.tree.leaves((like, own))])
        for converted, own, like in versions
    ]
    count = len(examples)

    def call(*arguments: Any) -> Any:
        given = [a for a in jax.tree.leaves(arguments[:count]) if a.dtype.kind in "fc"]
        converted, own, types = recipes[-(_widened(given[0].dtype) == given[0].dtype)]
        leaves, structure = jax.tree.flatten(
            (*arguments[:count], *(arguments[count + k] for k in own))
        )
        return converted(*jax.tree.unflatten(structure, map(jnp.astype, leaves, types)))

    return call, arrays


def _widened(dtype: np.dtype) -> np.dtype:
    return np.promote_types(dtype, np.float64) if dtype.kind in "fc" else dtype
