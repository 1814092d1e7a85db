"""Our side of each row, as a function that prepares the call to time. It uses public names only."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import l1jax
from benchmarks import data
from benchmarks.contest import TOLERANCES, cheapest
from benchmarks.peers import cases, real, rivals, signals
from l1jax import operators as op

Call = Callable[[], Any]
ROWS: dict[str, Callable[[], Call]] = {}


def _add(name: str, prepare: Callable[..., Call], *arguments: Any) -> None:
    ROWS[name] = functools.partial(prepare, *arguments)


def _peer_case(name: str) -> Call:
    case = cases.CASES[name]()
    return functools.partial(rivals.ours, case, 1e-8 if case.lam else 1e-6)


@functools.lru_cache(maxsize=1)
def _matrix(name: str) -> tuple[Any, np.ndarray, float]:
    A, b = real.MATRICES[name][0]()
    return (jax.device_put if isinstance(A, np.ndarray) else op.Sparse)(A), b, np.abs(b @ A).max()


def _real(name: str, model: str, share: float = 0) -> Call:
    A, b, top = _matrix(name)
    if model == "path":
        return lambda: l1jax.solve_path(l1jax.Lasso(A, b, top * np.geomspace(1, 0.01, 50)))
    scalars = [] if model == "BasisPursuit" else [share * top]
    if model == "BPDN":
        scalars = [np.linalg.norm(b - A @ l1jax.solve(l1jax.Lasso(A, b, *scalars), tol=1e-10).x)]
    return lambda: l1jax.solve(getattr(l1jax, model)(A, b, *scalars))


def _dictionary(lam: float) -> Call:
    A, B = data.patches(8, 256, 0, centred=True).T, data.patches(8, 4096, 1, centred=True)
    return functools.partial(l1jax.solve_batch, l1jax.Lasso(A, B, lam))


def _signal(make: Callable[[], signals.Signal], share: float, accuracy: float) -> Call:
    """With no share, basis pursuit. An image takes the loosest `tol` that gives the accuracy."""
    signal = make()
    lam = share * np.abs(signal.adjoint(signal.b)).max()
    model = functools.partial(l1jax.Lasso, lam=lam) if lam else l1jax.BasisPursuit

    def ours(tol: float) -> l1jax.Solution:
        problem = model(signal.operator(), signal.b, nonneg=signal.nonneg)
        return l1jax.solve(problem, tol=tol, max_steps=10**5)

    def measures(found: l1jax.Solution) -> tuple[float, float]:
        x = np.asarray(found.x)
        misfit = np.linalg.norm(signal.forward(x) - signal.b)
        value = np.abs(x).sum() + (misfit**2 / (2 * lam) if lam else 0)
        return value, 0 if lam else misfit / np.linalg.norm(signal.b)

    def good(found: l1jax.Solution) -> bool:
        value, misfit = measures(found)
        return max(abs(value / optimum - 1), misfit) <= accuracy

    if signal.parts is not None:
        return functools.partial(ours, accuracy)
    optimum = measures(ours(accuracy))[0]
    return cheapest(ours, TOLERANCES, good)


def _exact_spikes(n: int) -> Call:
    A, rng = signals.spikes(n).operator(), np.random.default_rng(0)
    b = A @ (rng.standard_normal(n) * (rng.random(n) < 0.03))
    return lambda: l1jax.solve(l1jax.BasisPursuit(A, b))


def _groups(joint: bool, rho: float, share: float) -> Call:
    from benchmarks.groups import WIDTH, lasso_data

    A, b = lasso_data(joint, rho)
    lam = (
        share
        * np.linalg.norm(
            (A.T @ b).reshape(len(A.T) if joint else -1, -1 if joint else WIDTH), axis=1
        ).max()
    )
    A, options = jax.device_put(A), {"joint": True} if joint else {"groups": WIDTH}
    return lambda: l1jax.solve(l1jax.Lasso(A, b.T, lam, **options))


def _joint_pursuit(nonzeros: int) -> Call:
    rng, x = np.random.default_rng(0), np.zeros((6, 1024))
    A = jax.device_put(rng.standard_normal((256, 1024)) / 16)
    x[:, rng.permutation(1024)[:nonzeros]] = rng.standard_normal((6, nonzeros))
    B = x @ np.asarray(A).T
    return lambda: l1jax.solve(l1jax.BasisPursuit(A, B, joint=True))


def _reconstruction(phantom: bool, sigma: float, lam: float, tol: float) -> Call:
    from benchmarks import variation

    image = variation.phantom() if phantom else variation.photograph(256)
    return functools.partial(variation.Sensing.of(image, sigma, lam).solve, tol)


def _denoising(side: int, tol: float) -> Call:
    from benchmarks.variation import photograph

    noisy = (photograph(side) + 20 * np.random.default_rng(0).standard_normal((side, side))).ravel()
    D, A = op.Gradient((side, side)), op.Identity(side**2)
    return lambda: l1jax.solve(l1jax.Lasso(A, noisy, 20, analysis=D, groups=D.groups), tol=tol)


def _trend(n: int) -> Call:
    b = 7 + np.cumsum(0.012 * np.random.default_rng(0).standard_normal(n))
    D = np.diff(np.eye(n), 2, axis=0)
    return lambda: l1jax.solve(l1jax.Lasso(op.Identity(n), b, 50, analysis=D))


def _trials(kind: str) -> Call:
    rng, sparsities = np.random.default_rng(0), (16, 26, 31, 36, 41, 56)
    if kind == "sweep":
        grid, key = {"n": 256, "m": 100, "k": sparsities}, jax.random.key(0)
        return lambda: l1jax.trials.sweep(grid, 50, key=key, progress=False)
    if kind == "shared":
        A, X = rng.standard_normal((250, 500)), data.sparse_rows(rng, 500, np.full(1000, 50))
        return functools.partial(l1jax.solve_batch, l1jax.BasisPursuit(A, X @ A.T))
    A, X = (
        rng.standard_normal((300, 100, 256)),
        data.sparse_rows(rng, 256, np.resize(sparsities, 300)),
    )
    if kind == "verdicts":
        return lambda: l1jax.trials.recovers(A, X)
    B = np.einsum("tmn,tn->tm", A, X)
    return lambda: l1jax.solve_batch(l1jax.BasisPursuit(A, B), tol=1e-9)


def _gradient() -> Call:
    case = cases.lasso(1024, 4096, 81, 0.1)
    gradient = jax.jit(jax.grad(lambda b, A: l1jax.solve(l1jax.Lasso(A, b, case.lam)).x.sum()))
    return lambda: gradient(case.b, case.on_device)


for _name in cases.CASES:
    _add(_name, _peer_case, _name)
for _name, (_, _shares, _solvable) in real.MATRICES.items():
    for _share in _shares:
        _add(f"lasso, {_name}; {_share}", _real, _name, "Lasso", _share)
        _add(f"BPDN, {_name}; {_share}", _real, _name, "BPDN", _share)
    if _solvable:
        _add(f"BP, {_name}", _real, _name, "BasisPursuit")
    if _name not in ("word counts", "the same, a smooth patch"):
        _add(f"path, {_name}", _real, _name, "path")
for _lam in (0.15, 0.03):
    _add(f"4,096 patches; {_lam}", _dictionary, _lam)
_add("photograph", _signal, signals.photograph, 0, 1e-3)
for _make, _shares, _accuracy in (
    (signals.phantom, (1e-3, 1e-4), 1e-4),
    (signals.spikes, (0.05, 0.005), 1e-6),
    (signals.stars, (0.05, 0.005), 1e-6),
):
    for _share in _shares:
        _add(f"{_make.__name__}; {_share}", _signal, _make, _share, _accuracy)
_add("spikes without noise, n = 2048", _exact_spikes, 2048)
for _count in (40, 80):
    _add(f"joint BP, {_count} columns", _joint_pursuit, _count)
for _name in ("groups", "tasks"):
    for _rho in (0.6, 0.95):
        for _share in (0.1, 0.02):
            _add(f"{_name}, correlated {_rho}; {_share}", _groups, _name == "tasks", _rho, _share)
_add("total variation, phantom", _reconstruction, True, 0, 0, 1e-4)
_add("total variation, photograph", _reconstruction, False, 0, 0, 3e-2)
_add("total variation, noisy photograph", _reconstruction, False, 5, 3, 3e-2)
for _side in (128, 256):
    for _tol in (1e-2, 1e-3, 1e-4):
        _add(f"denoising {_side}×{_side}; {_tol}", _denoising, _side, _tol)
_add("trend filter, n = 300", _trend, 300)
for _name in ("stacked", "shared", "verdicts", "sweep"):
    _add(f"trials, {_name}", _trials, _name)
_add("gradient", _gradient)
