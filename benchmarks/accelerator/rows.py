"""The rows: their data, l1jax's call with its defaults, the baseline, and the judge of both."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import l1jax
from benchmarks.accelerator import baselines, judges
from benchmarks.accelerator.pictures import pictures
from benchmarks.accelerator.transforms import Cosines, haar, inverse_haar
from benchmarks.data import sparse_rows
from l1jax.operators import Diagonal, FunctionOperator, Gradient, PartialDCT, Wavelet

# The default `tol` in single precision, and one for pictures. A judge allows this factor more, for
# the rounding of a solver's own test.
TOL, PICTURE_TOL, ROUNDING = 1e-4, 1e-2, 1.2
LAM, PICTURE_LAM, NOISE, LEVEL, LAYERS = 0.05, 0.02, 0.01, 4, 16
# HiGHS checks this many verdicts.
CHECKED = 64
# A training step counts only if its gradient is this close to NumPy's.
GRADIENT_TOL = 0.05
# Tuned for the fewest steps: FISTA's step times ‖A‖², that on pictures, and Chambolle–Pock's τ.
FISTA_SIZE, PICTURE_SIZE, TAU = 1.3, 1.1, 0.03

OPTIMIZER = optax.adam(1e-3)


class Sizes(NamedTuple):
    trials: int
    shape: tuple[int, int]
    grid: int  # the side of the phase diagram
    pictures: int
    side: int
    batch: int  # of a training step
    unknowns: int


FULL = Sizes(4096, (100, 256), 16, 64, 256, 256, 2**22)
SMALL = Sizes(8, (20, 51), 2, 2, 48, 8, 2**12)


class Baseline(NamedTuple):
    """`function(steps, *arguments)` gives what l1jax's call does."""

    method: str
    function: Callable[..., Any]
    arguments: tuple
    steps: int  # tuned at the full size
    searched: bool = True  # for the fewest steps that match l1jax's accuracy
    double: bool = False


class Row(NamedTuple):
    description: str
    trials: int
    ours: Callable[..., Any]
    arguments: tuple
    baseline: Baseline
    judge: Callable[[Any], np.ndarray]  # whether each trial has converged, from a result


def pursuits(sizes: Sizes, stacked: bool) -> Row:
    rng, count, (m, n) = np.random.default_rng(0), sizes.trials, sizes.shape
    A = _gaussian(rng, (count, m, n) if stacked else (m, n))
    k, products = round(m * float(l1jax.trials.donoho_tanner(m / n))), judges.products(A)
    b = np.float32(products[0](sparse_rows(rng, n, np.full(count, k))))
    arguments = jax.device_put((A, b))
    baseline = jax.vmap(baselines.mehrotra, (None, 0 if stacked else None, 0))
    return Row(
        f"{count} basis pursuits, {m}×{n} with {k} nonzeros, {'stacked' if stacked else 'shared'}",
        count,
        lambda A, b: _pair(l1jax.solve_batch(l1jax.BasisPursuit(A, b))),
        arguments,
        Baseline("Mehrotra", baseline, arguments, 12, double=_has_double()),
        lambda found: judges.pursuit_error(*products, b, *found) <= ROUNDING * TOL,
    )


def lassos(sizes: Sizes) -> Row:
    A, truths, noise = _noisy(sizes.trials, sizes.shape)
    b, size = truths @ A.T + noise, FISTA_SIZE / float(np.linalg.norm(A, 2)) ** 2
    arguments = jax.device_put((A, b))

    def baseline(steps: Any, A: Any, b: Any) -> Any:
        return baselines.fista(steps, lambda x: A @ x, lambda r: r @ A, b, LAM, size)

    return Row(
        f"{len(b)} lassos on one {len(A)}×{len(A.T)} matrix",
        len(b),
        lambda A, b: _pair(l1jax.solve_batch(l1jax.Lasso(A, b, LAM))),
        arguments,
        Baseline("FISTA", jax.vmap(baseline, (None, None, 0)), arguments, 85),
        lambda found: judges.lasso_gap(*judges.products(A), b, LAM, *found) <= ROUNDING * TOL,
    )


