"""Training steps through `solve`, beside JAXopt and hand-written unrolled steps.

All are jitted, in single precision, and ours gets its defaults. Each rival gets its best setting,
and the fewest steps that bring its gradient as near to the exact one as ours is. A second row asks
the rivals only for the error that we promise.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import l1jax
from benchmarks.data import patches, sparse_rows
from benchmarks.timing import print_table, race

COUNTS = [round(20 * 2 ** (k / 2)) for k in range(15)]
# No rival is asked for an error under this.
FLOOR = 1e-3
SIDE, LAM = 64, 0.05
Solver = Callable[[Any, Any], Any]  # from the parameter and the data to the solutions


def _accelerated(step: Callable[[Any], Any], start: Any, count: int) -> Any:
    """FISTA's iteration of a proximal gradient step."""

    def advance(pair: Any, k: Any) -> Any:
        new = step(pair[1])
        return (new, new + k / (k + 3) * (new - pair[0])), None

    return lax.scan(advance, (start, start), jnp.arange(count, dtype=start.dtype))[0][0]


def _jaxopt(smooth: Callable, prox: Callable, size: float, count: int) -> Any:
    with warnings.catch_warnings(action="ignore"):
        import jaxopt

    # Its linear solve gets as many iterations as its solver.
    linear = functools.partial(jaxopt.linear_solve.solve_normal_cg, tol=1e-4, maxiter=count)
    return jaxopt.ProximalGradient(
        smooth, prox, stepsize=size, maxiter=count, tol=1e-6, implicit_diff_solve=linear
    )


def _soft(v: Any, threshold: Any) -> Any:
    return v - jnp.clip(v, -threshold, threshold)


def lassos() -> tuple[Any, Any, Any, Solver, dict[str, list[Callable]]]:
    """A, the data, the truth, our solver, and each rival's solvers for a count of steps."""
    rng = np.random.default_rng(0)
    A, X = rng.standard_normal((100, 256)) / 10, sparse_rows(rng, 256, np.full(64, 10))
    size = float(np.linalg.norm(A, 2) ** -2)

    def unrolled(count: int, A: Any, B: Any) -> Any:
        start = jnp.zeros(X.shape, A.dtype)
        return _accelerated(lambda x: _soft(x + size * (B - x @ A.T) @ A, size * LAM), start, count)

    def implicit(count: int, A: Any, B: Any) -> Any:
        method = _jaxopt(
            lambda x, A: jnp.sum((x @ A.T - B) ** 2) / 2,
            lambda v, lam, t: _soft(v, t * lam),
            size,
            count,
        )
        return method.run(jnp.zeros(X.shape, A.dtype), LAM, A).params

    def ours(A: Any, B: Any, **options: Any) -> Any:
        return l1jax.solve_batch(l1jax.Lasso(A, B, LAM), **options).x

    B = X @ A.T + 0.01 * rng.standard_normal((64, 100))
    return A, B, X, ours, {"unrolled": [unrolled], "JAXopt": [implicit]}


def _gradient(x: Any) -> Any:
    return jnp.stack(
        [jnp.diff(x, axis=k, append=lax.slice_in_dim(x, -1, None, axis=k)) for k in (1, 2)]
    )


def _divergence(z: Any) -> Any:
    """For a z that is zero at the far edges."""
    return jnp.diff(z[0], axis=1, prepend=0.0) + jnp.diff(z[1], axis=2, prepend=0.0)


def _project(z: Any, radii: Any) -> Any:
    return z * (radii * lax.rsqrt(jnp.maximum(z[0] ** 2 + z[1] ** 2, radii**2)))


