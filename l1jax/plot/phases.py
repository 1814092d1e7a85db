"""Phase diagrams."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from l1jax.plot.figures import by_label, labelled_axes, panels, with_legend
from l1jax.trials import SweepResult, donoho_tanner
from l1jax.trials.evolution import vamp_threshold

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def phase_diagram(
    result: SweepResult | Mapping[str, SweepResult],
    *,
    theory: str | None = "real",
    bayes: bool = False,
    fit: bool = False,
    ax: Any = None,
) -> Any:
    """Success rates over δ = m/n and ρ = k/m, under the Donoho–Tanner curve.

    `theory` picks the curve: for "real", "nonneg" or "complex" signals, or None. `bayes` adds the
    limit of message passing with the true prior, which is `solvers.VAMP`'s, for real signals with
    Gaussian nonzeros. `fit` adds each column's 50% point from `SweepResult.transition`, with its
    95% interval.

    Labelled results, as from a sweep of several estimators, get a panel each. `ax` then holds one
    axes for each, and so does the array that is returned.
    """
    results = by_label(result)
    if not all(isinstance(each, SweepResult) for each in results.values()):
        raise TypeError("result must come from trials.sweep, or be a dict of such results.")
    if not isinstance(result, Mapping):
        ax = labelled_axes(ax, "δ = m/n", "ρ = k/m")
        ax.figure.colorbar(
            _phase_panel(result, ax, theory, bayes, fit), ax=ax, label="success rate"
        )
        return with_legend(ax, loc="upper left")
    axes = panels(len(results), ax, "results")
    for panel, (label, each) in zip(axes, results.items(), strict=True):
        panel.set(xlabel="δ = m/n", ylabel="ρ = k/m", title=label)
        mesh = _phase_panel(each, panel, theory, bayes, fit)
    panel.figure.colorbar(mesh, ax=list(axes), label="success rate")
    with_legend(axes[0], loc="upper left", fontsize="x-small")
    return axes


def _phase_panel(
    result: SweepResult, ax: "Axes", theory: str | None, bayes: bool, fit: bool
) -> Any:
    """Draw one sweep, and return cells for a colour bar."""
    grid = result.grid
    if "k" not in grid:
        raise ValueError("A phase diagram needs k or rho in the sweep's grid.")
    delta, rho = grid["m"] / grid["n"], grid.get("rho", grid["k"] / grid["m"])
    if len(set(zip(delta, rho, strict=True))) < len(delta):
        raise ValueError(
            "Several points of the sweep share m/n and k/m. Sweep over those two alone, or use "
            "success_curves."
        )
    columns = np.unique(delta)
    sides = _edges(columns)
    for index, value in enumerate(columns):  # a grid of m and k has other ρ in each column
        points = np.flatnonzero(delta == value)
        points = points[np.argsort(rho[points])]
        cells = sides[index : index + 2], _edges(rho[points]), result.rate[points, None]
        mesh = ax.pcolormesh(*cells, vmin=0, vmax=1, cmap="Blues")
    ax.set_facecolor("0.75")  # shows where nothing was run or decided
    ratios = np.linspace(max(sides[0], 1e-3), min(sides[-1], 1), 200)
    if bayes:
        label = "message passing, true prior"
        ax.plot(ratios, vamp_threshold(ratios), color="tab:pink", linewidth=2, label=label)
    if theory is not None:
        curve = donoho_tanner(ratios, theory)
        ax.plot(ratios, curve, color="tab:orange", linewidth=2, label="Donoho–Tanner")
    if fit:
        found = dataclasses.replace(result, grid={"delta": delta, "rho": rho}).transition("rho")
        margins = np.abs(np.array(found.midpoint_interval) - found.midpoint)
        style: dict[str, Any] = {"fmt": "o", "color": "tab:red", "markersize": 3}
        ax.errorbar(found.grid["delta"], found.midpoint, margins, label="fitted 50%", **style)
    return mesh


def _edges(centres: np.ndarray) -> np.ndarray:
    """The borders of cells around sorted centres."""
    if len(centres) == 1:
        return centres + np.array([-0.025, 0.025])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]