def verdicts(sizes: Sizes) -> Row:
    """Rows of zeros give all points one shape, as in a sweep, which itself cannot be jitted."""
    rng, count, n = np.random.default_rng(0), sizes.trials, sizes.shape[1] // 2
    shares = (np.arange(sizes.grid) + 0.5) / sizes.grid
    delta, rho = (np.resize(axis, count) for axis in np.meshgrid(shares, shares))
    m = np.ceil(delta * n).astype(int)
    A = _gaussian(rng, (count, m.max(), n)) * (np.arange(m.max()) < m[:, None])[..., None]
    truths = np.float32(sparse_rows(rng, n, np.ceil(rho * m)))
    checked = rng.permutation(count)[:CHECKED]
    expected = [judges.is_recovered(A[trial], truths[trial]) for trial in checked]

    def ours(A: Any, truths: Any) -> Any:
        verdict = l1jax.trials.recovers(A, truths)
        return verdict.recovered, verdict.decided

    def baseline(steps: Any, A: Any, truth: Any) -> Any:
        """It has failed if a feasible x has a lower norm."""
        A, truth = A.astype(float), truth.astype(float)
        with jax.default_matmul_precision("highest"):
            x = baselines.mehrotra(steps, A, b := A @ truth)[0]
            feasible = jnp.linalg.norm(A @ x - b) < 1e-2 * TOL * jnp.linalg.norm(b)
        recovered = jnp.linalg.norm(x - truth) < TOL * jnp.linalg.norm(truth)
        return recovered, recovered | (feasible & (jnp.abs(x).sum() < jnp.abs(truth).sum()))

    def judge(found: Any) -> np.ndarray:
        recovered, decided = found
        return decided & np.all((recovered[checked] == expected) | ~decided[checked])

    arguments, mapped = jax.device_put((A, truths)), jax.vmap(baseline, (None, 0, 0))
    return Row(
        f"a {sizes.grid}×{sizes.grid} phase diagram of {count} verdicts, n = {n}",
        count,
        ours,
        arguments,
        Baseline("Mehrotra", mapped, arguments, 10, double=_has_double()),
        judge,
    )


def wavelets(sizes: Sizes) -> Row:
    cosines, A, b, description = _camera(sizes)
    shape = cosines.signs.shape
    if importlib.util.find_spec("pywt"):
        A, description = A @ Wavelet(shape, "haar", LEVEL).H, f"{description}, by Haar wavelets"
    else:  # `Wavelet` takes its filters from PyWavelets

        def synthesis(x: Any) -> Any:
            return inverse_haar(x.reshape(shape), LEVEL).ravel()

        A = A @ FunctionOperator(synthesis, (A.shape[1],) * 2, orthonormal_rows=True)
        description += ", by Haar wavelets as a FunctionOperator"

    def maps(cosines: Cosines) -> tuple[Any, Any]:
        return (
            lambda x: cosines.forward(inverse_haar(x, LEVEL)),
            lambda y: haar(cosines.adjoint(y), LEVEL),
        )

    def baseline(steps: Any, cosines: Cosines, b: Any) -> Any:
        return baselines.fista(steps, *maps(cosines), b, PICTURE_LAM, PICTURE_SIZE)

    def judge(found: Any) -> np.ndarray:
        x, y = found[0].reshape(-1, *shape), found[1]
        return judges.lasso_gap(*maps(cosines), b, PICTURE_LAM, x, y) <= ROUNDING * PICTURE_TOL

    return Row(
        description,
        len(b),
        lambda A, b: _pair(l1jax.solve_batch(l1jax.Lasso(A, b, PICTURE_LAM), tol=PICTURE_TOL)),
        (A, jax.device_put(b)),
        Baseline("FISTA", jax.vmap(baseline, (None, None, 0)), jax.device_put((cosines, b)), 64),
        judge,
    )


