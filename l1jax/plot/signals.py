"""A recovered signal or image beside the true one."""

from typing import TYPE_CHECKING, Any

import numpy as np

from l1jax import _inputs
from l1jax.drivers import Solution
from l1jax.plot.figures import labelled_axes, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    ax = labelled_axes(ax, "index", "modulus" if moduli else "value")
    support, found = np.flatnonzero(truth), np.flatnonzero(x)
    ax.hlines(0, 0, x.size - 1, color="0.8", linewidth=1)
    ax.vlines(support, 0, truth[support], color="0.8", linewidth=1)
    ax.plot(support, truth[support], "o", markerfacecolor="none", markersize=8, label="true")
    ax.plot(found, x[found], ".", label="recovered")
    ax.legend()
    return ax


def image(x: Any, truth: Any, *, axes: Any = None) -> Any:
    """The original, the estimate and their difference, on three `axes`, which it returns.

    x may be flat, or a `Solution`. A colour image has three or four channels, on its last axis or
    its first. Complex images show as moduli. The PSNR is for truth's range.
    """
    x = np.asarray(_inputs.read(x.x if isinstance(x, Solution) else x, "x"))
    truth = np.asarray(_inputs.read(truth, "truth")) * 1.0
    ends = [axis for axis in (2, 0) if truth.ndim == 3 and truth.shape[axis] in (1, 3, 4)]
    flat = x.size == truth.size and (
        x.ndim == 1 or (ends == [0] and x.shape[:-1] == truth.shape[:1])
    )
    if not (truth.ndim == 2 or ends) or not (flat or x.shape == truth.shape):
        raise ValueError(
            f"truth must be a grey or a colour image and x of its size, but their shapes are "
            f"{truth.shape} and {x.shape}. Reshape truth, or pick one slice."
        )
    x, truth = (
        np.moveaxis(v.reshape(truth.shape), ends[0], 2) if ends else v.reshape(*truth.shape, 1)
        for v in (x, truth)
    )
    squares = np.mean(np.abs(x - truth) ** 2, 2)
    x, truth = (np.abs(v) if np.iscomplexobj(v) else v for v in (x, truth))
    with np.errstate(divide="ignore", invalid="ignore"):
        psnr = 10 * np.log10(np.ptp(truth) ** 2 / np.mean(squares))
    if axes is None:
        _, axes = pyplot().subplots(1, 3, figsize=(10, 3.4), layout="constrained")
    shown = {"original": _as_shown(truth, truth), f"estimate, {psnr:.1f} dB": _as_shown(x, truth)}
    shown["error"] = np.sqrt(squares), {"cmap": "magma", "vmin": 0}
    for ax, (title, (values, style)) in zip(axes, shown.items(), strict=True):
        drawn = ax.imshow(values, **style)
        ax.set(title=title, xticks=[], yticks=[])
    ax.figure.colorbar(drawn, ax=ax, shrink=0.8)
    return axes


def _as_shown(values: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """For `imshow`. Colours keep a range of 0 to 1 or to 255, and any other is stretched."""
    low, high = truth.min(), truth.max()
    if truth.shape[2] == 1:
        return values[..., 0], {"cmap": "gray", "vmin": low, "vmax": high}
    if low >= 0 and (0.1 < high <= 1 or 25 < high <= 255):
        low, high = 0, 1 if high <= 1 else 255
    return np.clip((values - low) / (high - low or 1), 0, 1), {}
