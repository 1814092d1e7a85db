"""The penalties that come with the library."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._pytree import leaf
from l1jax.problems.groups import Groups, read_groups
from l1jax.problems.penalties.base import Penalty
from l1jax.problems.penalties.extended import Extended


class ElasticNet(Penalty):
    """‖x‖₁ + ridge/2·‖x‖₂² (Zou and Hastie, 2005), which keeps correlated columns together.

    It combines with `nonneg` and `bounds`. A vector of `ridge` is a batch.

    >>> print(ElasticNet(1.0).prox(np.array([3.0, -0.5]), 1.0))
    [1. 0.]
    """

    ridge: Array = leaf(0)

    def __init__(self, ridge: Any) -> None:
        self._set(ridge=_inputs.parameter(ridge, "ridge", _inputs.default_float(), zero=True))

    def value(self, x: Array) -> Array:
        return as_norms(self).value(x)

    def prox(self, v: Array, step: Any) -> Array:
        return as_norms(self).prox(v, step)

    def conjugate(self, g: Array) -> Array:
        norms = as_norms(self)
        return jnp.where(norms.recession().gauge(g) > 1, jnp.inf, norms.conjugate(g))


class SparseGroup(Penalty):
    """share·‖x‖₁ + (1 − share)·Σ‖x_g‖₂ (Simon and others, 2013): few groups, each sparse inside.

    `groups` is as for a model: a block size, a label for each entry, or lists of indices. It
    combines with `nonneg`. A vector of `share` is a batch.

    >>> print(SparseGroup(2, 0.5).value(np.array([3.0, 4.0, 0.0, 0.0])))
    6.0
    """

    groups: Groups
    share: Array = leaf(0)

    def __init__(self, groups: Any, share: Any) -> None:
        share = _inputs.parameter(share, "share", _inputs.default_float(), zero=True)
        if not _inputs.is_traced(share) and np.max(np.asarray(share)) > 1:
            raise ValueError(
                f"share must lie from 0 to 1, but is {share}. It is the ℓ1 norm's part."
            )
        self._set(groups=_read_alone(groups), share=share)

    def value(self, x: Array) -> Array:
        return as_norms(self, x.size).value(x)

    def prox(self, v: Array, step: Any) -> Array:
        return as_norms(self, v.size).prox(v, step)

    def gauge(self, g: Array) -> Array:
        return as_norms(self, g.size).gauge(g)


def is_named(penalty: Any) -> bool:
    """Whether it is one of these itself. A subclass may have changed any method."""
    return type(penalty) in (ElasticNet, SparseGroup)


def as_norms(penalty: Any, n: int = 0) -> Extended:
    """With all that solvers may ask of it, for an x of length n."""
    if isinstance(penalty, ElasticNet):
        return Extended(None, False, False, ridge=penalty.ridge)
    groups = penalty.groups
    groups = groups if groups.count else groups._replace(count=n // groups.width)
    if groups.size != n:
        given = (
            f"blocks of {groups.width}" if not penalty.groups.count else f"{groups.size} entries"
        )
        raise ValueError(f"SparseGroup's groups are of {given}, which do not fit the {n} of x.")
    return Extended(None, False, False, groups, share=penalty.share)


def is_valid(penalty: Any) -> Array | bool:
    """The checks on values that tracing put off."""
    if isinstance(penalty, ElasticNet):
        return (penalty.ridge >= 0) & (penalty.ridge < np.inf)
    if isinstance(penalty, SparseGroup):
        return (penalty.share >= 0) & (penalty.share <= 1) & penalty.groups.is_valid()
    return True


def _read_alone(groups: Any) -> Groups:
    """Without x's length. Blocks then have a count of 0."""
    if not hasattr(groups, "__len__") or getattr(groups, "ndim", 1) == 0:
        return Groups(None, 0, _inputs.count(groups, "groups"))
    lists = isinstance(groups, list | tuple) and all(hasattr(item, "__len__") for item in groups)
    length = sum(map(len, groups)) if lists else np.size(groups)

    def flat(value: Any, name: str) -> Any:
        return _inputs.read(value, name) if lists else _inputs.read(value, name).ravel()

    return read_groups(groups, flat, length, f"it has {length} entries in all", None)