def variation(sizes: Sizes) -> Row:
    cosines, A, b, description = _camera(sizes)
    shape = cosines.signs.shape

    def ours(A: Any, b: Any) -> Any:
        D = Gradient(shape)
        problem = l1jax.Lasso(A, b, PICTURE_LAM, analysis=D, groups=D.groups)
        found = l1jax.solve_batch(problem, tol=PICTURE_TOL)
        return found.x, found.y, found.z

    def baseline(steps: Any, cosines: Cosines, b: Any) -> Any:
        return baselines.chambolle_pock(
            steps, cosines.forward, cosines.adjoint, b, PICTURE_LAM, TAU
        )

    def judge(found: Any) -> np.ndarray:
        x, y, z = found[0].reshape(-1, *shape), found[1], found[2].reshape(-1, 2, *shape)
        gaps = judges.variation_gap(cosines.forward, cosines.adjoint, b, PICTURE_LAM, x, y, z)
        return gaps <= ROUNDING * PICTURE_TOL

    mapped = jax.vmap(baseline, (None, None, 0))
    return Row(
        f"{description}, by total variation",
        len(b),
        ours,
        (A, jax.device_put(b)),
        Baseline("Chambolle–Pock", mapped, jax.device_put((cosines, b)), 80),
        judge,
    )


def training(sizes: Sizes) -> Row:
    A, truths, noise = _noisy(sizes.batch, sizes.shape)
    size = FISTA_SIZE / float(np.linalg.norm(A, 2)) ** 2
    expected = judges.sensing_gradient(A, truths, noise, LAM)

    def step(solve: Callable[..., Any], A: Any, state: Any, truths: Any, noise: Any) -> Any:
        def estimate(A: Any) -> Any:
            return solve(A, jnp.matmul(truths, A.T, precision="highest") + noise)

        return _training_step(estimate, A, state, truths)

    def ours(A: Any, b: Any) -> Any:
        return _pair(l1jax.solve_batch(l1jax.Lasso(A, b, LAM)))

    def baseline(steps: Any, *arguments: Any) -> Any:
        mapped = jax.vmap(baselines.differentiable_lasso, (None, None, 0, None, None))
        return step(lambda A, b: mapped(steps, A, b, LAM, size), *arguments)

    def judge(found: Any) -> np.ndarray:
        pair, gradient, _ = found
        gaps = judges.lasso_gap(*judges.products(A), truths @ A.T + noise, LAM, *pair)
        right = np.linalg.norm(gradient - expected) <= GRADIENT_TOL * np.linalg.norm(expected)
        return right & (gaps <= ROUNDING * TOL)

    arguments = jax.device_put((A, OPTIMIZER.init(A), truths, noise))
    return Row(
        f"a training step on a {len(A)}×{len(A.T)} matrix, through {len(truths)} lassos",
        len(truths),
        functools.partial(step, ours),
        arguments,
        Baseline("FISTA with an implicit derivative", baseline, arguments, 85),
        judge,
    )


def alista(sizes: Sizes) -> Row:
    """The baseline is the same network. A trial has converged if x is within 10% of the truth."""
    A, truths, noise = _noisy(sizes.batch, sizes.shape)
    (m, n), net = A.shape, l1jax.learned.ALISTA(A, LAYERS)
    data = jax.device_put((truths @ A.T + noise, truths))

    def ours(net: Any, state: Any, b: Any, truths: Any) -> Any:
        return _training_step(
            lambda own: (net.with_parameters(own)(b),), net.parameters, state, truths
        )

    def baseline(_: int, parameters: Any, state: Any, A: Any, W: Any, b: Any, truths: Any) -> Any:
        mapped = jax.vmap(
            functools.partial(baselines.alista, support=round(0.27 * m)), (None, None, None, 0)
        )
        return _training_step(lambda own: (mapped(own, A, W, b),), parameters, state, truths)

    def judge(found: Any) -> np.ndarray:
        (x,), gradient, _ = found
        near = np.linalg.norm(x - truths, axis=1) <= 0.1 * np.linalg.norm(truths, axis=1)
        return near & all(np.isfinite(part).all() for part in jax.tree.leaves(gradient))

    W = np.linalg.pinv(A)
    W /= np.diag(W @ A)[:, None]
    start = np.log(
        np.float32([[2 * m / n, 1.3 * (0.72 * np.sqrt(2 * np.log(n / m)) + 0.15)]] * LAYERS)
    )
    own = jax.device_put((start, OPTIMIZER.init(start), A, W))
    return Row(
        f"a training step of ALISTA, {m}×{n} with {LAYERS} layers, on {len(truths)} signals",
        len(truths),
        ours,
        (net, OPTIMIZER.init(net.parameters), *data),
        Baseline("ALISTA by lax.top_k", baseline, (*own, *data), LAYERS, searched=False),
        judge,
    )


