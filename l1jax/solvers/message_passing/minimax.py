"""The threshold at which soft thresholding recovers the most nonzeros, and how many those are."""

from typing import Any

import numpy as np

# The best threshold is under 8 for m/n down to 1e-14. The maximum is smooth, so this spacing
# costs about 1e-7 in the density.
_THRESHOLDS = np.linspace(1e-6, 8, 16_001)


def minimax(delta: Any, d: int, nonneg: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The largest k/n for each m/n = `delta`, and the τ that reaches it, for which

        d·m = k·(d + τ²) + (n − k)·E(|g| − τ)₊²

    g is standard normal with d real coordinates. With `nonneg`, g stands in place of |g|.
    """
    from scipy.special import gammaincc, gammaln  # slow to import, and seldom needed

    tau = _THRESHOLDS + np.sqrt(d - 1) * _THRESHOLDS / _THRESHOLDS[-1]

    def moment(power: int) -> np.ndarray:
        """E |g|ᵖ over |g| > τ."""
        ratio = np.exp(gammaln((d + power) / 2) - gammaln(d / 2))
        return 2 ** (power / 2) * ratio * gammaincc((d + power) / 2, tau**2 / 2)

    excess = (moment(2) - 2 * tau * moment(1) + tau**2 * moment(0)) / (1 + nonneg)
    curves = ((d * ratio - excess) / (d + tau**2 - excess) for ratio in np.ravel(delta))
    found = np.array([(curve.max(), tau[curve.argmax()]) for curve in curves]).reshape(-1, 2)
    return found[:, 0].reshape(np.shape(delta)), found[:, 1].reshape(np.shape(delta))
