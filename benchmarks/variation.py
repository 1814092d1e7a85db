"""Total variation, beside peers whose step sizes have been tuned for each problem."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pylops
import pyproximal
import pywt.data
import scipy.fft
import sigpy
import skimage.data
import skimage.restoration
import skimage.transform

import l1jax
from benchmarks.contest import COUNTS, TOLERANCES, cheapest, row
from benchmarks.timing import print_table
from l1jax import operators as op

# Primal steps to try, over the image's largest value. The dual step is the largest allowed.
STEPS = np.geomspace(1e-3, 0.3, 11)
MOST_STEPS = 2000

Test = Callable[[np.ndarray], bool]


class Sensing(NamedTuple):
    """30% of a randomly signed DCT. With `lam` 0 the model is basis pursuit."""

    image: np.ndarray
    rows: np.ndarray
    signs: np.ndarray
    b: np.ndarray
    lam: float

    @classmethod
    def of(cls, image: np.ndarray, sigma: float = 0, lam: float = 0) -> "Sensing":
        rng = np.random.default_rng(0)
        rows = np.sort(rng.choice(image.size, round(0.3 * image.size), replace=False))
        noise = sigma * rng.standard_normal(rows.size)
        blank = cls(image, rows, rng.choice([-1.0, 1.0], image.shape), noise, lam)
        return blank._replace(b=blank.measure(image) + noise)

    def measure(self, x: np.ndarray) -> np.ndarray:
        signed = self.signs * x.reshape(self.image.shape)
        return scipy.fft.dctn(signed, norm="ortho", overwrite_x=True).ravel()[self.rows]

    def prox(self, x: np.ndarray, step: float) -> np.ndarray:
        """The data term's exact proximity operator, which orthonormal rows give the peers."""
        spread = np.zeros(self.image.shape)
        spread.flat[self.rows] = (self.b - self.measure(x)) * (step / (step + self.lam))
        back = self.signs * scipy.fft.idctn(spread, norm="ortho", overwrite_x=True)
        return x + back.reshape(x.shape)

    def solve(self, tol: float) -> np.ndarray:
        A = op.PartialDCT(self.image.shape, self.rows) @ op.Diagonal(self.signs.ravel())
        model = functools.partial(l1jax.Lasso, lam=self.lam) if self.lam else l1jax.BasisPursuit
        D = op.Gradient(self.image.shape)
        return np.asarray(l1jax.solve(model(A, self.b, analysis=D, groups=D.groups), tol=tol).x)