def transform(sizes: Sizes) -> Row:
    rng, n = np.random.default_rng(0), sizes.unknowns
    cosines = Cosines(np.sort(rng.permutation(n)[: n // 4]), np.ones(n, np.float32))
    truth = rng.standard_normal(n) * (rng.random(n) < 1 / 32)
    b = np.float32(cosines.forward(truth) + NOISE * rng.standard_normal(n // 4))

    def baseline(steps: Any, rows: Any, b: Any) -> Any:
        own = Cosines(rows, jnp.ones(n))
        return baselines.fista(steps, own.forward, own.adjoint, b, LAM / 4, FISTA_SIZE)

    def judge(found: Any) -> np.ndarray:
        x, y = (v[None] for v in found)
        gaps = judges.lasso_gap(cosines.forward, cosines.adjoint, b[None], LAM / 4, x, y)
        return gaps <= ROUNDING * TOL

    return Row(
        f"one lasso on a partial DCT, {n // 4}×{n}",
        1,
        lambda A, b: _pair(l1jax.solve(l1jax.Lasso(A, b, LAM / 4))),
        (PartialDCT(n, cosines.rows), jax.device_put(b)),
        Baseline("FISTA", baseline, jax.device_put((cosines.rows, b)), 50),
        judge,
    )


ROWS: dict[str, Callable[[Sizes], Row]] = {
    "shared": functools.partial(pursuits, stacked=False),
    "stacked": functools.partial(pursuits, stacked=True),
    "lassos": lassos,
    "verdicts": verdicts,
    "wavelets": wavelets,
    "variation": variation,
    "training": training,
    "alista": alista,
    "dct": transform,
}


def _pair(solution: l1jax.Solution) -> tuple[Any, Any]:
    return solution.x, solution.y


def _has_double() -> bool:
    return jax.default_backend() != "tpu"


def _gaussian(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.standard_normal(shape, np.float32) / shape[-2] ** 0.5


def _noisy(count: int, shape: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """A, signals with about half the nonzeros that it can recover, and noise."""
    rng, (m, n) = np.random.default_rng(0), shape
    truths = np.float32(sparse_rows(rng, n, np.full(count, m // 6)))
    return _gaussian(rng, shape), truths, NOISE * rng.standard_normal((count, m), np.float32)


def _camera(sizes: Sizes) -> tuple[Cosines, Any, np.ndarray, str]:
    """The measurement, without l1jax and as an operator; b; and a description."""
    rng, side = np.random.default_rng(0), sizes.side
    rows = np.sort(rng.permutation(side**2)[: side**2 // 4])
    cosines = Cosines(rows, rng.choice(np.float32([-1, 1]), (side, side)))
    images, kind = pictures(rng, sizes.pictures, side)
    b = cosines.forward(images) + NOISE * rng.standard_normal((len(images), rows.size))
    A = PartialDCT((side, side), rows) @ Diagonal(cosines.signs.ravel())
    return cosines, A, np.float32(b), f"{len(b)} {kind}, {side}×{side}, from a quarter of a DCT"


def _training_step(estimate: Callable[[Any], Any], parameters: Any, state: Any, truths: Any) -> Any:
    """What `estimate` gives, with x first; the squared error's gradient; and Adam's update."""

    def loss(parameters: Any) -> Any:
        found = estimate(parameters)
        return jnp.sum((found[0] - truths) ** 2) / len(truths), found

    gradient, found = jax.grad(loss, has_aux=True)(parameters)
    updates, state = OPTIMIZER.update(gradient, state)
    return found, gradient, (optax.apply_updates(parameters, updates), state)
