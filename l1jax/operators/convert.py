"""Turns whatever a user passes as A into an operator, in the precision of the data."""

from typing import Any

import jax
import numpy as np

from l1jax import _inputs
from l1jax._linalg.arithmetic import real_dtype
from l1jax.operators.base import Operator
from l1jax.operators.dense import Dense
from l1jax.operators.host import HostOperator
from l1jax.operators.sparse import Sparse, is_sparse


def as_operator(A: Any, *, check_adjoint: bool = True) -> Operator:
    """An operator as it is; a sparse matrix, a `LinearOperator` or an array, wrapped."""
    if isinstance(A, Operator):
        return A
    if is_sparse(A):
        return Sparse(A)
    if hasattr(A, "matvec") and hasattr(A, "rmatvec"):
        return HostOperator(A, check_adjoint)
    if callable(A):
        raise TypeError("A is a function. Wrap it: l1jax.operators.FunctionOperator(f, (m, n)).")
    return Dense(A)


def in_common_precision(given: Any, A: Operator, vector: Any) -> tuple[Operator, np.dtype]:
    """A, made from what was `given`, in the precision it shares with a vector; and their dtype.

    Integers and pure transforms have no precision of their own: they adopt the other's.
    """
    integer = getattr(getattr(given, "dtype", None), "kind", "f") in "biu"
    dtype = _inputs.floating_dtype(vector, *([] if integer else A._data()))
    dtype = _inputs.with_precision(np.result_type(dtype, A.dtype), dtype)
    return in_precision(A, dtype), dtype


def in_precision(A: Operator, dtype: np.dtype) -> Operator:
    """A with the precision of `dtype`."""
    return A if _follows(A, dtype) else A._in_precision(dtype)


def _follows(A: Operator, dtype: Any) -> bool:
    return all(real_dtype(item.dtype) == real_dtype(dtype) for item in _floating(A))


def _floating(A: Operator) -> list[Any]:
    """Everything in A that has a precision."""
    leaves = [a for a in jax.tree.leaves(A) if a.dtype.kind in "fc"]
    return [A, *leaves, *(item for part in A.parts() for item in _floating(part))]


def can_take_precision(A: Operator, precision: Any) -> bool:
    """Whether all of A follows a cast. A user's operator may have a type of its own."""
    return _follows(jax.eval_shape(lambda A: A._in_precision(precision), A), precision)
