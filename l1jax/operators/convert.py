"""Turns whatever a user passes as A into an operator."""

from typing import Any

from l1jax.operators.base import Operator
from l1jax.operators.dense import Dense
from l1jax.operators.host import HostOperator
from l1jax.operators.sparse import Sparse, is_sparse


def as_operator(A: Any) -> Operator:
    """An operator as it is; a sparse matrix, a `LinearOperator` or an array, wrapped."""
    if isinstance(A, Operator):
        return A
    if is_sparse(A):
        return Sparse(A)
    if hasattr(A, "matvec") and hasattr(A, "rmatvec"):
        return HostOperator(A)
    if callable(A):
        raise TypeError("A is a function. Wrap it: l1jax.operators.FunctionOperator(f, (m, n)).")
    return Dense(A)
