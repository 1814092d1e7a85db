"""What the experiments share: their size, random trials, and how results are written."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import l1jax
from l1jax import trials
from l1jax.operators import Operator
from l1jax.solvers import Solver

Value = TypeVar("Value")
Row = dict[str, Any]
Ensemble = Callable[[Array, int, int], Operator]

SIZES = ("tiny", "quick", "full")
TINY_SHAPE = (32, 64)  # one shape for every tiny run, so that they share compilations


class Beside(NamedTuple):
    """A value of ours, and the one that the paper prints for it."""

    ours: float
    printed: float | None


@dataclasses.dataclass(frozen=True)
class Run:
    """One experiment's name, size and output folder."""

    name: str
    size: str
    folder: Path
    count: int | None = None  # of trials, in place of the size's own

    def pick(self, tiny: Value, quick: Value, full: Value) -> Value:
        return (tiny, quick, full)[SIZES.index(self.size)]

    def trials(self, quick: int, full: int) -> int:
        return self.count or self.pick(1, quick, full)

    def shape(self, m: int, n: int, k: int) -> tuple[int, int, int]:
        """These rows, columns and nonzeros, unless the run is tiny."""
        return self.pick((*TINY_SHAPE, 3), (m, n, k), (m, n, k))

    def table(self, title: str, rows: Iterable[Row]) -> list[Row]:
        """Print a Markdown table as its rows arrive, and save it."""
        kept: list[Row] = []
        lines = []

        def emit(line: str) -> None:
            lines.append(line)
            print(line, flush=True)

        emit(f"\n### {self.name} ({self.size}): {title}\n")
        for row in rows:
            for cells in ([] if kept else [list(row), ["---"] * len(row)]) + [list(row.values())]:
                emit("| " + " | ".join(map(_format, cells)) + " |")
            kept.append(row)
        if any(isinstance(cell, Beside) for cell in kept[0].values()):
            emit("\nThe paper's values are in brackets.")
        self._path("md").write_text("\n".join(lines).lstrip() + "\n", encoding="utf-8")
        return kept

    def panels(self, rows: int, columns: int) -> tuple[Figure, Any]:
        """A figure, and a grid of its axes."""
        figure = Figure(figsize=(4.8 * columns, 3.6 * rows), layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False)

    def save(self, figure: Figure) -> None:
        for axes in figure.axes:
            axes.grid(alpha=0.3)
            axes.legend(fontsize="small")
        figure.savefig(self._path("png"), dpi=self.pick(30, 120, 120))

    def _path(self, suffix: str) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        return self.folder / f"{self.name}.{suffix}"


def _format(value: Any) -> str:
    if isinstance(value, Beside):
        return _format(value.ours) + (
            "" if value.printed is None else f" ({_format(value.printed)})"
        )
    if isinstance(value, str | int):
        return str(value)
    if value is None or math.isnan(value):
        return "–"
    if 0 < abs(value) < 0.1:
        return f"{value:.2e}"
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def draw(
    ensemble: Ensemble, m: int, n: int, k: int, seed: int, sigma: float, theta: float | None = None
) -> tuple[Operator, Array, Array]:
    """A, a signal with k nonzeros, and its measurements with white noise of deviation sigma."""
    keys = jax.random.split(jax.random.key(seed), 3)
    A, x = ensemble(keys[0], m, n), trials.sparse_signal(keys[1], n, k, theta=theta)
    return A, x, trials.add_white_noise(keys[2], A @ x, sigma)


# Under jit a solve does not warn. Many of these end short of a certificate, as in the papers.
solve = jax.jit(l1jax.solve, static_argnames="stop")
solve_batch = jax.jit(l1jax.solve_batch, static_argnames="stop")


def measure(problem: l1jax.Problem, truth: Array, solver: Solver, **options: Any) -> Row:
    """The errors and costs of a solve, or of each in a batch that shares A.

    The first call for a shape and a solver includes compiling in its time.
    """
    driver = solve if problem.b.ndim == 1 else solve_batch
    start = time.perf_counter()
    solution = jax.block_until_ready(driver(problem, solver, **options))
    seconds = (time.perf_counter() - start) / solution.steps.size
    return {**_assess(problem, truth, solution), "seconds": seconds}


@jax.jit
def _assess(problem: l1jax.Problem, truth: Array, solution: l1jax.Solution) -> Row:
    return {
        "l2": trials.relative_error(solution.x, truth),
        "l1": trials.l1_error(solution.x, truth),
        "max": trials.max_error(solution.x, truth),
        "residual": trials.relative_error((problem.A @ solution.x.T).T, problem.b),
        "steps": solution.steps,
        "products": solution.products,
    }


def average(results: Sequence[Row]) -> Row:
    """The mean of each measure over the trials. Time is a median, which leaves compiling out."""
    means = {key: np.mean([result[key] for result in results], axis=0) for key in results[0]}
    if "seconds" in means:
        means["seconds"] = np.median([result["seconds"] for result in results])
    return means


@functools.partial(jax.jit, static_argnums=3)
def trace(
    problem: l1jax.Problem, truth: Array, solver: Solver, steps: int, init: Any = None
) -> Row:
    """Errors, objective and certificate after each step."""

    def record(problem: l1jax.Problem, state: l1jax.solvers.State) -> Row:
        return {
            "relative error": trials.relative_error(state.x, truth),
            "relative ℓ1 error": trials.l1_error(state.x, truth),
            "objective": problem.objective(state.x),
            "‖Ax − b‖": jnp.linalg.norm(problem.A @ state.x - problem.b),
            "certificate": l1jax.certify(problem, state.x, state.y).error,
        }

    return l1jax.unroll(problem, solver, steps, init=init, record=record).history
