"""A simulated 8-coil scan by wavelets, beside BART's `pics` and SigPy at the same image error.

Their wavelets differ, and so do their objectives. Each rival gets its quickest `lam` and setting
that reach an error within 5% of what all of them can. Everything is in single precision.
"""

import functools
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np

import l1jax
from benchmarks.contest import row
from benchmarks.data import coil_scan
from benchmarks.timing import print_table, seconds
from l1jax import operators as op

SIGMA, LAMS, MARGIN = 0.005, (0.001, 0.002, 0.004), 1.05
COUNTS = np.unique(np.geomspace(5, 120, 24).astype(int)).tolist()
TOLERANCES = np.geomspace(0.8, 0.1, 12).tolist()
IMAGE, MAPS, MASK = coil_scan()

Rival = Callable[[float, Any], np.ndarray]


def _k_space() -> np.ndarray:
    rng, axes = np.random.default_rng(1), (1, 2)
    full = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(MAPS * IMAGE, axes), norm="ortho"), axes)
    noise = rng.standard_normal(full.shape) + 1j * rng.standard_normal(full.shape)
    return (MASK * (full + SIGMA * noise)).astype(np.complex64)


def _error(x: np.ndarray) -> float:
    """Conventions for centring differ by a sign."""
    x = x.reshape(IMAGE.shape)
    return min(np.linalg.norm(x - IMAGE), np.linalg.norm(x + IMAGE)) / np.linalg.norm(IMAGE)


def _ours(k: np.ndarray, lam: float, tol: float) -> np.ndarray:
    F, W = op.PartialFFT(IMAGE.shape, MASK, centered=True), op.Wavelet(IMAGE.shape, "db2", 3)
    scan = op.vstack([F @ op.Diagonal(each.ravel()) for each in MAPS])
    solution = l1jax.solve(l1jax.Lasso(scan @ W.H, k[:, MASK].ravel(), lam), tol=tol)
    return np.asarray(W.H @ solution.x)


def _sigpy(k: np.ndarray, lam: float, count: int) -> np.ndarray:
    """It is given its step size."""
    import sigpy.mri

    options = {"wave_name": "db2", "max_iter": count, "alpha": 1, "show_pbar": False}
    return sigpy.mri.app.L1WaveletRecon(k, MAPS.astype(k.dtype), lam, **options).run()


def _write(path: Path, coils: np.ndarray) -> None:
    array = np.moveaxis(coils, 0, -1)[:, :, None]
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype(np.complex64).ravel("F").tofile(path.with_suffix(".cfl"))


def _bart(folder: Path, flags: list[str], lam: float, count: int) -> np.ndarray:
    """Starting its process and reading its files add about 10 ms."""
    command = ["bart", "pics", "-w", "1", "-l1", "-r", str(lam), "-i", str(count), *flags]
    subprocess.run([*command, "k", "maps", "x"], cwd=folder, check=True, capture_output=True)
    return np.fromfile(folder / "x.cfl", np.complex64).reshape(IMAGE.shape, order="F")


def _quickest(rival: Rival, settings: list[Any], target: float) -> Callable[[], Any]:
    calls = []
    for lam in LAMS:
        low, high = -1, len(settings)
        while high - low > 1:
            middle = (low + high) // 2
            good = _error(rival(lam, settings[middle])) <= target
            low, high = (low, middle) if good else (middle, high)
        calls += [functools.partial(rival, lam, setting) for setting in settings[high : high + 1]]
    return min(calls, key=lambda call: min(seconds(call), seconds(call)))


def main() -> None:
    """Print the table."""
    k = _k_space()
    with tempfile.TemporaryDirectory() as name, jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rivals, folder = {"l1jax": (functools.partial(_ours, k), TOLERANCES)}, Path(name)
        if shutil.which("bart"):
            _write(folder / "k", k)
            _write(folder / "maps", MAPS)
            rivals["BART"] = functools.partial(_bart, folder, []), COUNTS
            rivals["BART without cycle spinning"] = functools.partial(_bart, folder, ["-n"]), COUNTS
        else:
            print("\nBART is left out, since there is no `bart` on the path.")
        if find_spec("sigpy"):
            rivals["SigPy"] = functools.partial(_sigpy, k), COUNTS
        else:
            print("\nSigPy is left out, since it is not installed.")
        best = {
            name: min(_error(rival(lam, settings[-1])) for lam in LAMS)
            for name, (rival, settings) in rivals.items()
        }
        target = MARGIN * max(best.values())
        calls = {name: _quickest(*rival, target) for name, rival in rivals.items()}
        found = row("images, by wavelets", "a photograph under 8 coils", calls)
    print_table(f"8 coils, to an error of {target:.1%}", ["", "ms", "speed-up over"], [found])
    print("\nThe least errors:", ", ".join(f"{name} {error:.1%}" for name, error in best.items()))
    print("The settings:", ", ".join(f"{name} {call.args[-2:]}" for name, call in calls.items()))
