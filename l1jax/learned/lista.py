"""Learned ISTA, and its variants with fewer parameters."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._promotion import promoting
from l1jax._pytree import static
from l1jax.learned.maps import apply
from l1jax.learned.thresholding import (
    ThresholdingNetwork,
    minimax_threshold,
    root_mean_square,
    scan_layers,
    select_support,
)
from l1jax.solvers.message_passing.denoisers import soft

# Before training, a threshold is this multiple of AMP's: with no Onsager correction, a lower one
# lets in false entries. Thresholds that are not adaptive fall by `THRESHOLD_DECAY` at each layer.
THRESHOLD = 1.3
THRESHOLD_DECAY = 0.7
# By default support selection ends at this fraction of m: about the most nonzeros that a few layers
# can recover. Entries beyond it are shrunk, which biases them; sparing more keeps false ones alive.
SUPPORT_PER_ROW = 0.27
# The count of spared entries rises evenly, and is full after this fraction of the layers.
SUPPORT_RAMP = 0.4
# The unit of LISTA's free matrix S, times √n. Its noise acts on x itself, not on the error, so it
# limits the accuracy: hence far smaller than the decoder's.
FEEDBACK_UNIT = 0.003


class _LearnedISTA(ThresholdingNetwork):
    """x⁺ = shrink(x + d, θₖ·σ), with d = γₖ·W(b − Ax) and σ the typical entry of d.

    Untrained, it is ISTA with a falling threshold on the problem with whitened rows.
    """

    support: int = static()
    adaptive: bool = static()

    def _start_ista(
        self, A: Any, layers: Any, support: Any, adaptive: bool, real: bool, dense: bool = True
    ) -> None:
        self._start(A, layers, ("log_step", "log_threshold"), dense, real)
        support = self._usual_support if support is None else support
        self._set(support=_inputs.count(support, "support", least=0), adaptive=bool(adaptive))

    @property
    def _usual_support(self) -> int:
        return round(SUPPORT_PER_ROW * min(self.shape))

    def with_operator(self, A: Any) -> Self:
        net = super().with_operator(A)
        follows = self.support == self._usual_support
        return net._replace(support=net._usual_support) if follows else net

    def forward(self, b: Array) -> Array:
        (m, n), depth = self.shape, np.arange(self.layers)
        # WA is about n/m times a projector, and ISTA is stable for steps up to 2/‖WA‖.
        stable = min(1, 2 * m / n)
        steps = stable * jnp.exp(self.parameters["log_step"])
        thresholds = THRESHOLD * minimax_threshold(m, n) * jnp.exp(self.parameters["log_threshold"])
        if not self.adaptive:
            thresholds *= (THRESHOLD_DECAY**depth).astype(thresholds.dtype)
        ramp = np.minimum((depth + 1) / (SUPPORT_RAMP * self.layers), 1)
        spared = np.round(self.support * ramp).astype(np.int32)
        first = stable * root_mean_square(self._project(apply(self.W, b)))

        def layer(
            x: Array, step: Array, threshold: Array, spared: Array, W: Array, S: Array | None = None
        ) -> tuple[Array, Array]:
            move = step * self._project(apply(W, b - apply(self.A, x)))
            threshold = threshold * (root_mean_square(move) if self.adaptive else first)
            point = x + move if S is None else x + move + FEEDBACK_UNIT / n**0.5 * apply(S, x)
            point = self._project(point)
            if self.support:
                x = select_support(point, threshold, spared, continuous=self.adaptive)
            else:
                x = soft(point, threshold)
            return x, x

        free = (self._matrix("feedback"),) if "feedback" in self.parameters else ()
        scalars = (steps, thresholds, spared)
        found = scan_layers(layer, self._zeros(b), scalars, (self._decoder(), *free))
        return self._blended(found, lambda: self._zero_filled(b))


class LISTA(_LearnedISTA):
    """Learned ISTA, after Gregor and LeCun: both of a layer's matrices are free.

        x⁺ = soft(x + γₖ·W(b − Ax) + Sx, θₖ)

    It learns W, S, and each layer's step γₖ and threshold θₖ. S starts at zero.

    Args:
        A: a matrix, or an operator that is small enough to be made dense.
        layers: the depth.
        tied: whether the layers share W and S. Otherwise each has its own.
        adaptive: each threshold follows the typical entry of its layer's step, and so the error
            that is left. False gives the paper's layer: thresholds in units of Wb alone.
        real: whether x is real although A or b is complex.
    """

    @promoting
    def __init__(
        self,
        A: Any,
        layers: int = 16,
        *,
        tied: bool = True,
        adaptive: bool = True,
        real: bool = False,
    ) -> None:
        self._start_ista(A, layers, 0, adaptive, real)
        m, n = self.shape
        self._add_matrix("decoder", (n, m), tied)
        self._add_matrix("feedback", (n, n), tied)


class LISTACPSS(_LearnedISTA):
    """LISTA with coupled matrices and support selection, after Chen, Liu, Wang and Yin.

        x⁺ = shrink(x + γₖ·W(b − Ax), θₖ)

    where `shrink` is soft thresholding that leaves the largest entries as they are. It learns W,
    and each layer's step γₖ and threshold θₖ.

    Args:
        A: a matrix, or an operator that is small enough to be made dense.
        layers: the depth.
        support: how many entries the last layers leave unshrunk; earlier ones leave fewer. Give a
            little more than the most nonzeros you expect. By default 0.27·m; 0 turns it off.
        tied: whether the layers share W. Otherwise each has its own.
        adaptive: each threshold follows the typical entry of its layer's step, and so the error
            that is left. False gives the paper's layer: thresholds in units of Wb alone, and a
            `shrink` that jumps at the threshold.
        real: whether x is real although A or b is complex.
    """

    @promoting
    def __init__(
        self,
        A: Any,
        layers: int = 16,
        *,
        support: int | None = None,
        tied: bool = True,
        adaptive: bool = True,
        real: bool = False,
    ) -> None:
        self._start_ista(A, layers, support, adaptive, real)
        self._add_matrix("decoder", self.shape[::-1], tied)


class ALISTA(_LearnedISTA):
    """Analytic LISTA, after Liu, Chen, Wang and Yin: `LISTACPSS` with W computed from A.

    It learns only each layer's step and threshold, so it trains quickly and on little data.
    An operator with orthogonal rows stays matrix-free. The arguments are those of `LISTACPSS`.

    >>> net = ALISTA([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]], layers=4)
    >>> net, net([2.0, 2.0]).shape
    (<ALISTA: 2×3, 4 layers, 8 parameters>, (3,))
    """

    @promoting
    def __init__(
        self,
        A: Any,
        layers: int = 16,
        *,
        support: int | None = None,
        adaptive: bool = True,
        real: bool = False,
    ) -> None:
        self._start_ista(A, layers, support, adaptive, real, dense=False)
