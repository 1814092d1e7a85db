"""Reads a sweep's grid of parameters."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from l1jax import _inputs

Grid = Mapping[str, Any] | Sequence[Mapping[str, Any]]
Point = dict[str, int | float]

# Each size may be given as a ratio to another.
RATIOS = {"delta": ("m", "n"), "rho": ("k", "m")}
SHAPE = ("m", "n")


def read_grid(grid: Grid, shape: tuple[int, int] | None = None) -> list[Point]:
    """Every point of a grid, or of a list of grids, with m, n and k as checked whole numbers.

    A fixed matrix's `shape` gives m and n.
    """
    parts = [grid] if isinstance(grid, Mapping) else grid
    if not (isinstance(parts, Sequence) and parts and all(isinstance(p, Mapping) for p in parts)):
        raise TypeError(
            "grid must be a dict such as {'n': 256, 'm': 100, 'k': [20, 30]}, or a list of them."
        )
    names = list(parts[0])
    if any(set(part) != set(names) for part in parts):
        raise ValueError(f"Every part of the grid must give the same names as the first: {names}.")
    return [
        _with_sizes(dict(zip(names, values, strict=True)), shape)
        for part in parts
        for values in itertools.product(*(_values(part[name], name) for name in names))
    ]


def as_columns(points: list[Point]) -> dict[str, np.ndarray]:
    """Each parameter's value at every point."""
    return {name: np.array([point[name] for point in points]) for name in points[0]}


def _values(values: Any, name: str) -> list[float]:
    array = np.asarray(_inputs.read_real(values, f"The grid's {name}"))
    if array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"The grid's {name} must be a number or a list of numbers, but has shape {array.shape}."
        )
    _inputs.require_finite(array, f"The grid's {name}")
    return array.astype(float).ravel().tolist()


def _with_sizes(point: Point, shape: tuple[int, int] | None) -> Point:
    for name, side in zip(SHAPE, shape or (), strict=False):
        if point.setdefault(name, side) != side:
            raise ValueError(
                f"The grid has {name}={point[name]:g}, but the ensemble has shape {shape}. Drop it."
            )
    for ratio, (size, whole) in RATIOS.items():
        if ratio in point and size in point:
            raise ValueError(f"The grid gives both {size} and {ratio} = {size}/{whole}. Drop one.")
        if ratio in point and whole in point:
            if point[ratio] <= 0:
                raise ValueError(f"{ratio} must be positive, but is {point[ratio]}.")
            point[size] = max(1, round(point[ratio] * point[whole]))
    if not all(name in point for name in SHAPE):
        raise ValueError("The grid must give the length n, and the measurements m or delta = m/n.")
    for name, least in (("n", 1), ("m", 1), ("k", 0)):
        if name in point:
            point[name] = _inputs.count(point[name], name, least)
    for name in point.keys() & {"epsilon", "lam", "nu"}:
        if point[name] < 0 or (point[name] == 0 and name != "epsilon"):
            raise ValueError(f"The grid has {name}={point[name]:g}. Give a larger {name}.")
    if point.get("k", 0) > point["n"]:
        raise ValueError(f"The grid has k={point['k']} nonzeros among n={point['n']}. Lower k.")
    return point


def free_names(grid: Mapping[str, np.ndarray], along: str | None = None) -> list[str]:
    """The grid's names, less each size or ratio that only repeats another, which `along` may be."""
    repeats = {
        ratio if size == along else size for ratio, (size, _) in RATIOS.items() if ratio in grid
    }
    return [name for name in grid if name not in repeats]


def longest_name(grid: Mapping[str, np.ndarray]) -> str:
    """The parameter with the most values."""
    return max(free_names(grid), key=lambda name: len(np.unique(grid[name])))
