"""What a JAX user would write in an hour. Each takes one trial and a fixed number of steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

Map = Callable[[Array], Array]

# On a GPU, the default precision of a product would not reach the tolerances. On a CPU it does,
# and is the quicker.
exact_products = jax.default_matmul_precision(
    "default" if jax.default_backend() == "cpu" else "highest"
)


def soft(v: Array, threshold: Any) -> Array:
    return v - jnp.clip(v, -threshold, threshold)


@exact_products
def fista(steps: Any, A: Map, At: Map, b: Array, lam: Any, size: Any) -> tuple[Array, Array]:
    """The lasso's x and y, by FISTA with full momentum and restarts (Liang, Luo and Schönlieb).

    On these rows that takes fewer steps than the usual momentum. `size` is up to 4/3 over ‖A‖².
    """

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, ahead = carry
        new = soft(ahead + size * At(b - A(ahead)), size * lam)
        uphill = jnp.vdot(ahead - new, new - x) > 0
        return new, jnp.where(uphill, new, 2 * new - x)

    zero = jnp.zeros_like(At(b))
    x = lax.fori_loop(0, steps, step, (zero, zero))[0]
    return x, (b - A(x)) / lam


@exact_products
def mehrotra(steps: Any, A: Array, b: Array) -> tuple[Array, Array]:
    """Basis pursuit's x and y, by predictor–corrector steps on x = u − v with u, v ≥ 0.

    It takes double precision where JAX has it: in single, the normal equations certify under half
    of the trials. Rows of zeros are allowed.
    """
    A, b, signs = A.astype(float), b.astype(float), jnp.array([[1.0], [-1.0]])
    unused = jnp.diag(~A.any(1))

    def longest(v: Array, dv: Array) -> Array:
        return 1 / jnp.maximum(jnp.max(-dv / v), 1)

    def step(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        u, y = old
        s = 1 - signs * (y @ A)
        factor, mu = cho_factor((A * (u / s).sum(0)) @ A.T + unused), jnp.mean(u * s)

        def direction(target: Any) -> tuple[Array, Array, Array]:
            dy = cho_solve(factor, b - A @ (signs * target / s).sum(0))
            ds = -signs * (dy @ A)
            return (target - u * ds) / s - u, dy, ds

        du, _, ds = direction(0)
        centring = (jnp.mean((u + longest(u, du) * du) * (s + longest(s, ds) * ds)) / mu) ** 3
        du, dy, ds = direction(centring * mu - du * ds)
        new = u + 0.99 * longest(u, du) * du, y + 0.99 * longest(s, ds) * dy
        going = jnp.isfinite(dy).all() & (jnp.vdot(u, s) > 1e-8 * u.sum())
        return jax.tree.map(lambda a, b: jnp.where(going, a, b), new, old)

    x = cho_solve(cho_factor(A @ A.T + unused), b) @ A
    start = jnp.maximum(signs * x, 0) + jnp.mean(jnp.abs(x)), jnp.zeros_like(b)
    u, y = lax.fori_loop(0, steps, step, start)
    return u[0] - u[1], y


def gradient(image: Array) -> Array:
    return jnp.stack(
        [jnp.diff(image, axis=0, append=image[-1:]), jnp.diff(image, axis=1, append=image[:, -1:])]
    )


def chambolle_pock(steps: Any, A: Map, At: Map, b: Array, lam: Any, tau: Any) -> tuple[Array, ...]:
    """x, y and z of the lasso with isotropic total variation, by over-relaxed steps.

    A has orthonormal rows, so the step on the data term is exact.
    """
    x = At(b)
    transposed, sigma = jax.linear_transpose(gradient, x), 1 / (8 * tau)

    def plain(x: Array, z: Array) -> tuple[Array, Array, Array]:
        moved = x - tau * transposed(z)[0]
        y = (b - A(moved)) / (lam + tau)
        new = moved + tau * At(y)
        z = z + sigma * gradient(2 * new - x)
        return new, y, z * lax.rsqrt(jnp.maximum(z[0] ** 2 + z[1] ** 2, 1))

    def step(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        x, _, z = plain(*old)
        return old[0] + 1.9 * (x - old[0]), old[1] + 1.9 * (z - old[1])

    return plain(*lax.fori_loop(0, steps, step, (x, 0 * gradient(x))))


@exact_products
def differentiable_lasso(
    steps: Any, A: Array, b: Array, lam: Any, size: Any
) -> tuple[Array, Array]:
    """`fista`, with the derivative of the optimality conditions on its support."""
    fixed, data = lax.stop_gradient((A, b))
    x, y = fista(steps, lambda v: fixed @ v, lambda r: r @ fixed, data, lam, size)
    kept = x != 0
    hessian = jnp.where(kept[:, None] & kept, fixed.T @ fixed, 0) + jnp.diag(1e-6 + ~kept)
    slope = kept * ((A @ x - b) @ A)
    return x - cho_solve(cho_factor(hessian), slope - lax.stop_gradient(slope)), y


def alista(parameters: Array, A: Array, W: Array, b: Array, support: int) -> Array:
    """The layer of `learned.ALISTA`. Each has the logarithms of a step and of a threshold."""
    spared = jnp.minimum(jnp.arange(1, len(parameters) + 1) / (0.4 * len(parameters)), 1) * support

    def layer(x: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
        (step, factor), count = own
        move = step * (W @ (b - A @ x))
        point, threshold = x + move, factor * jnp.sqrt(jnp.mean(move**2))
        size, shrunk = jnp.abs(lax.stop_gradient(point)), soft(point, threshold)
        large = size > lax.top_k(size, support + 1)[0][count]
        return jnp.where(large, jnp.where(size > 2 * threshold, point, 2 * shrunk), shrunk), None

    own = jnp.exp(parameters), jnp.round(spared).astype(int)
    return lax.scan(layer, jnp.zeros(A.shape[1]), own)[0]
