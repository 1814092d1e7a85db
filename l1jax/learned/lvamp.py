"""Learned vector approximate message passing."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, real_dtype, real_product, roundoff, sqrt
from l1jax._promotion import promoting
from l1jax._pytree import leaf
from l1jax.learned.inputs import Images, read_operator
from l1jax.learned.maps import adjoint_of, apply, column_squares, product_dtype, stays_matrix_free
from l1jax.learned.network import BLEND, MatrixNetwork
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
# x is taken for a picture's coefficients if some entry is measured this much more than the median.
UNEVEN = 0.3
# No entry counts as measured by less than this share of the mean, which bounds its gain.
LEAST_COVERAGE = 0.1
# For a picture, where the logarithms of the odds, the spread and the damping start. Most of its
# coefficients are small but not zero, and its errors are far from independent.
PICTURE = 4.0, -1.5, 1.2
# Taking the real part leaves at least this share of an error.
LEAST_REAL = 0.1
_SCALARS = ("log_noise", "log_odds", "log_spread", "log_error", "log_doubt", "log_damping")


class LVAMP(MatrixNetwork):
    """Learned VAMP, after Borgerding, Schniter and Rangan. It suits noise and an ill-conditioned A.

    A layer is a step of `solvers.VAMP`. In place of fitting them to each b, it learns each layer's
    noise level, the density and the spread of the prior, a factor on t, and a damping of r. Where
    the residual shows a larger error than τ, that takes its place.

    VAMP assumes that all entries of x are alike, and measured alike. A picture's wavelet
    coefficients are not: the coarse ones are huge, and a Fourier mask measures them almost fully.
    So for a picture, each entry has its own gain and error, from how fully A measures it. Its prior
    then follows its own size, and τ comes from the residual alone.

    Args:
        A: a matrix or an operator. One with orthogonal rows stays matrix-free; any other is made
            dense, for its singular value decomposition.
        layers: the depth.
        real: whether x is real although A or b is complex.
        picture: whether x holds a picture's coefficients. By default, if A acts on images and
            measures some entries far more fully than most.
    """

    left: Array | None = leaf(2)  # Uᴴ
    values: Array = leaf(1)
    right: Any = leaf(2)  # Vᴴ
    coverage: Array | None = leaf(1)  # for a picture: the squared columns of Vᴴ, over their mean

    @promoting
    def __init__(
        self, A: Any, layers: int = 16, *, real: bool = False, picture: bool | None = None
    ) -> None:
        layers, A = _inputs.count(layers, "layers"), read_operator(A)
        self._set(layers=layers, real=bool(real), images=Images.of(A), **_factors(A))
        self._start_parameters(_SCALARS, self.values.dtype)
        if picture is None and BLEND in self.parameters and not _inputs.is_traced(self.right):
            with jax.core.eval_context():
                squares = np.asarray(column_squares(self.right))
            picture = squares.max() > np.median(squares) + UNEVEN
        self._set(coverage=_coverage(self.right) if picture else None)

    @property
    def shape(self) -> tuple[int, int]:
        m = self.right.shape[-2] if self.left is None else self.left.shape[-1]
        return m, self.right.shape[-1]

    @promoting
    def with_operator(self, A: Any) -> Self:
        A = read_operator(A)
        net = self._replace(**_factors(A), images=self._images(A))
        return net if self.coverage is None else net._replace(coverage=_coverage(net.right))

    def _for_sparse_signals(self) -> Self:
        return super()._for_sparse_signals()._replace(coverage=None)

    def forward(self, b: Array) -> Array:
        (m, n), b = self.shape, b.astype(product_dtype(self.right, b))
        back = adjoint_of(self.right)
        # In these units both x and s have a mean square of 1.
        gain, size = sqrt(jnp.mean(self.values**2)), sqrt(_mean_square(b) * m / self.values.size)
        s, eps = (self.values * divide(1, gain)).astype(size.dtype), roundoff(b)
        c = (b if self.left is None else apply(self.left, b)) * divide(1, size)

        coverage = None if self.coverage is None else self.coverage.astype(size.dtype)

        def layer(carry: tuple[Array, Array], own: tuple[Array, ...]) -> tuple[Any, Array]:
            (r, tau), (noise, odds, spread, error, doubt, damping) = carry, own
            noise = NOISE * jnp.exp(NOISE_PACE * noise) + eps**2
            miss = c - s * apply(self.right, r)
            if coverage is None:
                tau = jnp.maximum(tau, jnp.exp(doubt) * (_mean_square(miss) - noise)) + eps**2
            else:
                tau = jnp.exp(doubt) * _mean_square(miss) + eps**2
            gains, t = linear_step(s, tau, noise, n)
            move = apply(back, gains * miss)
            if coverage is not None:
                move, t = move / coverage, jnp.maximum((t + tau) / coverage - tau, noise)
            if self.real:  # the imaginary part is all error
                dropped = _mean_square(move.imag) / jnp.mean(t, -1, keepdims=True)
                t = t * jnp.maximum(1 - dropped, LEAST_REAL)
            q, doubted = r + self._project(move), t * jnp.exp(error)
            variance = jnp.exp(spread) / DENSITY
            if coverage is not None:
                odds, damping = odds + PICTURE[0], damping + PICTURE[2]
                variance = jnp.exp(spread + PICTURE[1]) * (doubted + real_product(q, q))
            odds += math.log(DENSITY / (1 - DENSITY))
            x, slope, *_ = Posterior.of(q, doubted, odds, variance)
            a = jnp.clip(jnp.mean(slope, -1, keepdims=True), MARGIN, 1 - MARGIN)
            held = jax.nn.sigmoid(DAMPING[0] + DAMPING[1] * damping)
            deviation = held * sqrt(tau) + (1 - held) * sqrt(t.mean(-1)[:, None] * a / (1 - a))
            return (held * r + (1 - held) * (x - a * q) / (1 - a), deviation**2), x

        start = self._project(jnp.zeros((len(b), n), b.dtype)), jnp.ones_like(size)
        scalars = tuple(self.parameters[name].astype(size.dtype) for name in _SCALARS)
        found = lax.scan(layer, start, scalars)[1]
        return self._blended(found, lambda: apply(back, s * c)) * (size * divide(1, gain)).astype(
            size.dtype
        )


def _mean_square(rows: Array) -> Array:
    return jnp.mean(real_product(rows, rows), -1, keepdims=True)


def _coverage(right: Any) -> Array:
    squares = column_squares(right)
    return jnp.maximum(divide(squares, jnp.mean(squares)), LEAST_COVERAGE)


def _factors(A: Operator) -> dict[str, Any]:
    if not stays_matrix_free(A):
        return dict(zip(("left", "values", "right"), decompose(A.to_dense()), strict=True))
    norm = A.norm()
    values = jnp.full(A.shape[0], norm, real_dtype(A.dtype))
    return {"left": None, "values": values, "right": A if A.orthonormal_rows else A / norm}
