"""The penalties that come with the library."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._pytree import leaf
from l1jax.operators.gradient import Gradient
from l1jax.problems.groups import Groups, fitted, read_groups
from l1jax.problems.penalties.base import Composite, Penalty, Term
from l1jax.problems.penalties.extended import Extended
from l1jax.problems.penalties.l1_ball import L1Ball
from l1jax.problems.penalties.norms import WeightedNorms


class L1(Penalty):
    """Σ w_g·‖x_g‖₂, which with no groups is Σ wᵢ|xᵢ|: the default penalty.

    `weights` and `groups` are as for a model. In `L1(...) @ D` they refer to Dx.

    >>> print(L1(groups=2).value(np.array([3.0, 4.0, 0.0, 1.0])))
    6.0
    """

    weights: Array | None = leaf(1)
    groups: Groups | None

    def __init__(self, weights: Any = None, groups: Any = None) -> None:
        if weights is not None:
            weights = _inputs.read_real(weights, "weights")
            weights = weights if isinstance(weights, Array) else np.array(weights, float)
        count = None if weights is None or weights.size == 1 else weights.shape[-1]
        self._set(weights=weights, groups=None if groups is None else _read_alone(groups, count))

    def value(self, x: Array) -> Array:
        return self._norms(x.size).value(x)

    def prox(self, v: Array, step: Any) -> Array:
        return self._norms(v.size).prox(v, step)

    def gauge(self, g: Array) -> Array:
        return self._norms(g.size).gauge(g)

    def _norms(self, n: int) -> WeightedNorms:
        groups = self.groups and fitted(self.groups, n, f"x has {n} entries")
        weights = None if self.weights is None else jnp.ravel(self.weights)
        if weights is not None and groups is not None:
            weights = groups.spread(jnp.broadcast_to(weights, groups.count))
        return WeightedNorms(weights, False, False, groups)


class TotalVariation(Composite):
    """The sum of the lengths of an image's gradient, which favours flat regions with sharp edges.

    It is `L1(groups=D.groups) @ D` for `D = Gradient(shape, axes=axes)`; or unless `isotropic`,
    `L1() @ D`. A model's `weights` then give each pixel its own weight.

    >>> print(TotalVariation((2, 2)).value(np.array([[0.0, 3.0], [4.0, 3.0]])))
    6.0
    """

    def __init__(self, shape: Any, axes: Any = None, isotropic: bool = True) -> None:
        D = Gradient(_inputs.signal_shape(shape, "shape"), axes=axes)
        joined = isotropic and len(D.axes) > 1
        groups = Groups(None, D.shape[1], layers=len(D.axes)) if joined else None
        self._set(terms=(Term(L1()._replace(groups=groups), operator=D),))


class ElasticNet(Penalty):
    """‖x‖₁ + ridge/2·‖x‖₂² (Zou and Hastie, 2005), which keeps correlated columns together.

    A model's `weights` multiply both parts. A vector of `ridge` is a batch.

    >>> print(ElasticNet(1.0).prox(np.array([3.0, -0.5]), 1.0))
    [1. 0.]
    """

    ridge: Array = leaf(0)

    def __init__(self, ridge: Any) -> None:
        self._set(ridge=_inputs.parameter(ridge, "ridge", _inputs.default_float(), zero=True))

    def value(self, x: Array) -> Array:
        return _as_norms(self).value(x)

    def prox(self, v: Array, step: Any) -> Array:
        return _as_norms(self).prox(v, step)

    def conjugate(self, g: Array) -> Array:
        norms = _as_norms(self)
        return jnp.where(norms.recession().gauge(g) > 1, jnp.inf, norms.conjugate(g))


class SparseGroup(Penalty):
    """share·‖x‖₁ + (1 − share)·Σ‖x_g‖₂ (Simon and others, 2013): few groups, each sparse inside.

    `groups` is as for a model: a block size, a label for each entry, or lists of indices. A
    vector of `share` is a batch.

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
        return _as_norms(self, x.size).value(x)

    def prox(self, v: Array, step: Any) -> Array:
        return _as_norms(self, v.size).prox(v, step)

    def gauge(self, g: Array) -> Array:
        return _as_norms(self, g.size).gauge(g)


def is_extended(penalty: Any) -> bool:
    """Whether it is an elastic net or a sparse group. A subclass may have changed anything."""
    return type(penalty) in (ElasticNet, SparseGroup)


def is_users(penalty: Any) -> bool:
    """Whether it is a penalty that the library knows by its methods alone."""
    return penalty is not None and type(penalty) not in (ElasticNet, SparseGroup, L1Ball)


def is_valid(penalty: Any) -> Array | bool:
    """The checks on values that tracing put off."""
    if isinstance(penalty, ElasticNet | L1Ball):
        value = penalty.ridge if isinstance(penalty, ElasticNet) else penalty.radius
        return (value >= 0) & (value < np.inf)
    if isinstance(penalty, SparseGroup):
        return (penalty.share >= 0) & (penalty.share <= 1) & penalty.groups.is_valid()
    return True


def _as_norms(penalty: Any, n: int = 0) -> Extended:
    if isinstance(penalty, ElasticNet):
        return Extended(None, False, False, ridge=penalty.ridge)
    groups = fitted(penalty.groups, n, f"x has {n} entries")
    return Extended(None, False, False, groups, share=penalty.share)


def _read_alone(groups: Any, count: int | None = None) -> Groups:
    """Without x's length. Blocks then have a count of 0."""
    if not hasattr(groups, "__len__") or getattr(groups, "ndim", 1) == 0:
        return Groups(None, 0, _inputs.count(groups, "groups"))
    lists = isinstance(groups, list | tuple) and all(hasattr(item, "__len__") for item in groups)
    length = sum(map(len, groups)) if lists else np.size(groups)

    def flat(value: Any, name: str) -> Any:
        return _inputs.read(value, name) if lists else _inputs.read(value, name).ravel()

    return read_groups(groups, flat, length, f"it has {length} entries in all", count)
