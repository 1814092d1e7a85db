"""Random measurement operators. Each is a function (key, m, n) ↦ operator."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from l1jax import _inputs
from l1jax._promotion import promoting
from l1jax.operators import Dense, PartialDCT, PartialFFT, PartialWHT


@promoting
def gaussian(key: Array, m: int, n: int, *, unit_columns: bool = False, dtype: Any = None) -> Dense:
    """An m×n matrix of standard normal entries, with its columns normalised if asked."""
    matrix = jax.random.normal(key, (m, n), _inputs.default_float() if dtype is None else dtype)
    return Dense(matrix / jnp.linalg.norm(matrix, axis=0) if unit_columns else matrix)


@promoting
def orthonormal_gaussian(key: Array, m: int, n: int, *, dtype: Any = None) -> Dense:
    """A Gaussian m×n matrix whose rows have been orthonormalised."""
    _require_wide(m, n)
    basis, _ = jnp.linalg.qr(gaussian(key, n, m, dtype=dtype).matrix)
    return Dense(basis.T, orthonormal_rows=True)


@promoting
def partial_dct(key: Array, m: int, n: int) -> PartialDCT:
    """m random rows of the n-point DCT."""
    return PartialDCT(n, _rows(key, m, n))


@promoting
def partial_fft(key: Array, m: int, n: int) -> PartialFFT:
    """m random rows of the n-point Fourier transform."""
    return PartialFFT(n, _rows(key, m, n))


@promoting
def partial_wht(key: Array, m: int, n: int) -> PartialWHT:
    """m random rows of the n-point Walsh–Hadamard transform.

    Yang and Zhang also permute the columns. For a signal from `sparse_signal`, whose positions
    are random already, that changes no distribution.
    """
    return PartialWHT(n, _rows(key, m, n))


def _rows(key: Array, m: int, n: int) -> Array:
    _require_wide(m, n)
    return jnp.sort(jax.random.permutation(key, n)[:m])


def _require_wide(m: int, n: int) -> None:
    if not 1 <= m <= n:
        raise ValueError(f"Orthonormal rows need 1 ≤ m ≤ n, but m={m} and n={n}.")
