"""Turns whatever a user passes as A into an operator, in the precision of the data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

from l1jax import _inputs
from l1jax._linalg.arithmetic import complex_dtype, real_dtype
from l1jax._pytree import take_trial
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
    """Whether A can compute in it. A user's operator or function may insist on its own type."""

    def cast(A: Operator) -> tuple[Operator, jax.Array]:
        A = take_trial(A, 0)._in_precision(precision)
        return A, A.adjoint(A.forward(jnp.zeros(A.shape[1], A.dtype)))

    try:
        traced = jax.jit(cast).trace(A)
    except TypeError:
        return False
    return _has_precision(traced.out_info[0], precision) and not _rounds(traced.jaxpr, precision)


def _has_precision(A: Operator, precision: Any) -> bool:
    """Arrays that are kept in a lower one, such as a function's arguments, are promoted exactly."""
    own = real_dtype(A.dtype) == real_dtype(precision)
    return own and all(_has_precision(part, precision) for part in A.parts())


def _rounds(jaxpr: Any, precision: Any) -> bool:
    """Whether a traced function casts an array down from this precision."""

    def is_precise(value: Any) -> bool:
        return value.dtype in (real_dtype(precision), complex_dtype(precision))

    def is_rough(value: Any) -> bool:
        return jnp.issubdtype(value.dtype, jnp.inexact) and not is_precise(value)

    for equation in jaxpr.eqns:
        if equation.primitive.name == "convert_element_type":
            old, new = equation.invars[0].aval, equation.outvars[0].aval
            if is_precise(old) and not old.weak_type and is_rough(new):
                return True
    return any(_rounds(part, precision) for e in jaxpr.eqns for part in jaxprs_in_params(e.params))
