"""One product with A and one with its adjoint, inside a compiled loop, beside the usual way."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array, lax

from benchmarks.timing import print_table, race
from l1jax.operators import Dense, Operator, PartialDCT

PAIRS = 100


@jax.jit
def _ours(A: Operator, x: Array) -> Array:
    return lax.fori_loop(0, PAIRS, lambda _, x: A.H @ (A @ x), x)


@jax.jit
def _through_jax_scipy(rows: Array, x: Array) -> Array:
    def pair(_: int, x: Array) -> Array:
        y = jax.scipy.fft.dct(x, norm="ortho")[rows]
        return jax.scipy.fft.idct(jnp.zeros_like(x).at[rows].set(y), norm="ortho")

    return lax.fori_loop(0, PAIRS, pair, x)


def _repeat(pair: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    for _ in range(PAIRS):
        x = pair(x)
    return x


def _rows(name: str, rivals: dict[str, Callable[[], Any]]) -> list[list[str]]:
    for call in rivals.values():
        np.testing.assert_allclose(call(), rivals["l1jax"](), atol=1e-9)
    times = race(rivals, 7)
    return [
        [name, rival, f"{1e6 * time / PAIRS:.0f}", f"{time / times['l1jax']:.2f}"]
        for rival, time in times.items()
    ]


def _dct(rng: np.random.Generator, n: int) -> list[list[str]]:
    x, rows = rng.standard_normal(n), np.sort(rng.permutation(n)[: n // 4])
    A = PartialDCT(n, rows)

    def through_scipy(x: np.ndarray) -> np.ndarray:
        spread = np.zeros(n)
        spread[rows] = scipy.fft.dct(x, norm="ortho")[rows]
        return scipy.fft.idct(spread, norm="ortho")

    rivals = {
        "l1jax": lambda: _ours(A, x),
        "jax.scipy.fft": lambda: _through_jax_scipy(rows, x),
        "scipy.fft": lambda: _repeat(through_scipy, x),
    }
    return _rows(f"partial DCT, n = {n}", rivals)


def main() -> None:
    """Print the table."""
    rng = np.random.default_rng(0)
    matrix, x = rng.standard_normal((1024, 4096)) / 96, rng.standard_normal(4096)
    A = Dense(matrix)
    dense = {
        "l1jax": lambda: _ours(A, x),
        "NumPy": lambda: _repeat(lambda x: matrix @ x @ matrix, x),
    }
    rows = _dct(rng, 8192) + _dct(rng, 32768) + _rows("dense 1024×4096", dense)
    print_table("A pair of products", ["operator", "through", "µs", "over l1jax"], rows)
