"""Where theory puts the phase transition of basis pursuit."""

from typing import Any

import numpy as np

from l1jax import _inputs
from l1jax.solvers.message_passing.minimax import minimax


def donoho_tanner(delta: Any, signals: str = "real", *, size: int = 1) -> np.ndarray:
    """The ρ = k/m under which basis pursuit recovers most signals, as n grows with m/n = `delta`.

    This is the weak transition for Gaussian matrices, and `signals` is "real", "nonneg" or
    "complex". It is where m equals the statistical dimension of the ℓ1 norm's descent cone,

        d·m = min over τ of k·(d + τ²) + (n − k)·E(|g| − τ)₊²,

    for a standard normal g with d real coordinates (g in place of |g| for "nonneg").

    With `size`, k counts groups of that many consecutive entries, and "nonneg" is refused. For
    that many joint signals, multiply the result by `size`. That is only an upper estimate, since it
    holds for a different matrix on each signal.

    >>> print(donoho_tanner(0.5).round(3))
    0.386
    """
    signals = _inputs.choice(signals, "signals", ("real", "nonneg", "complex"))
    delta = np.asarray(_inputs.read_real(delta, "delta"), float)
    if not np.all((delta > 0) & (delta <= 1)):
        raise ValueError("delta is m/n, and must lie in (0, 1]. Divide m by n.")
    size, parts = _inputs.count(size, "size"), 2 if signals == "complex" else 1
    if signals == "nonneg" and size > 1:
        raise ValueError('There is no curve for "nonneg" groups. Give size=1, or "real" signals.')
    return minimax(delta, size * parts, signals == "nonneg")[0] / (delta * size)
