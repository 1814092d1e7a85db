"""The problems, as NumPy arrays, each with its measure of accuracy."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

CHEN_NOISE = {1: 0.05, 3: 1.0, 5: 5.0}
COPYING = "l1jax from NumPy"


@dataclass
class Case:
    """A problem. A is `matrix`, or else `rows` of the n-point DCT."""

    n: int
    b: np.ndarray
    error: Callable[[np.ndarray], float]
    target: float
    peers: tuple[str, ...]
    matrix: Any = None
    rows: np.ndarray | None = None
    epsilon: float = 0.0
    lam: float = 0.0
    level: float = 0.0  # the lam of the lasso with the same answer
    time_limit: float = np.inf

    @functools.cached_property
    def by_columns(self) -> np.ndarray:
        """The matrix in the layout that coordinate descent and LARS prefer."""
        return self.matrix if scipy.sparse.issparse(self.matrix) else np.asfortranarray(self.matrix)

    @functools.cached_property
    def on_device(self) -> Any:
        """The matrix as a JAX array, or as a sparse operator."""
        import jax

        from l1jax.operators import Sparse

        return (Sparse if scipy.sparse.issparse(self.matrix) else jax.device_put)(self.matrix)


def dct_operator(n: int, rows: np.ndarray) -> LinearOperator:
    """The partial DCT, for peers."""

    def adjoint(y: np.ndarray) -> np.ndarray:
        spread = np.zeros(n)
        spread[rows] = y
        return scipy.fft.idct(spread, norm="ortho", overwrite_x=True)

    return LinearOperator(
        (rows.size, n), lambda x: scipy.fft.dct(x, norm="ortho")[rows], adjoint, dtype=float
    )


def _distance_to(truth: np.ndarray) -> Callable[[np.ndarray], float]:
    return lambda x: float(np.linalg.norm(x - truth) / np.linalg.norm(truth))


def chen(n: int, theta: int, noisy: bool = False) -> Case:
    """Chen's Tables 1 and 3. With noise, the error is the distance from the optimal objective."""
    rng, k = np.random.default_rng(theta), round(0.02 * n)
    rows, truth = np.sort(rng.permutation(n)[: n // 4]), np.zeros(n)
    truth[rng.permutation(n)[:k]] = rng.choice([-1, 1], k) * 10 ** (theta * rng.random(k))
    A = dct_operator(n, rows)
    if not noisy:
        return Case(n, A @ truth, _distance_to(truth), 1e-10, ("spgl1",), rows=rows)
    b = A @ truth + CHEN_NOISE[theta] * rng.standard_normal(rows.size)
    epsilon = CHEN_NOISE[theta] * rows.size**0.5

    @functools.cache
    def optimum() -> float:
        import spgl1

        return np.abs(spgl1.spgl1(A, b, sigma=epsilon, opt_tol=1e-10, iter_lim=300)[0]).sum()

    def error(x: np.ndarray) -> float:
        outside = (np.linalg.norm(A @ x - b) - epsilon) / np.linalg.norm(b)
        return max(abs(np.abs(x).sum() / optimum() - 1), outside)

    return Case(n, b, error, 1e-5, ("spgl1",), rows=rows, epsilon=epsilon)


def _gaussian(m: int, n: int, k: int) -> tuple[np.random.Generator, np.ndarray, np.ndarray]:
    rng, truth = np.random.default_rng(0), np.zeros(n)
    truth[rng.permutation(n)[:k]] = rng.standard_normal(k)
    return rng, rng.standard_normal((m, n)), truth


def recoverable(m: int, n: int, k: int) -> Case:
    """Gaussian basis pursuit below the phase transition."""
    _, A, truth = _gaussian(m, n, k)
    return Case(n, A @ truth, _distance_to(truth), 1e-10, (COPYING, "LARS", "spgl1"), matrix=A)


def unrecoverable(m: int, n: int, k: int) -> Case:
    """Gaussian basis pursuit above the phase transition. The error is the distance from HiGHS."""
    _, A, truth = _gaussian(m, n, k)
    b = A @ truth

    @functools.cache
    def vertex() -> np.ndarray:
        parts = scipy.optimize.linprog(np.ones(2 * n), A_eq=np.hstack([A, -A]), b_eq=b).x
        return parts[:n] - parts[n:]

    return Case(n, b, lambda x: _distance_to(vertex())(x), 1e-8, ("LARS", "HiGHS"), matrix=A)


def lasso_gap(A: Any, b: np.ndarray, lam: float) -> Callable[[np.ndarray], float]:
    """The relative duality gap of x, with y from its residual."""

    def gap(x: np.ndarray) -> float:
        r = b - A @ x
        y = r * lam / max(lam, np.abs(r @ A).max())
        return 1 - (b @ y - y @ y / 2) / (r @ r / 2 + lam * np.abs(x).sum())

    return gap


def lasso(m: int, n: int, k: int, share: float, noise: float = 0.02) -> Case:
    """A Gaussian lasso with lam = share·‖Aᵀb‖∞. The error is the relative duality gap of x."""
    rng, A, truth = _gaussian(m, n, k)
    b = A @ truth + noise * np.linalg.norm(truth) * rng.standard_normal(m)
    lam = share * np.abs(b @ A).max()
    peers = (COPYING,) * (m * n > 10**6) + ("scikit-learn", "celer", "skglm")
    return Case(n, b, lasso_gap(A, b, lam), 1e-8, peers, matrix=A, lam=lam)


CASES: dict[str, Callable[[], Case]] = {
    **{
        f"{'BPDN' if noisy else 'BP'}, DCT {n}, θ = {theta}": functools.partial(
            chen, n, theta, noisy
        )
        for noisy in (False, True)
        for n in (8192, 32768)
        for theta in CHEN_NOISE
    },
    "BP, Gaussian 1024×4096": lambda: recoverable(1024, 4096, 81),
    "lasso, 1024×4096, lam 0.1": lambda: lasso(1024, 4096, 81, 0.1),
    "lasso, 1024×4096, lam 0.01": lambda: lasso(1024, 4096, 81, 0.01),
    "lasso, 1024×4096, lam 0.01, heavy noise": lambda: lasso(1024, 4096, 81, 0.01, 0.2),
    "BP, Gaussian 100×256, k = 56": lambda: unrecoverable(100, 256, 56),
    "lasso, 30×60": lambda: lasso(30, 60, 4, 0.1),
    "lasso, tall 20000×100": lambda: lasso(20_000, 100, 10, 0.01),
}
LARGE = "BP, DCT 2²⁰, θ = 3"


def build(name: str) -> Case:
    """A case by name."""
    return chen(2**20, 3) if name == LARGE else CASES[name]()
