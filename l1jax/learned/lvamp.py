"""Learned vector approximate message passing."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, real_dtype, real_product, roundoff, sqrt
from l1jax._promotion import promoting
from l1jax._pytree import leaf
from l1jax.learned.maps import apply, product_dtype, stays_matrix_free
from l1jax.learned.network import Network, read_operator
from l1jax.operators import Operator
from l1jax.solvers.message_passing.denoisers import Posterior
from l1jax.solvers.message_passing.linear import decompose, linear_step

# Before training: the share of x that is nonzero, and the noise's power over b's.
DENSITY, NOISE = 0.1, 1e-3
# The noise may be anywhere over many decades, so its parameter moves this many times as fast.
NOISE_PACE = 4
# The slope of the shrinkage is kept this far inside (0, 1).
MARGIN = 1e-3
# The log-odds of the share of r that a layer keeps, and their pace. It steadies small problems.
DAMPING = (-2, 3)
_SCALARS = ("log_noise", "log_odds", "log_spread", "log_error", "log_doubt", "log_damping")


class LVAMP(Network):
    """Learned VAMP, after Borgerding, Schniter and Rangan. It suits noise and an ill-conditioned A.

    A layer is a step of `solvers.VAMP`. In place of fitting them to each b, it learns each layer's
    noise level, the density and the spread of the prior, a factor on t, and a damping of r. Where
    the residual shows a larger error than τ, that takes its place.

    Args:
        A: a matrix or an operator. One with orthogonal rows stays matrix-free; any other is made
            dense, for its singular value decomposition.
        layers: the depth.
    """

    left: Array | None = leaf(2)  # Uᴴ
    values: Array = leaf(1)
    right: Any = leaf(2)  # Vᴴ

    @promoting
    def __init__(self, A: Any, layers: int = 16) -> None:
        layers, factors = _inputs.count(layers, "layers"), _factors(read_operator(A))
        parameters = {name: jnp.zeros(layers, factors["values"].dtype) for name in _SCALARS}
        self._set(parameters=parameters, layers=layers, **factors)

    @property
    def shape(self) -> tuple[int, int]:
        m = self.right.shape[-2] if self.left is None else self.left.shape[-1]
        return m, self.right.shape[-1]

    @promoting
    def with_operator(self, A: Any) -> Self:
        return self._replace(**_factors(read_operator(A, self.shape)))

    def forward(self, b: Array) -> Array:
        (m, n), b = self.shape, b.astype(product_dtype(self.right, b))
        back = self.right.H if isinstance(self.right, Operator) else self.right.conj().T
        # In these units both x and s have a mean square of 1.
        gain, size = sqrt(jnp.mean(self.values**2)), sqrt(_mean_square(b) * m / self.values.size)
        s, eps = (self.values * divide(1, gain)).astype(size.dtype), roundoff(b)
        c = (b if self.left is None else apply(self.left, b)) * divide(1, size)

        def layer(carry: tuple[Array, Array], own: tuple[Array, ...]) -> tuple[Any, Array]:
            (r, tau), (noise, odds, spread, error, doubt, damping) = carry, own
            noise = NOISE * jnp.exp(NOISE_PACE * noise) + eps**2
            miss = c - s * apply(self.right, r)
            tau = jnp.maximum(tau, jnp.exp(doubt) * (_mean_square(miss) - noise)) + eps**2
            gains, t = linear_step(s, tau, noise, n)
            q = r + apply(back, gains * miss)
            odds += math.log(DENSITY / (1 - DENSITY))
            x, slope, *_ = Posterior.of(q, t * jnp.exp(error), odds, jnp.exp(spread) / DENSITY)
            a = jnp.clip(jnp.mean(slope, -1, keepdims=True), MARGIN, 1 - MARGIN)
            held = jax.nn.sigmoid(DAMPING[0] + DAMPING[1] * damping)
            deviation = held * sqrt(tau) + (1 - held) * sqrt(t * a / (1 - a))
            return (held * r + (1 - held) * (x - a * q) / (1 - a), deviation**2), x

        start = jnp.zeros((len(b), n), b.dtype), jnp.ones_like(size)
        scalars = tuple(self.parameters[name].astype(size.dtype) for name in _SCALARS)
        return lax.scan(layer, start, scalars)[1] * (size * divide(1, gain)).astype(size.dtype)


def _mean_square(rows: Array) -> Array:
    return jnp.mean(real_product(rows, rows), -1, keepdims=True)


def _factors(A: Operator) -> dict[str, Any]:
    if not stays_matrix_free(A):
        return dict(zip(("left", "values", "right"), decompose(A.to_dense()), strict=True))
    norm = A.norm()
    values = jnp.full(A.shape[0], norm, real_dtype(A.dtype))
    return {"left": None, "values": values, "right": A if A.orthonormal_rows else A / norm}
