"""Groups and joint sparsity, beside the peers at the same measured accuracy."""

import functools
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import celer
import jax
import numpy as np
import skglm
import spgl1

import l1jax
from benchmarks.contest import TOLERANCES, cheapest, row
from benchmarks.data import correlated
from benchmarks.timing import print_table

TITLE = "groups and joint sparsity"
GAP, ERROR = 1e-6, 1e-6
SIGNALS, WIDTH = 6, 5
PEER_TOLERANCES = TOLERANCES[6::2]


def _joint_pursuit(nonzeros: int) -> list[str]:
    rng, x = np.random.default_rng(0), np.zeros((SIGNALS, 1024))
    A = rng.standard_normal((256, 1024)) / 16
    x[:, rng.permutation(1024)[:nonzeros]] = rng.standard_normal((SIGNALS, nonzeros))
    B, on_device = x @ A.T, jax.device_put(A)

    def ours() -> np.ndarray:
        return np.asarray(l1jax.solve(l1jax.BasisPursuit(on_device, B, joint=True)).x)

    def theirs(tol: float) -> np.ndarray:
        return spgl1.spg_mmv(A, B.T, opt_tol=tol, bp_tol=tol, iter_lim=5000)[0].T

    def good(found: np.ndarray) -> bool:
        return np.linalg.norm(found - x) <= ERROR * np.linalg.norm(x)

    assert good(ours())
    calls = {"l1jax": ours, "spg_mmv": cheapest(theirs, PEER_TOLERANCES, good)}
    return row(TITLE, f"joint BP, 256×1024, {nonzeros} columns", calls)


def lasso_data(joint: bool, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """A correlated matrix, and data from 20 groups or 50 columns with noise a third of it."""
    A, rng = correlated(500, 5000, rho)[0], np.random.default_rng(1)
    x = np.zeros((5000, SIGNALS) if joint else (5000 // WIDTH, WIDTH))
    chosen = rng.permutation(len(x))[: 50 if joint else 20]
    x[chosen] = rng.standard_normal(x[chosen].shape)
    clean = A @ (x if joint else x.ravel())
    noise = rng.standard_normal(clean.shape)
    return A, clean + noise * np.linalg.norm(clean) / (3 * np.linalg.norm(noise))


def _lasso(joint: bool, rho: float, share: float) -> list[str]:
    A, b = lasso_data(joint, rho)
    on_device, by_columns = jax.device_put(A), np.asfortranarray(A)

    def norms(v: np.ndarray) -> np.ndarray:
        return np.linalg.norm(v if joint else v.reshape(-1, WIDTH), axis=1)

    lam, options = share * norms(A.T @ b).max(), {"joint": True} if joint else {"groups": WIDTH}

    def good(x: np.ndarray) -> bool:
        r = b - A @ x.T
        y = r / max(lam, norms(A.T @ r).max())
        primal = np.vdot(r, r) / (2 * lam) + norms(x.T).sum()
        return primal - np.vdot(b, y) + lam * np.vdot(y, y) / 2 <= GAP * primal

    def ours() -> np.ndarray:
        return np.asarray(l1jax.solve(l1jax.Lasso(on_device, b.T, lam, **options)).x)

    def theirs(package: Any, tol: float) -> np.ndarray:
        if joint and package is celer:  # its estimator does not run on recent scikit-learn
            path = celer.homotopy.mtl_path(by_columns, b, alphas=np.array([lam / len(b)]), tol=tol)
            return path[1][..., 0]
        kind = package.MultiTaskLasso if joint else functools.partial(package.GroupLasso, WIDTH)
        return kind(alpha=lam / len(b), tol=tol, fit_intercept=False).fit(by_columns, b).coef_

    assert good(ours())
    calls = {
        package.__name__: cheapest(functools.partial(theirs, package), PEER_TOLERANCES, good)
        for package in (celer, skglm)
    }
    name = f"{SIGNALS} tasks" if joint else f"groups of {WIDTH}"
    return row(TITLE, f"lasso, {name}, correlated {rho}; {share}", {"l1jax": ours, **calls})


def _rows() -> Iterator[list[str]]:
    yield from map(_joint_pursuit, (40, 80))
    for joint in (False, True):
        yield from (_lasso(joint, rho, share) for rho in (0.6, 0.95) for share in (0.1, 0.02))


def main() -> None:
    """Print the table."""
    logging.disable(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        header = ["problem; lam over its largest", "l1jax, ms", "speed-up over"]
        print_table(TITLE.capitalize(), header, _rows())
