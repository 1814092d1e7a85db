"""The lasso, BPDN and basis pursuit on matrices of the kinds that people have."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks import data
from benchmarks.peers.cases import COPYING, Case, lasso_gap

TARGET = 1e-6
# Each matrix, with its values of lam over ‖Aᵀb‖∞, and whether Ax = b has a solution worth timing.
MATRICES: dict[str, tuple[Callable[[], data.Data], tuple[float, ...], bool]] = {
    "500×5000, correlated 0.6": (lambda: data.correlated(500, 5000, 0.6), (0.1, 0.01), True),
    "500×5000, correlated 0.95": (lambda: data.correlated(500, 5000, 0.95), (0.1, 0.01), True),
    "breast cancer, cubic": (lambda: data.polynomial("breast_cancer", 3), (0.05, 0.005), True),
    "digits, quadratic": (lambda: data.polynomial("digits", 2), (0.05, 0.005), False),
    "20000×200": (lambda: data.correlated(20_000, 200, 0.6), (0.01,), False),
    "word counts": (data.word_counts, (0.05, 0.005), False),
    "patch dictionary": (data.patch_dictionary, (0.1, 0.01), True),
    "the same, a smooth patch": (lambda: data.patch_dictionary(seed=3), (0.1, 0.01), False),
}


def lassos() -> Iterator[tuple[str, Case]]:
    """The error is the relative duality gap of x."""
    for name, (make, shares, _) in MATRICES.items():
        A, b = make()
        for share in shares:
            lam, peers = share * np.abs(b @ A).max(), (COPYING, "celer", "skglm")
            case = Case(A.shape[1], b, lasso_gap(A, b, lam), TARGET, peers, matrix=A, lam=lam)
            yield f"{name}; {share}", case


def constrained() -> Iterator[tuple[str, Case]]:
    """BPDN at the lassos' residuals, and basis pursuit. LARS is told at which λ to stop."""
    import l1jax

    for name, (make, shares, solvable) in MATRICES.items():
        A, b = make()
        peers = ("spgl1",) if scipy.sparse.issparse(A) else ("LARS", "spgl1")
        for share in shares:
            lam = share * np.abs(b @ A).max()
            epsilon = np.linalg.norm(b - A @ l1jax.solve(l1jax.Lasso(A, b, lam), tol=1e-10).x)
            y = l1jax.solve(l1jax.BPDN(A, b, epsilon), tol=1e-9).y
            error = functools.partial(_error, A, b, epsilon, np.asarray(y))
            options = {"matrix": A, "epsilon": epsilon, "level": lam}
            yield f"BPDN, {name}; {share}", Case(A.shape[1], b, error, TARGET, peers, **options)
        if solvable:
            y = l1jax.solve(l1jax.BasisPursuit(A, b), tol=1e-9).y
            error = functools.partial(_error, A, b, 0, np.asarray(y))
            yield f"BP, {name}", Case(A.shape[1], b, error, TARGET, (*peers, "HiGHS"), matrix=A)


def _error(A: Any, b: np.ndarray, epsilon: float, y: np.ndarray, x: np.ndarray) -> float:
    """The distance from the bound that y proves, or outside the constraint. Any y will do."""
    bound = (b @ y - epsilon * np.linalg.norm(y)) / np.abs(y @ A).max()
    outside = (np.linalg.norm(A @ x - b) - epsilon) / np.linalg.norm(b)
    return max(abs(np.abs(x).sum() / bound - 1), outside)
