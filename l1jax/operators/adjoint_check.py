"""The adjoint test."""

from typing import Any

import jax
import jax.numpy as jnp

from l1jax._linalg.arithmetic import norm, roundoff
from l1jax.operators.convert import as_operator


def dot_test(A: Any, key: jax.Array | None = None, *, tol: float | None = None) -> bool:
    """Whether ⟨y, Ax⟩ = ⟨Aᴴy, x⟩ for random x and y, as it is for a linear A and its true adjoint.

    `tol` bounds the difference relative to ‖y‖‖Ax‖ + ‖Aᴴy‖‖x‖, and defaults to 1,000 times the
    machine epsilon. If A is linear over the reals only, the real parts are compared.
    """
    A = as_operator(A, check_adjoint=False)
    keys = jax.random.split(jax.random.key(0) if key is None else key)
    y, x = (jax.random.normal(k, (size,), A.dtype) for k, size in zip(keys, A.shape, strict=True))
    image, pulled = A @ x, A.H @ y
    mismatch = jnp.sum(y.conj() * image) - jnp.sum(pulled.conj() * x)
    difference = jnp.abs(mismatch if A.complex_linear else mismatch.real)
    scale = norm(y) * norm(image) + norm(pulled) * norm(x)
    return bool(difference <= (1000 * roundoff(A) if tol is None else tol) * scale)
