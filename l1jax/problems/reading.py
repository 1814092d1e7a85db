"""Reads a problem's measurements, weights, groups and analysis operator."""

from typing import Any

import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax.operators.base import Operator
from l1jax.operators.convert import as_operator
from l1jax.operators.structure import flat_x, flat_y, mask_hint
from l1jax.problems.groups import Groups, read_groups


def read_data(b: Any, A: Operator) -> Any:
    """b as a vector, or a batch of them."""
    m, n = A.shape
    data = flat_y(A, b, "b")
    fits_transposed = m != n and n in (*data.shape[-1:], data.size)
    hint = "; it would fit the transpose of A" if fits_transposed else ""
    try:
        return _inputs.vectors(data, "b", m, f"A has shape {A.shape}{hint}")
    except ValueError as error:
        raise ValueError(f"{error}{mask_hint(A)}") from None


def read_joint_data(b: Any, A: Operator) -> tuple[Any, int]:
    """The rows of B end to end, or a batch of such vectors; and the number of signals."""
    m, data = A.shape[0], _inputs.read(b, "b")
    if data.shape[-1:] != (m,):
        data = flat_y(A, data, "b")
    if data.ndim not in (2, 3) or data.shape[-1] != m or not data.size:
        hint = " Signals are rows: transpose b." if data.shape[-2:-1] == (m,) else ""
        raise ValueError(
            f"With joint=True, b must have shape (signals, {m}), or (trials, signals, {m}) for a "
            f"batch, since A has shape {A.shape}; but it has shape {data.shape}.{hint}"
            f"{mask_hint(A)}"
        )
    return data.reshape(*data.shape[:-2], -1), data.shape[-2]


def read_analysis(D: Any, A: Operator, name: str = "analysis") -> Operator:
    """`analysis=` as an operator on A's x."""
    try:
        operator = as_operator(D)
    except (TypeError, ValueError) as error:
        raise type(error)(f"analysis is read like A, and is refused: {error}") from None
    if operator.shape[1] != A.shape[1]:
        hint = " Did you mean its transpose?" if operator.shape[0] == A.shape[1] else ""
        raise ValueError(
            f"{name} has shape {operator.shape}, but must have {A.shape[1]} columns, since A "
            f"has shape {A.shape}.{hint}"
        )
    return operator


def read_penalty(
    A: Operator, D: Operator | None, weights: Any, groups: Any, signals: int | None, dtype: np.dtype
) -> tuple[Array | None, Groups | None]:
    """The weights, of type `dtype`, and the groups of the vector that is penalised: x, or Dx."""
    length = A.shape[1] if D is None else D.shape[0]
    reason = f"A has shape {A.shape}" if D is None else f"analysis has shape {D.shape}"

    def flat(value: Any, name: str) -> Any:
        return flat_x(A, value, name) if D is None else flat_y(D, value, name)

    if weights is not None:  # with groups, an image of weights is one like x
        image = flat(weights, "weights") if groups is None else flat_x(D or A, weights, "weights")
        weights = _inputs.read_real(image, "weights")
    if groups is not None:
        sides = () if weights is None else [side for side in weights.shape if side > 1]
        count = sides[-1] if sides else None
        groups = read_groups(groups, flat, length, reason, count)
        length, reason = groups.count, f"there are {groups.count} groups, labelled from 0"
    if signals is not None:
        groups = groups or Groups(None, length)
        groups = groups._replace(layers=groups.layers * signals)
    if groups is not None and groups.labels is None and groups.size == groups.count:
        groups = None
    return None if weights is None else _checked_weights(weights, length, reason, dtype), groups


def _checked_weights(array: Any, length: int, reason: str, dtype: np.dtype) -> Array:
    if array.ndim == 0:
        array = array * np.ones(length, dtype)
    array = _inputs.vectors(array, "weights", length, reason)
    if not _inputs.is_traced(array) and not np.all(np.asarray(array) >= 0):
        raise ValueError(
            "weights has negative or NaN entries, but each must be zero, positive or infinite. "
            "Give their absolute values."
        )
    return _inputs.to_device(array.reshape(length) if array.size == length else array, dtype)