def photograph(side: int) -> np.ndarray:
    """The README's."""
    return pywt.data.camera().reshape(side, 512 // side, side, 512 // side).mean((1, 3))


def phantom() -> np.ndarray:
    """Shepp and Logan's, at 128×128."""
    image = skimage.data.shepp_logan_phantom()
    return skimage.transform.resize(image, (128, 128), order=0, anti_aliasing=False)


def _differences(image: np.ndarray) -> np.ndarray:
    found = np.zeros((2, *image.shape))
    found[0, :-1], found[1, :, :-1] = np.diff(image, axis=0), np.diff(image, axis=1)
    return found


def _transposed(z: np.ndarray) -> np.ndarray:
    image = np.zeros(z.shape[1:])
    image[1:] += z[0, :-1]
    image[:-1] -= z[0, :-1]
    image[:, 1:] += z[1, :, :-1]
    image[:, :-1] -= z[1, :, :-1]
    return image


def _variation(image: np.ndarray) -> float:
    return np.hypot(*_differences(image)).sum()


def _pyproximal(case: Sensing, tau: float, count: int) -> np.ndarray:
    class Data(pyproximal.ProxOperator):
        def __call__(self, x: np.ndarray) -> float:
            return 0.0

        def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
            return case.prox(x, tau)

    D, start = pylops.Gradient(case.image.shape, kind="forward"), np.zeros(case.image.size)
    return pyproximal.optimization.primaldual.PrimalDual(
        Data(), pyproximal.L21(2), D, case.prox(start, 1e9), tau, 1 / (8 * tau), niter=count
    )


def _sigpy_steps(case: Sensing, tau: float) -> Iterator[np.ndarray]:
    x = case.prox(np.zeros(case.image.shape), 1e9)
    method = sigpy.alg.PrimalDualHybridGradient(
        lambda _, z: z / np.maximum(np.sqrt(z[0] ** 2 + z[1] ** 2), 1),
        lambda step, x: case.prox(x, step),
        _differences,
        _transposed,
        x,
        _differences(0 * x),
        tau,
        1 / (8 * tau),
    )
    while True:
        method.update()
        yield x


def _sigpy(case: Sensing, tau: float, count: int) -> np.ndarray:
    return next(x for step, x in enumerate(_sigpy_steps(case, tau), 1) if step == count)


def _tuned(case: Sensing, good: Test) -> float:
    """The primal step that is accurate soonest. Both peers run Chambolle and Pock's method."""
    best = MOST_STEPS, 0.0
    for tau in case.image.max() * STEPS[np.argsort(np.abs(np.arange(STEPS.size) - 5))]:
        steps = zip(range(best[0]), _sigpy_steps(case, tau), strict=False)
        best = next(((count, tau) for count, x in steps if good(x)), best)
    return best[1]


def _reconstruction(name: str, case: Sensing, good: Test) -> list[str]:
    tau, calls = _tuned(case, good), {"l1jax": cheapest(case.solve, TOLERANCES, good)}
    for peer, run in (("PyProximal", _pyproximal), ("SigPy", _sigpy)):
        calls[peer] = cheapest(functools.partial(run, case, tau), COUNTS, good)
    return row("total variation, reconstruction", name, calls)


def _near_optimum(case: Sensing, accuracy: float) -> Test:
    def parts(x: np.ndarray) -> tuple[float, float]:
        misfit = np.linalg.norm(case.measure(x) - case.b)
        value = _variation(x.reshape(case.image.shape))
        return (value + misfit**2 / (2 * case.lam), 0) if case.lam else (value, misfit)

    optimum = parts(case.solve(accuracy / 2))[0]

    def good(x: np.ndarray) -> bool:
        value, misfit = parts(x)
        return max(abs(value / optimum - 1), misfit / np.linalg.norm(case.b)) <= accuracy

    return good


def _denoising(side: int, lam: float, accuracy: float) -> list[str]:
    noisy = photograph(side) + 20 * np.random.default_rng(0).standard_normal((side, side))

    def ours(tol: float) -> np.ndarray:
        D, A = op.Gradient(noisy.shape), op.Identity(noisy.size)
        problem = l1jax.Lasso(A, noisy.ravel(), lam, analysis=D, groups=D.groups)
        return np.asarray(l1jax.solve(problem, tol=tol).x).reshape(noisy.shape)

    def theirs(count: int) -> np.ndarray:
        return skimage.restoration.denoise_tv_chambolle(noisy, lam, eps=0, max_num_iter=count)

    def objective(x: np.ndarray) -> float:
        return np.sum((x - noisy) ** 2) / 2 + lam * _variation(x)

    def good(x: np.ndarray) -> bool:
        return objective(x) <= (1 + accuracy) * optimum

    optimum = objective(ours(accuracy / 30))
    calls: dict[str, Any] = {"l1jax": cheapest(ours, TOLERANCES, good)}
    calls["scikit-image"] = cheapest(theirs, COUNTS, good)
    return row(
        "total variation, denoising",
        f"denoising {side}×{side}, objective within {accuracy:.0e}",
        calls,
    )


def _rows() -> Iterator[list[str]]:
    image = phantom()

    def exact(x: np.ndarray) -> bool:
        return np.mean((x.ravel() - image.ravel()) ** 2) <= 1e-10

    yield _reconstruction("BP, 128×128 phantom, to 100 dB", Sensing.of(image), exact)
    for name, case in (
        ("BP", Sensing.of(photograph(256))),
        ("noisy lasso", Sensing.of(photograph(256), sigma=5, lam=3)),
    ):
        title = f"{name}, 256×256 photograph, objective within 1e-3"
        yield _reconstruction(title, case, _near_optimum(case, 1e-3))
    yield from (_denoising(side, 20, tol) for side in (128, 256) for tol in (1e-2, 1e-3, 1e-4))


def main() -> None:
    """Print the table."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        print_table("Total variation", ["problem", "l1jax, ms", "speed-up over"], _rows())
