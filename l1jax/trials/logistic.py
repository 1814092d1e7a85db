"""Locates a sweep's transition by a logistic fit."""

import dataclasses
from statistics import NormalDist

import numpy as np

MOST_STEPS = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Transition:
    """Where the success rate passes 50%. Each array has an entry for each curve.

    Attributes:
        along: the parameter that varies along a curve. The figures are in its units.
        grid: the values of the parameters that are fixed on each curve.
        midpoint: the 50% point. NaN if the curve's rates do not reach 50% from both sides.
        width: the distance from the 90% point to the 10% point.
        midpoint_interval: the lower and upper confidence limits of `midpoint`.
        width_interval: those of `width`.
    """

    along: str
    grid: dict[str, np.ndarray]
    midpoint: np.ndarray
    midpoint_interval: tuple[np.ndarray, np.ndarray]
    width: np.ndarray
    width_interval: tuple[np.ndarray, np.ndarray]

    def table(self) -> dict[str, np.ndarray]:
        """Every figure as a named column, as `pandas.DataFrame` takes them."""
        columns = dict(self.grid)
        for name in ("midpoint", "width"):
            low, high = getattr(self, f"{name}_interval")
            columns |= {name: getattr(self, name), f"{name}_low": low, f"{name}_high": high}
        return columns


def fit(x: np.ndarray, successes: np.ndarray, counts: np.ndarray, confidence: float) -> np.ndarray:
    """The midpoint and its limits, and then the width and its limits.

    Firth's penalty keeps the fit finite where the rates jump from 1 to 0. A sweep's points share
    their random keys, so the limits allow for outcomes that are fully correlated between points.
    """
    x, successes, counts = (v[counts > 0] for v in (x, successes, counts))
    rates = successes / counts
    if len(set(x)) < 2 or not rates.min() <= 0.5 <= rates.max() or np.ptp(rates) == 0:
        return np.full(6, np.nan)
    centre, unit = x.mean(), x.std()
    design, line = np.column_stack([np.ones(x.size), (x - centre) / unit]), np.zeros(2)
    for _ in range(MOST_STEPS):
        p = (1 + np.tanh(design @ line / 2)) / 2
        variances = counts * p * (1 - p)
        response = np.linalg.pinv(design.T * variances @ design) @ design.T
        leverage = variances * np.einsum("ij,ji->i", design, response)
        move = response @ (successes - counts * p + leverage * (0.5 - p))
        line += move / max(1, np.abs(move).max() / 2)
        if np.abs(move).max() < 1e-9:
            break
    nested = np.sqrt(np.outer(counts, counts)) * (np.minimum.outer(p, p) - np.outer(p, p))

    def margin(gradient: list[float]) -> float:
        weights = gradient @ response
        variance = max(weights @ nested @ weights, weights**2 @ variances)
        return NormalDist().inv_cdf((1 + confidence) / 2) * variance**0.5

    (offset, slope), sides = line, np.array([0, -1, 1])
    midpoint = centre + unit * (sides * margin([1 / slope, -offset / slope**2]) - offset / slope)
    width = unit * 2 * np.log(9) / abs(slope) * np.exp(sides * margin([0, 1 / slope]))
    return np.append(midpoint, width)
