"""Random sparse signals."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import phase, real_dtype
from l1jax._promotion import promoting


@promoting
def sparse_signal(key: Array, n: int, k: Any, *, theta: Any = None, dtype: Any = None) -> Array:
    """A vector of length n with exactly k nonzeros, at uniformly random positions.

    The nonzeros are standard normal, as in Yang and Zhang. With `theta` they are ±10^(θ·u) for
    uniform u in [0, 1], as in Chen et al. A complex `dtype` gives uniform phases.
    k and `theta` may be traced, so changing them does not recompile.
    """
    dtype = _inputs.default_float() if dtype is None else dtype
    where_key, value_key, size_key = jax.random.split(key, 3)
    values = jax.random.normal(value_key, (n,), dtype)
    if theta is not None:
        exponents = theta * jax.random.uniform(size_key, (n,), real_dtype(dtype))
        values = phase(values) * 10 ** exponents.astype(real_dtype(dtype))
    return jnp.where(random_subset(where_key, n, k), values, 0)


@promoting
def group_signal(key: Array, n: int, k: Any, groups: int, *, dtype: Any = None) -> Array:
    """A vector in consecutive blocks of length `groups`, of which exactly k are standard normal."""
    width = _inputs.count(groups, "groups")
    if n % width:
        raise ValueError(f"groups={width} does not divide n={n}. Give a block size that does.")
    return joint_signal(key, n // width, k, width, dtype=dtype).T.ravel()


@promoting
def joint_signal(key: Array, n: int, k: Any, signals: int, *, dtype: Any = None) -> Array:
    """An array of shape (signals, n), of which exactly k columns are standard normal."""
    dtype = _inputs.default_float() if dtype is None else dtype
    where_key, value_key = jax.random.split(key)
    values = jax.random.normal(value_key, (_inputs.count(signals, "signals"), n), dtype)
    return jnp.where(random_subset(where_key, n, k), values, 0)


@promoting
def bernoulli_signal(key: Array, shape: Any, density: Any, *, dtype: Any = None) -> Array:
    """An array whose entries are standard normal with probability `density`, and otherwise zero."""
    dtype = _inputs.default_float() if dtype is None else dtype
    shape = _inputs.signal_shape(shape, "shape")
    where_key, value_key = jax.random.split(key)
    support = jax.random.uniform(where_key, shape, jnp.float32) < density
    return jnp.where(support, jax.random.normal(value_key, shape, dtype), 0)


def random_subset(key: Array, n: int, k: Any) -> Array:
    """A mask of length n that is true at k uniformly random positions."""
    if not _inputs.is_traced(k) and not 0 <= k <= n:
        raise ValueError(f"Cannot choose {k} of {n} entries. Give a count from 0 to {n}.")
    return jax.random.permutation(key, n) < k
