"""Pictures of signals, solves and sweeps. They need matplotlib, from the extra `l1jax[plot]`.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from l1jax import _inputs
from l1jax.drivers import Solution
from l1jax.trials import SweepResult, donoho_tanner
from l1jax.trials.evolution import vamp_threshold
from l1jax.trials.grid import free_names, longest_name
from l1jax.tuning import Path, Validation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "convergence",
    "error_by_layer",
    "image",
    "path",
    "phase_diagram",
    "recovery",
    "success_curves",
    "validation_curve",
]


def recovery(x: Any, truth: Any, *, ax: "Axes | None" = None) -> "Axes":
    """A recovered signal, or a `Solution`, over the true one. Complex entries show as moduli."""
    x = np.asarray(_inputs.read(x.x if isinstance(x, Solution) else x, "x"))
    truth = np.asarray(_inputs.read(truth, "truth"))
    if x.ndim != 1 or x.shape != truth.shape:
        raise ValueError(
            f"x and truth must be vectors of one length, but have shapes {x.shape} and "
            f"{truth.shape}. Pick one trial of a batch."
        )
    moduli = np.iscomplexobj(x) or np.iscomplexobj(truth)
    if moduli:
        x, truth = np.abs(x), np.abs(truth)
    ax = _axes(ax, "index", "modulus" if moduli else "value")
    support, found = np.flatnonzero(truth), np.flatnonzero(x)
    ax.hlines(0, 0, x.size - 1, color="0.8", linewidth=1)
    ax.vlines(support, 0, truth[support], color="0.8", linewidth=1)
    ax.plot(support, truth[support], "o", markerfacecolor="none", markersize=8, label="true")
    ax.plot(found, x[found], ".", label="recovered")
    ax.legend()
    return ax


def image(x: Any, truth: Any, *, axes: Any = None) -> Any:
    """The original, the estimate and their difference, on three `axes`, which it returns.

    x may be flat, or a `Solution`. Complex images show as moduli. The PSNR is for truth's range.
    """
    x = np.asarray(_inputs.read(x.x if isinstance(x, Solution) else x, "x"))
    truth = np.asarray(_inputs.read(truth, "truth")) * 1.0
    if truth.ndim != 2 or x.shape not in (truth.shape, (truth.size,)):
        raise ValueError(
            f"truth must be an image and x of its size, but their shapes are {truth.shape} and "
            f"{x.shape}. Reshape truth, or pick one channel."
        )
    x = x.reshape(truth.shape)
    error = np.abs(x - truth)
    x, truth = (np.abs(v) if np.iscomplexobj(v) else v for v in (x, truth))
    with np.errstate(divide="ignore", invalid="ignore"):
        psnr = 10 * np.log10(np.ptp(truth) ** 2 / np.mean(error**2))
    if axes is None:
        pyplot = _inputs.import_extra("matplotlib.pyplot", "plot")
        _, axes = pyplot.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
    grey = {"cmap": "gray", "vmin": truth.min(), "vmax": truth.max()}
    panels = {"original": (truth, grey), f"estimate, {psnr:.1f} dB": (x, grey)}
    panels["error"] = error, {"cmap": "magma", "vmin": 0}
    for ax, (title, (values, style)) in zip(axes, panels.items(), strict=True):
        shown = ax.imshow(values, **style)
        ax.set(title=title, xticks=[], yticks=[])
    ax.figure.colorbar(shown, ax=ax, shrink=0.8)
    return axes


def path(result: Path, *, most: int = 200, ax: "Axes | None" = None) -> "Axes":
    """The `most` largest entries of x along a path from `solve_path`, or their moduli."""
    if not isinstance(result, Path):
        raise TypeError(f"result must come from solve_path, not be a {type(result).__name__}.")
    order = np.argsort(np.asarray(result.values))
    x = np.asarray(result.x).reshape(len(order), -1)[order]
    peaks = np.abs(x).max(0)
    x = x[:, np.argsort(-peaks)[: min(most, np.count_nonzero(peaks))]]
    ax = _axes(ax, result.name, "modulus" if np.iscomplexobj(x) else "entries of x")
    ax.semilogx(np.asarray(result.values)[order], np.abs(x) if np.iscomplexobj(x) else x, lw=1)
    return ax


def validation_curve(result: Validation, *, ax: "Axes | None" = None) -> "Axes":
    """The held-out error from `cross_validate`, with its standard error and the two choices."""
    order = np.argsort(result.values)
    values, mean, spread = (
        v[order] for v in (result.values, result.mean_error, result.standard_error)
    )
    ax = _axes(ax, result.path.name, "held-out error")
    ax.semilogx(values, mean, marker=".")
    ax.fill_between(values, mean - spread, mean + spread, alpha=0.2, linewidth=0)
    ax.axvline(result.best, color="tab:red", label="best")
    ax.axvline(result.one_standard_error, color="tab:red", ls="--", label="one standard error")
    return _with_legend(ax)


def convergence(
    solutions: Solution | Mapping[str, Solution],
    measure: str = "gap",
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """The "gap", "residual" or "objective" at each step, for labelled results of `unroll`."""
    measure = _inputs.choice(measure, "measure", ("gap", "residual", "objective"))
    curves = {}
    for label, solution in _labelled(solutions).items():
        if getattr(solution, "history", None) is None:
            raise ValueError(f"{label or 'The solution'} has no history. Use l1jax.unroll.")
        curves[label] = getattr(solution.history, measure)
    ax = _by_count(curves, ax, "step", measure)
    if measure != "objective":
        ax.set_yscale("log")
    return ax


def error_by_layer(errors: Any, *, theory: Any = None, ax: "Axes | None" = None) -> "Axes":
    """The NMSE in dB after each layer or step, from {label: one value for each layer}.

    `theory` has predictions in the same form, as from `trials.state_evolution`. Each is dashed, in
    the colour of the errors that have its label.
    """
    ax = _by_count(errors := _labelled(errors), ax, "layer", "NMSE (dB)", marker=".")
    lines = dict(zip(errors, ax.lines[-len(errors) :], strict=True))
    for label, values in ({} if theory is None else _labelled(theory)).items():
        name = ", ".join(filter(None, [label, "state evolution"]))
        colour = lines[label].get_color() if label in lines else None
        _by_count({name: values}, ax, "layer", "NMSE (dB)", linestyle="--", color=colour)
    return ax


def success_curves(
    results: SweepResult | Mapping[str, SweepResult],
    along: str | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Success rates with their 95% intervals, for one sweep or for labelled ones.

    `along` names the parameter on the horizontal axis: by default the one with the most values.
    Each setting of the other parameters has a curve of its own.
    """
    sweeps = _labelled(results)
    along = along or longest_name(next(iter(sweeps.values())).grid)
    ax = _axes(ax, along, "success rate")
    for label, result in sweeps.items():
        grid, (low, high) = result.grid, result.interval()
        position = grid[_inputs.choice(along, "along", tuple(grid))]
        others = [name for name in free_names(grid, along) if name != along and np.ptp(grid[name])]
        curves: dict[str, list[int]] = {}
        for point in np.argsort(position):
            setting = [f"{name} = {grid[name][point]:g}" for name in others]
            curves.setdefault(", ".join(filter(None, [label, *setting])), []).append(point)
        for name, points in curves.items():
            (line,) = ax.plot(position[points], result.rate[points], marker=".", label=name)
            band = position[points], low[points], high[points]
            ax.fill_between(*band, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_ylim(-0.02, 1.02)
    return _with_legend(ax)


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
    results = _labelled(result)
    if not all(isinstance(each, SweepResult) for each in results.values()):
        raise TypeError("result must come from trials.sweep, or be a dict of such results.")
    if not isinstance(result, Mapping):
        ax = _axes(ax, "δ = m/n", "ρ = k/m")
        ax.figure.colorbar(
            _phase_panel(result, ax, theory, bayes, fit), ax=ax, label="success rate"
        )
        return _with_legend(ax, loc="upper left")
    axes = _panels(len(results)) if ax is None else np.ravel(ax)
    if len(axes) != len(results):
        raise ValueError(
            f"There are {len(results)} results, but ax has {len(axes)} axes. Give one for each."
        )
    for panel, (label, each) in zip(axes, results.items(), strict=True):
        panel.set(xlabel="δ = m/n", ylabel="ρ = k/m", title=label)
        mesh = _phase_panel(each, panel, theory, bayes, fit)
    panel.figure.colorbar(mesh, ax=list(axes), label="success rate")
    _with_legend(axes[0], loc="upper left", fontsize="x-small")
    return axes


def _panels(count: int) -> np.ndarray:
    """New axes in rows of at most three."""
    rows = -(-count // 3)
    columns = -(-count // rows)
    pyplot = _inputs.import_extra("matplotlib.pyplot", "plot")
    figure = pyplot.figure(figsize=(4 * columns + 1, 3.8 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, 1 + index) for index in range(count)])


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


def _axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    if ax is None:
        _, ax = _inputs.import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _labelled(items: Any) -> Mapping[str, Any]:
    if not isinstance(items, Mapping):
        return {"": items}
    if not items:
        raise ValueError("There is nothing to plot. Give at least one labelled entry.")
    return {str(label): item for label, item in items.items()}


def _with_legend(ax: "Axes", **style: Any) -> "Axes":
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**style)
    return ax


def _by_count(
    curves: Mapping[str, Any], ax: "Axes | None", xlabel: str, ylabel: str, **style: Any
) -> "Axes":
    """Each curve against 1, 2, 3, …"""
    for label, values in curves.items():
        if np.ndim(values) != 1:
            raise ValueError(
                f"{label or 'The curve'} must have one value for each {xlabel}, but has shape "
                f"{np.shape(values)}. Pick one trial, or average over them."
            )
    ax = _axes(ax, xlabel, ylabel)
    for label, values in curves.items():
        ax.plot(np.arange(1, len(values) + 1), np.asarray(values), label=label, **style)
    ax.locator_params(axis="x", integer=True)
    return _with_legend(ax)


def _edges(centres: np.ndarray) -> np.ndarray:
    """The borders of cells around sorted centres."""
    if len(centres) == 1:
        return centres + np.array([-0.025, 0.025])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]
