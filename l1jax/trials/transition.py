"""Where theory puts the phase transition of basis pursuit."""

from typing import Any

import numpy as np

from l1jax import _inputs

# The best threshold is under 8 for m/n down to 1e-14. The maximum is smooth, so this spacing
# costs about 1e-7.
_THRESHOLDS = np.linspace(1e-6, 8, 16_001)


def donoho_tanner(delta: Any, signals: str = "real") -> np.ndarray:
    """The ρ = k/m under which basis pursuit recovers most signals, as n grows with m/n = `delta`.

    This is the weak transition for Gaussian matrices, and `signals` is "real", "nonneg" or
    "complex". It is where m equals the statistical dimension of the ℓ1 norm's descent cone,

        d·m = min over τ of k·(d + τ²) + (n − k)·E(|g| − τ)₊²,

    for a standard normal g with d real coordinates (g in place of |g| for "nonneg").

    >>> print(donoho_tanner(0.5).round(3))
    0.386
    """
    from scipy.special import ndtr  # slow to import, and seldom needed

    signals = _inputs.choice(signals, "signals", ("real", "nonneg", "complex"))
    delta = np.asarray(_inputs.read_real(delta, "delta"), float)
    if not np.all((delta > 0) & (delta <= 1)):
        raise ValueError("delta is m/n, and must lie in (0, 1]. Divide m by n.")
    tau = _THRESHOLDS
    density, tail = np.exp(-(tau**2) / 2) / np.sqrt(2 * np.pi), ndtr(-tau)
    one_sided = (1 + tau**2) * tail - tau * density
    d, excess = {
        "real": (1, 2 * one_sided),
        "nonneg": (1, one_sided),
        "complex": (2, np.sqrt(8 * np.pi) * (density - tau * tail)),
    }[signals]
    sparsity = [np.max((d * ratio - excess) / (d + tau**2 - excess)) for ratio in delta.flat]
    return np.reshape(sparsity, delta.shape) / delta
