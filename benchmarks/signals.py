"""Imaging and deconvolution, beside the peers at the same measured accuracy."""

import functools
import logging
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pylops
import spgl1
from pylops.optimization.cls_sparsity import FISTA
from scipy.sparse.linalg import LinearOperator, svds

import l1jax
from benchmarks.contest import COUNTS, TOLERANCES, Rival, cheapest, row
from benchmarks.peers import signals
from benchmarks.peers.signals import Signal
from benchmarks.timing import print_table

IMAGING = "images, by wavelets"


def as_scipy(signal: Signal) -> LinearOperator:
    shape = signal.b.size, signal.adjoint(signal.b).size
    return LinearOperator(shape, signal.forward, signal.adjoint, dtype=signal.b.dtype)


def _photograph() -> list[str]:
    signal = signals.photograph()

    def ours(tol: float) -> np.ndarray:
        return np.asarray(l1jax.solve(l1jax.BasisPursuit(signal.operator(), signal.b), tol=tol).x)

    def theirs(count: int) -> np.ndarray:
        return spgl1.spg_bp(as_scipy(signal), signal.b, iter_lim=count)[0]

    def good(x: np.ndarray) -> bool:
        residual = np.linalg.norm(signal.forward(x) - signal.b) / np.linalg.norm(signal.b)
        return max(abs(np.abs(x).sum() / optimum - 1), residual) <= 1e-3

    optimum = np.abs(ours(1e-4)).sum()
    calls = {"l1jax": cheapest(ours, TOLERANCES, good), "spgl1": cheapest(theirs, COUNTS, good)}
    return row(IMAGING, "the README's photograph", calls)


def _pylops(signal: Signal, lam: float) -> Rival:
    """It is given its step size, and the quickest operator that we could build for it."""
    A = pylops.aslinearoperator(as_scipy(signal))
    top = (
        svds(as_scipy(signal), 1, tol=1e-3, return_singular_vectors=False)[0] if signal.parts else 1
    )

    def run(count: int) -> np.ndarray:
        solver = FISTA(A)
        x = solver.setup(signal.b, niter=count, eps=2 * lam, alpha=top**-2, tol=0)
        if signal.nonneg:
            solver.threshf = lambda v, threshold: np.maximum(v - threshold, 0)
        return solver.run(x, count)

    return run


def _sigpy(signal: Signal, lam: float) -> Rival:
    import sigpy

    def run(count: int) -> np.ndarray:
        x = np.zeros_like(signal.adjoint(signal.b))
        method = sigpy.alg.GradientMethod(
            lambda x: signal.adjoint(signal.forward(x) - signal.b),
            x,
            1.0,
            proxg=sigpy.prox.L1Reg(x.shape, lam),
            accelerate=True,
            max_iter=count,
        )
        while not method.done():
            method.update()
        return x

    return run


def _lasso(name: str, signal: Signal, share: float, accuracy: float) -> list[str]:
    lam = share * np.abs(signal.adjoint(signal.b)).max()

    def ours(tol: float, solver: Any = None) -> np.ndarray:
        problem = l1jax.Lasso(signal.operator(), signal.b, lam, nonneg=signal.nonneg)
        return np.asarray(l1jax.solve(problem, solver, tol=tol, max_steps=10**5).x)

    def objective(x: np.ndarray) -> float:
        return np.linalg.norm(signal.forward(x) - signal.b) ** 2 / 2 + lam * np.abs(x).sum()

    def good(x: np.ndarray) -> bool:
        return objective(x) <= (1 + accuracy) * optimum

    optimum = objective(ours(accuracy / 10))
    calls = {"PyLops": cheapest(_pylops(signal, lam), COUNTS, good)}
    if signal.parts is None:
        calls["SigPy"] = cheapest(_sigpy(signal, lam), COUNTS, good)
        calls["l1jax"] = cheapest(ours, TOLERANCES, good)
    else:  # ours are certified too
        calls["our FISTA"] = functools.partial(ours, accuracy, l1jax.solvers.FISTA(restart=True))
        calls["l1jax"] = functools.partial(ours, accuracy)
    return row(IMAGING if signal.parts is None else "deconvolution", f"{name}; {share}", calls)


def _rows() -> Iterable[list[str]]:
    yield _photograph()
    yield from (_lasso("phantom", signals.phantom(), share, 1e-4) for share in (1e-3, 1e-4))
    for name, signal in (("spikes", signals.spikes()), ("stars", signals.stars())):
        yield from (_lasso(name, signal, share, 1e-6) for share in (0.05, 0.005))


def main() -> None:
    """Print the table."""
    logging.disable(logging.WARNING)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        header = ["problem; lam over ‖Aᴴb‖∞", "l1jax, ms", "speed-up over"]
        print_table("Images and deconvolution", header, _rows())
