"""A sweep's errors, statistics and success rates, against one parameter of its grid."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from l1jax import _inputs
from l1jax.plot import figures
from l1jax.trials import SweepResult
from l1jax.trials.grid import free_names, longest_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Results = SweepResult | Mapping[str, SweepResult]
Figures = tuple[np.ndarray, np.ndarray, np.ndarray]  # a value for each point, and its interval
Setting = tuple[tuple[str, Any], ...]

# The half-width of a 95% interval, in standard errors.
Z = 1.96
# Settings take these in order. The counts have no common factor, so 28 settings look different.
LINES, MARKERS = ("-", "--", "-.", ":"), "os^Dv<>"
YLABELS = {"error": "relative error", "rate": "success rate"}


class _Curve(NamedTuple):
    method: str
    setting: Setting  # of the parameters that vary, but for those of the axis and the panel
    panel: Any
    x: np.ndarray
    y: np.ndarray  # three rows: the values, and the ends of their intervals

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [self.method, _text(self.setting)]))


def curves(
    results: Results,
    x: str | None = None,
    y: str = "error",
    *,
    average: str = "mean",
    panels: str | None = None,
    ax: Any = None,
) -> Any:
    """A sweep's error or statistic against one parameter of its grid, with 95% error bars.

    Each method has a colour, and each setting of the other parameters has a line style. With one
    method, the settings have colours in their order. The legend is beside the axes.

    Args:
        results: a sweep's result, or a dict of them by method. One that only proved recovery is
            left out, unless y is "rate" or "steps".
        x: the parameter on the horizontal axis. By default the one with the most values.
        y: "error", "rate", "steps" or the name of a statistic. Steps have bars only if the sweep
            kept its trials.
        average: "mean", or "median" for a sweep that kept its trials.
        panels: a parameter that gets a panel for each of its values. `ax` then holds one axes for
            each, and so does the array that is returned.
    """
    sweeps = _read(results)
    median = _inputs.choice(average, "average", ("mean", "median")) == "median"
    offered = {name: None for result in sweeps.values() for name in _measures(result)}
    y = _inputs.choice("error" if y == "mean_error" else y, "y", tuple(offered))
    sweeps = {label: result for label, result in sweeps.items() if y in _measures(result)}
    own = not any(y in result.statistics for result in sweeps.values())
    ylabel = "median " * median + (YLABELS.get(y, y) if own else y)
    x, found = _curves(sweeps, x, "x", panels, lambda result: _figures(result, y, median))
    axes = _draw(found, x, ylabel, panels, ax, _with_bars)
    if y == "error" and own and all(np.all(~(curve.y[0] <= 0)) for curve in found):
        for each in np.ravel(axes):
            each.set_yscale("log")
    return axes


def success_curves(
    results: Results, along: str | None = None, *, panels: str | None = None, ax: Any = None
) -> Any:
    """Success rates with their 95% intervals as bands, for one sweep or for a dict of them.

    `along` names the parameter on the horizontal axis: by default the one with the most values.
    Colours, line styles and `panels` are as in `curves`.
    """
    along, found = _curves(_read(results), along, "along", panels, _rates)
    axes = _draw(found, along, "success rate", panels, ax, _with_band)
    for each in np.ravel(axes):
        each.set_ylim(-0.02, 1.02)
    return axes


def _read(results: Any) -> Mapping[str, SweepResult]:
    sweeps = figures.by_label(results)
    if not all(isinstance(each, SweepResult) for each in sweeps.values()):
        raise TypeError("results must come from trials.sweep, or be a dict of such results.")
    return sweeps


def _measures(result: SweepResult) -> list[str]:
    return [*["error"] * (result.mean_error is not None), "rate", "steps", *result.statistics]


def _rates(result: SweepResult) -> Figures:
    return result.rate, *result.interval()


def _figures(result: SweepResult, name: str, median: bool) -> Figures:
    kept = (result.per_trial or {}).get(name)
    if median:
        if kept is None:
            raise ValueError(
                f'average="median" needs each trial\'s {name}. Sweep with keep_trials=True, and '
                "plot the error, the steps or a statistic."
            )
        middle, low, high = np.array([_median(row[~np.isnan(row)]) for row in kept]).T
        return middle, low, high
    if name == "rate":
        return _rates(result)
    mean: Any
    spread: Any
    if name in result.statistics:
        mean, spread = result.statistics[name], result.standard_errors[name]
    elif name == "error":
        mean, spread = result.mean_error, result.mean_error_se
    else:
        several = kept is not None and kept.shape[1] > 1
        mean = result.mean_steps
        spread = kept.std(1, ddof=1) / kept.shape[1] ** 0.5 if several else None  # type: ignore[union-attr]
    margin = np.nan if spread is None else Z * spread
    return mean, mean - margin, mean + margin


def _median(values: np.ndarray) -> Any:
    """With its interval from the order statistics, which assumes no distribution."""
    if not values.size:
        return np.full(3, np.nan)
    ordered, rank = np.sort(values), max(int((values.size - Z * values.size**0.5 - 1) / 2), 0)
    return np.median(values), ordered[rank], ordered[-1 - rank]


def _curves(
    sweeps: Mapping[str, SweepResult],
    along: str | None,
    argument: str,
    panels: str | None,
    measure: Callable[[SweepResult], Figures],
) -> tuple[str, list[_Curve]]:
    """The axis's parameter, and a curve for each method and setting, in order."""
    first = next(iter(sweeps.values())).grid
    along = along or longest_name({k: v[: 1 if k == panels else None] for k, v in first.items()})
    found = []
    for method, result in sweeps.items():
        grid, values = result.grid, np.array(measure(result))
        position = grid[_inputs.choice(along, argument, tuple(grid))]
        place = np.zeros(len(position))
        if panels is not None:
            place = grid[_inputs.choice(panels, "panels", tuple(k for k in grid if k != along))]
        names = [k for k in free_names(grid, along) if k != along]
        names = [k for k in names if any(np.ptp(grid[k][place == v]) for v in np.unique(place))]
        rows = np.column_stack([place, *(grid[name] for name in names)])
        for row in np.unique(rows, axis=0):
            points = np.flatnonzero(np.all(rows == row, 1))
            points = points[np.argsort(position[points])]
            setting = tuple(zip(names, row[1:].tolist(), strict=True))
            found.append(_Curve(method, setting, row[0], position[points], values[:, points]))
    return along, found


