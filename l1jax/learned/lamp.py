"""Learned approximate message passing."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from l1jax._promotion import promoting
from l1jax.learned.maps import apply, product_dtype
from l1jax.learned.thresholding import (
    ThresholdingNetwork,
    minimax_threshold,
    root_mean_square,
    scan_layers,
)
from l1jax.operators import Operator
from l1jax.solvers.message_passing.denoisers import soft, soft_divergence


class LAMP(ThresholdingNetwork):
    """Learned AMP with soft thresholding, after Borgerding, Schniter and Rangan.

        x⁺ = βₖ·soft(x + γₖ·Wv, αₖ·σ),  with σ the typical entry of γₖ·Wv
        v⁺ = b − Ax⁺ + μₖ·(βₖ‖x⁺‖₀/m)·v

    from v = b. The last term, Onsager's correction, keeps the error entering each threshold close
    to Gaussian. It learns W and each layer's αₖ, βₖ, γₖ and μₖ. Untrained, it is AMP on the problem
    with whitened rows.

    Args:
        A: a matrix or an operator. One with orthogonal rows stays matrix-free if `tied`, and W is
            then not learned.
        layers: the depth.
        tied: whether the layers share W. Otherwise each has its own.
        real: whether x is real although A or b is complex.
    """

    @promoting
    def __init__(self, A: Any, layers: int = 16, *, tied: bool = True, real: bool = False) -> None:
        self._start(A, layers, _SCALARS, not tied, real)
        if not isinstance(self.A, Operator):
            self._add_matrix("decoder", self.shape[::-1], tied)

    def with_parameters(self, parameters: Any) -> Self:
        """This network with other `parameters`. A learned W among them makes it dense."""
        if "decoder" in parameters and isinstance(self.A, Operator):
            dense = LAMP(self.A.to_dense(), self.layers, real=self.real)._replace(
                images=self.images
            )
            return self._replace(**vars(dense)).with_parameters(parameters)
        return super().with_parameters(parameters)

    def forward(self, b: Array) -> Array:
        m, n = self.shape

        def layer(
            carry: tuple[Array, Array], alpha: Array, beta: Array, gamma: Array, mu: Array, W: Array
        ) -> tuple[tuple[Array, Array], Array]:
            x, v = carry
            move = gamma * self._project(apply(W, v))
            threshold = minimax_threshold(m, n) * alpha * root_mean_square(move)
            point = x + move
            x = beta * soft(point, threshold)
            onsager = mu * beta * soft_divergence(point, threshold) / m
            return (x, b - apply(self.A, x) + onsager * v), x

        x = self._zeros(b)
        scalars = tuple(jnp.exp(self.parameters[name]) for name in _SCALARS)
        start = x, b.astype(product_dtype(self.A, b))
        found = scan_layers(layer, start, scalars, (self._decoder(),))
        return self._blended(found, lambda: self._zero_filled(b))


_SCALARS = ("log_threshold", "log_gain", "log_step", "log_onsager")
