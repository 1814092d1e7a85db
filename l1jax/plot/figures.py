"""What the plots share: axes, panels, labels and legends."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from l1jax import _inputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pyplot() -> Any:
    """matplotlib, which is imported only to draw."""
    return _inputs.import_extra("matplotlib.pyplot", "plot")


def labelled_axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    """These axes, or those of a new figure."""
    if ax is None:
        _, ax = pyplot().subplots(layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def panels(count: int, given: Any, what: str, **options: Any) -> np.ndarray:
    """The axes given, or new ones in rows of at most three."""
    if given is not None:
        if len(axes := np.ravel(given)) != count:
            raise ValueError(
                f"There are {count} {what}, but ax has {len(axes)} axes. Give one for each."
            )
        return axes
    rows = -(-count // 3)
    columns = -(-count // rows)
    figure = pyplot().figure(figsize=(4 * columns + 1, 3.8 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def by_label(items: Any) -> Mapping[str, Any]:
    """A dict with text for its keys. A single item gets an empty label."""
    if not isinstance(items, Mapping):
        return {"": items}
    if not items:
        raise ValueError("There is nothing to plot. Give at least one labelled entry.")
    return {str(label): item for label, item in items.items()}


def with_legend(ax: "Axes", **style: Any) -> "Axes":
    """Add a legend, if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**style)
    return ax


def legend_beside(ax: "Axes", handles: list[Any], **style: Any) -> None:
    """Add a legend to the right of the axes, where it hides no data."""
    if not handles:
        return
    has_room = ax.get_legend() is not None or ax.figure.get_layout_engine() is not None
    legend = ax.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **style
    )
    if not has_room:  # nothing else would keep it inside the figure
        share = legend.get_window_extent().width / ax.get_window_extent().width
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom, width * max(1 - share, 0.3), height))