def _draw(
    found: list[_Curve], xlabel: str, ylabel: str, panels: str | None, ax: Any, trace: Any
) -> Any:
    places = sorted({curve.panel for curve in found})
    if panels is None:
        axes: Any = [figures.labelled_axes(ax, xlabel, ylabel)]
    else:
        axes = figures.panels(len(places), ax, f"values of {panels}", sharey=True)
    earlier = axes[0].get_legend_handles_labels()[0]
    several = len({curve.method for curve in found}) > 1

    def keys(curve: _Curve) -> tuple[Any, Setting]:
        """What its colour and its line style stand for."""
        return (curve.method, curve.setting) if several else (curve.setting[:1], curve.setting[1:])

    colours = dict.fromkeys(keys(curve)[0] for curve in found)
    if not several and len(colours) > 1 and not earlier:
        shades = figures.pyplot().get_cmap("viridis")(np.linspace(0, 0.85, len(colours)))
        colours = dict(zip(sorted(colours), map(tuple, shades), strict=True))
    styles = {
        setting: {"linestyle": LINES[i % len(LINES)], "marker": MARKERS[i % len(MARKERS)]}
        for i, setting in enumerate(sorted({keys(curve)[1] for curve in found}))
    }
    for curve in found:
        (colour, style), panel = keys(curve), axes[places.index(curve.panel)]
        line = trace(panel, curve, color=colours[colour], markersize=4, **styles[style])
        line.set_label(curve.label or "_nolegend_")
        colours[colour] = line.get_color()
    for place, panel in zip(places, axes, strict=True):
        if panels is not None:
            panel.set(xlabel=xlabel, ylabel=ylabel, title=_text(((panels, place),)))
        if _is_geometric(np.unique(np.concatenate([curve.x for curve in found]))):
            panel.set_xscale("log")
        if panel.get_xscale() == "linear" and all(curve.x.dtype.kind == "i" for curve in found):
            panel.locator_params(axis="x", integer=True)

    sample, method = figures.pyplot().Line2D, found[0].method
    names = [key if several else ", ".join(filter(None, [method, _text(key)])) for key in colours]
    handles = [
        sample([], [], color=colour, label=name)
        for name, colour in zip(names, colours.values(), strict=True)
        if name
    ]
    handles += [
        sample([], [], color="0.3", markersize=4, label=_text(setting), **style)
        for setting, style in styles.items()
        if setting
    ]
    rightmost = max(
        axes, key=lambda each: (round(each.get_position().x1, 3), each.get_position().y1)
    )
    figures.legend_beside(rightmost, earlier + handles, handlelength=3)
    return axes[0] if panels is None else axes


def _with_bars(ax: "Axes", curve: _Curve, **style: Any) -> Any:
    margins = np.nan_to_num(np.abs(curve.y[1:] - curve.y[0]))
    return ax.errorbar(curve.x, curve.y[0], margins, elinewidth=1, **style).lines[0]


def _with_band(ax: "Axes", curve: _Curve, **style: Any) -> Any:
    (line,) = ax.plot(curve.x, curve.y[0], **style)
    ax.fill_between(curve.x, *curve.y[1:], color=line.get_color(), alpha=0.12, linewidth=0)
    return line


def _is_geometric(x: np.ndarray) -> bool:
    """Whether these sorted values span over a decade, and are spread more evenly as logarithms."""
    if len(x) < 3 or x[0] <= 0 or x[-1] <= 10 * x[0]:
        return False
    linear, logarithmic = (np.diff(v).max() / np.ptp(v) for v in (x, np.log(x)))
    return bool(logarithmic < linear)


def _text(setting: Setting) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in setting)
