"""Each trial's error, by NumPy and SciPy in double precision. l1jax and the baselines share it."""

from collections.abc import Callable

import numpy as np
import scipy.fft
from scipy.optimize import linprog

Map = Callable[[np.ndarray], np.ndarray]


def products(A: np.ndarray) -> tuple[Map, Map]:
    """With a matrix or a stack, and with its transpose, for a batch."""
    if A.ndim == 2:
        return (lambda x: x @ A.T), (lambda y: y @ A)
    return (lambda x: np.einsum("tmn,tn->tm", A, x)), (lambda y: np.einsum("tmn,tm->tn", A, y))


def pursuit_error(A: Map, At: Map, b: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The larger of the relative duality gap and the relative residual."""
    x, y = x.astype(float), y.astype(float)
    dual = _sums(b * y) / np.maximum(_largest(At(y)), 1)
    residual = np.sqrt(_sums((A(x) - b) ** 2) / _sums(b**2))
    return np.maximum(np.abs(1 - dual / _sums(np.abs(x))), residual)


def lasso_gap(
    A: Map, At: Map, b: np.ndarray, lam: float, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    x, y = x.astype(float), y.astype(float)
    return _gap(_sums(np.abs(x)), b - A(x), b, lam, y, _largest(At(y)))


def variation_gap(
    A: Map, At: Map, b: np.ndarray, lam: float, x: np.ndarray, y: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """For square images. The bound needs Aᵀy = Dᵀz, so y and z are mended first."""
    x, y, z = (v.astype(float) for v in (x, y, z))
    flat = A(np.ones_like(x[0]))
    y = y - np.outer(y @ flat, flat) / (flat @ flat)
    defect = At(y) + np.diff(z[:, 0, :-1], axis=1, prepend=0, append=0)
    defect += np.diff(z[:, 1, :, :-1], axis=2, prepend=0, append=0)
    values = 4 * np.sin(np.pi * np.arange(x.shape[1]) / (2 * x.shape[1])) ** 2
    values = np.add.outer(values, values)
    values[0, 0] = np.inf
    options = {"axes": (1, 2), "norm": "ortho", "workers": -1}
    z += _gradient(scipy.fft.idctn(scipy.fft.dctn(defect, **options) / values, **options))
    penalty = _sums(np.linalg.norm(_gradient(x), axis=1))
    return _gap(penalty, b - A(x), b, lam, y, _largest(np.linalg.norm(z, axis=1)))


def is_recovered(A: np.ndarray, x: np.ndarray) -> bool:
    """Whether HiGHS finds x as basis pursuit's solution."""
    A = A[A.any(1)].astype(float)
    parts = linprog(np.ones(2 * x.size), A_eq=np.hstack([A, -A]), b_eq=A @ x).x
    return bool(np.linalg.norm(parts[: x.size] - parts[x.size :] - x) < 1e-6 * np.linalg.norm(x))


def sensing_gradient(
    A: np.ndarray, truths: np.ndarray, noise: np.ndarray, lam: float
) -> np.ndarray:
    """In A, of the mean of ‖x − truth‖², where x solves the lasso on b = A·truth + noise."""
    from sklearn.linear_model import lars_path

    A, total = A.astype(float), np.zeros(A.shape)
    for truth, own in zip(truths, noise, strict=True):
        b = A @ truth + own
        x = lars_path(A, b, alpha_min=lam / len(b), method="lasso", return_path=False)[2]
        kept, pull = np.abs(x) > 1e-12, np.zeros_like(x)
        pull[kept] = np.linalg.solve(A[:, kept].T @ A[:, kept], 2 * (x - truth)[kept])
        total += np.outer(b - A @ x, pull) - np.outer(A @ pull, x - truth)
    return total / len(truths)


def _gap(
    penalty: np.ndarray, r: np.ndarray, b: np.ndarray, lam: float, y: np.ndarray, gauge: np.ndarray
) -> np.ndarray:
    y = y / np.maximum(gauge, 1)[:, None]
    return np.abs(1 - _sums(b * y - lam / 2 * y**2) / (penalty + _sums(r**2) / (2 * lam)))


def _gradient(x: np.ndarray) -> np.ndarray:
    return np.stack([np.diff(x, axis=k, append=x.take([-1], k)) for k in (1, 2)], 1)


def _sums(v: np.ndarray) -> np.ndarray:
    return v.reshape(len(v), -1).sum(1)


def _largest(v: np.ndarray) -> np.ndarray:
    return np.abs(v).reshape(len(v), -1).max(1)
