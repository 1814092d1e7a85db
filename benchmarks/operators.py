"""One product with A and one with its adjoint, inside a compiled loop, beside the usual way."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pywt
import scipy.fft
import scipy.signal
from jax import Array, lax

from benchmarks.data import word_counts
from benchmarks.timing import print_table, race
from l1jax.operators import Convolution, Dense, Operator, PartialDCT, Sparse, Wavelet

PAIRS = 20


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


def _rows(name: str, rivals: dict[str, Callable[[], Any]]) -> list[str]:
    for call in rivals.values():
        np.testing.assert_allclose(call(), rivals["l1jax"](), atol=1e-9)
    times = race(rivals, 5)
    ours = times.pop("l1jax")
    others = ", ".join(f"{rival} {time / ours:.1f}" for rival, time in times.items())
    return [name, f"{1e6 * ours / PAIRS:.0f}", others]


def _dct(rng: np.random.Generator, n: int) -> list[str]:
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


def _image_dct(rng: np.random.Generator, side: int) -> list[str]:
    x, mask = rng.standard_normal(side**2), rng.random((side, side)) < 0.3
    A = PartialDCT(mask.shape, mask)

    def through_scipy(x: np.ndarray) -> np.ndarray:
        spectrum = scipy.fft.dctn(x.reshape(mask.shape), norm="ortho")
        return scipy.fft.idctn(spectrum * mask, norm="ortho").ravel()

    rivals = {"l1jax": lambda: _ours(A, x), "scipy.fft": lambda: _repeat(through_scipy, x)}
    return _rows(f"partial DCT, {side}×{side}", rivals)


def _wavelet(rng: np.random.Generator, side: int) -> list[str]:
    x, A = rng.standard_normal(side**2), Wavelet((side, side), "db4", 4)

    def through_pywt(x: np.ndarray) -> np.ndarray:
        bands = pywt.wavedec2(x.reshape(side, side), "db4", "periodization", 4)
        return pywt.waverec2(bands, "db4", "periodization").ravel()

    rivals = {"l1jax": lambda: _ours(A, x), "PyWavelets": lambda: _repeat(through_pywt, x)}
    return _rows(f"db4, {side}×{side}", rivals)


def _convolution(rng: np.random.Generator, taps: int, n: int = 65536) -> list[str]:
    x, kernel = rng.standard_normal(n), rng.random(taps) / taps
    A = Convolution(kernel, n, "full")

    def through(convolve: Callable[..., np.ndarray]) -> Callable[[], np.ndarray]:
        return lambda: _repeat(lambda x: convolve(convolve(x, kernel), kernel[::-1], "valid"), x)

    rivals = {"l1jax": lambda: _ours(A, x), "oaconvolve": through(scipy.signal.oaconvolve)}
    rivals |= {"NumPy": through(np.convolve)} if taps < 1000 else {}
    return _rows(f"convolution, n = {n}, {taps} taps", rivals)


def _matrix(name: str, A: Operator, matrix: Any, rng: np.random.Generator) -> list[str]:
    x, peer = rng.standard_normal(A.shape[1]), "NumPy" if isinstance(A, Dense) else "SciPy"
    rivals = {"l1jax": lambda: _ours(A, x), peer: lambda: _repeat(lambda x: matrix @ x @ matrix, x)}
    return _rows(name, rivals)


def _all(rng: np.random.Generator) -> Iterator[list[str]]:
    yield from (_dct(rng, n) for n in (8192, 32768))
    yield _image_dct(rng, 256)
    yield from (_wavelet(rng, side) for side in (256, 512))
    yield from (_convolution(rng, taps) for taps in (3, 9, 17, 33, 64, 65, 129, 513, 4097, 16385))
    dense, sparse = rng.standard_normal((1024, 4096)) / 96, word_counts()[0] / 20
    yield _matrix("dense 1024×4096", Dense(dense), dense, rng)
    yield _matrix(f"sparse, {sparse.nnz:,} entries", Sparse(sparse), sparse, rng)


def main() -> None:
    """Print the table."""
    header = ["operator", "l1jax, µs", "speed-up over"]
    print_table("A pair of products", header, _all(np.random.default_rng(0)))