def denoisings() -> tuple[Any, Any, Any, Solver, dict[str, list[Callable]]]:
    """The same for a map of weights. JAXopt takes accelerated steps on the dual problem.

    Unrolled, those steps have a derivative that diverges. So Chambolle and Pock's are unrolled.
    """
    rng = np.random.default_rng(0)
    X = patches(SIDE, 16, 0).reshape(16, SIDE, SIDE)
    X = X / X.max((1, 2), keepdims=True)

    def unrolled(tau: float, count: int, weights: Any, B: Any) -> Any:
        def step(pair: Any, _: None) -> Any:
            x, z = pair
            new = (x + tau * (B + _divergence(z))) / (1 + tau)
            return (new, _project(z + _gradient(2 * new - x) / (8 * tau), weights)), None

        return lax.scan(step, (B, jnp.zeros((2, *B.shape), B.dtype)), length=count)[0][0]

    def implicit(count: int, weights: Any, B: Any) -> Any:
        def image(z: Any) -> Any:
            return B - jax.linear_transpose(_gradient, B)(z)[0]

        method = _jaxopt(
            lambda z: jnp.sum(image(z) ** 2) / 2, lambda z, w, _: _project(z, w), 1 / 8, count
        )
        return image(method.run(jnp.zeros((2, *B.shape), B.dtype), weights).params)

    def ours(weights: Any, B: Any, **options: Any) -> Any:
        A, penalty = (
            l1jax.operators.Identity(B.shape[1:]),
            l1jax.penalties.TotalVariation(B.shape[1:]),
        )
        problem = l1jax.Lasso(A, B, 1.0, penalty=penalty, weights=weights)
        return l1jax.solve_batch(problem, **options).x.reshape(B.shape)

    weights, B = rng.uniform(0.05, 0.12, X.shape[1:]), X + 0.1 * rng.standard_normal(X.shape)
    settings = [functools.partial(unrolled, tau) for tau in (0.04, 0.028, 0.02, 0.014)]
    return weights, B, X, ours, {"unrolled": settings, "JAXopt": [implicit]}


def _rows(name: str, case: Any, promised: float) -> Iterator[list[str]]:
    parameter, B, X, ours, rivals = case

    def step(solver: Solver) -> Callable[[], Any]:
        function = jax.value_and_grad(lambda p, B: jnp.sum((solver(p, B) - X) ** 2))
        return functools.partial(jax.jit(function), *jax.device_put((parameter, B)))

    def error(call: Callable[[], Any]) -> float:
        return float(np.linalg.norm(np.asarray(call()[1]) - exact) / np.linalg.norm(exact))

    @functools.cache
    def attempt(solver: Callable, count: int) -> tuple[float, int, Callable[[], Any]]:
        call = step(functools.partial(solver, count))
        return error(call), count, call

    def cheapest(settings: list[Callable], limit: float) -> tuple[float, int, Callable[[], Any]]:
        for count in COUNTS:
            if (best := min(attempt(solver, count) for solver in settings))[0] <= limit:
                break
        return best

    with jax.enable_x64(True):
        exact = np.asarray(step(functools.partial(ours, tol=1e-7))()[1])
    with jax.enable_x64(False):
        own = error(mine := step(ours))
        for limit in (max(own, FLOOR), promised):
            found = {rival: cheapest(settings, limit) for rival, settings in rivals.items()}
            times = race({"l1jax": mine, **{k: each[2] for k, each in found.items()}}, 3)
            cells = (
                f"{times[k] / times['l1jax']:.1f} ({count} steps, {reached:.2%})"
                for k, (reached, count, _) in found.items()
            )
            yield [name, f"{1e3 * times['l1jax']:.3g}", f"{own:.1e}", *cells]


def main() -> None:
    """Print the table."""
    header = ["step", "l1jax, ms", "its error", "speed-up over unrolled steps", "over JAXopt"]
    cases = {
        "64 lassos, 100×256; the gradient in A": (lassos, 1e-2),
        "16 denoisings, 64×64; the gradient in a map of weights": (denoisings, 2e-2),
    }
    rows = (row for name, (make, limit) in cases.items() for row in _rows(name, make(), limit))
    print_table("Training steps", header, rows)
