"""What happened along a path, in cross-validation, and from step to step."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from l1jax import _inputs
from l1jax.drivers import Solution
from l1jax.plot.figures import by_label, labelled_axes, with_legend
from l1jax.tuning import Path, Validation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def path(result: Path, *, most: int = 200, ax: "Axes | None" = None) -> "Axes":
    """The `most` largest entries of x along a path from `solve_path`, or their moduli."""
    if not isinstance(result, Path):
        raise TypeError(f"result must come from solve_path, not be a {type(result).__name__}.")
    order = np.argsort(np.asarray(result.values))
    x = np.asarray(result.x).reshape(len(order), -1)[order]
    peaks = np.abs(x).max(0)
    x = x[:, np.argsort(-peaks)[: min(most, np.count_nonzero(peaks))]]
    ax = labelled_axes(ax, result.name, "modulus" if np.iscomplexobj(x) else "entries of x")
    ax.semilogx(np.asarray(result.values)[order], np.abs(x) if np.iscomplexobj(x) else x, lw=1)
    return ax


def validation_curve(result: Validation, *, ax: "Axes | None" = None) -> "Axes":
    """The held-out error from `cross_validate`, with its standard error and the two choices."""
    order = np.argsort(result.values)
    values, mean, spread = (
        v[order] for v in (result.values, result.mean_error, result.standard_error)
    )
    ax = labelled_axes(ax, result.path.name, "held-out error")
    ax.semilogx(values, mean, marker=".")
    ax.fill_between(values, mean - spread, mean + spread, alpha=0.2, linewidth=0)
    ax.axvline(result.best, color="tab:red", label="best")
    ax.axvline(result.one_standard_error, color="tab:red", ls="--", label="one standard error")
    return with_legend(ax)


def convergence(
    solutions: Solution | Mapping[str, Solution],
    measure: str = "gap",
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """The "gap", "residual" or "objective" at each step, for labelled results of `unroll`."""
    measure = _inputs.choice(measure, "measure", ("gap", "residual", "objective"))
    curves = {}
    for label, solution in by_label(solutions).items():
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
    ax = _by_count(errors := by_label(errors), ax, "layer", "NMSE (dB)", marker=".")
    lines = dict(zip(errors, ax.lines[-len(errors) :], strict=True))
    for label, values in ({} if theory is None else by_label(theory)).items():
        name = ", ".join(filter(None, [label, "state evolution"]))
        colour = lines[label].get_color() if label in lines else None
        _by_count({name: values}, ax, "layer", "NMSE (dB)", linestyle="--", color=colour)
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
    ax = labelled_axes(ax, xlabel, ylabel)
    for label, values in curves.items():
        ax.plot(np.arange(1, len(values) + 1), np.asarray(values), label=label, **style)
    ax.locator_params(axis="x", integer=True)
    return with_legend(ax)
