"""What a sweep returns."""

import dataclasses
import html
from statistics import NormalDist
from typing import Any

import numpy as np

from l1jax import _inputs
from l1jax.trials.grid import free_names, longest_name
from l1jax.trials.logistic import Transition, fit

_ROWS_SHOWN = 12
# The table's columns after the grid's. All but the interval's ends are attributes.
COLUMNS = (
    *("trials", "successes", "failures", "undecided", "rate", "low", "high"),
    *("mean_steps", "mean_error", "unconverged"),
)


def error_column(statistic: str) -> str:
    """The name of the column with a statistic's standard error."""
    return f"{statistic}_se"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """A sweep's tallies. Every array has one entry for each point of the grid.

    A sweep with no solver gives each trial a verdict: a proof that it is recovered, or is not.

    Attributes:
        grid: each parameter's values, by name.
        successes: how many trials succeeded.
        failures: how many failed.
        undecided: how many did neither. The three add up to `trials`.
        mean_steps: the steps that a verdict or a solve took.
        mean_error: the solver's relative error, over the decided trials. None for verdicts.
        unconverged: how many solves ended without a certificate. None for verdicts.
        statistics: by name, the mean of each of the sweep's `statistics` over the decided trials at
            which it is not NaN.
        standard_errors: those of these means.
        threshold: the relative error up to which a trial was a success. None for verdicts.
        mean_error_se: the standard error of `mean_error`. It is NaN after a checkpoint of a format
            before 5, which did not record it.
        per_trial: with `keep_trials`, arrays of shape (points, trials) by name: "error", "success",
            "decided", "steps", "unconverged" and each statistic. An undecided trial's error and
            statistics are NaN. If a statistic has one of those five names, the sweep's own array
            gets the prefix "trial_". Verdicts have only "success", "decided" and "steps".
    """

    grid: dict[str, np.ndarray]
    successes: np.ndarray
    failures: np.ndarray
    undecided: np.ndarray
    mean_steps: np.ndarray
    mean_error: np.ndarray | None = None
    unconverged: np.ndarray | None = None
    statistics: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    standard_errors: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    threshold: np.ndarray | None = None
    mean_error_se: np.ndarray | None = None
    per_trial: dict[str, np.ndarray] | None = None

    @property
    def trials(self) -> np.ndarray:
        """How many trials were run."""
        return self.successes + self.failures + self.undecided

    @property
    def rate(self) -> np.ndarray:
        """The fraction of the decided trials that succeeded; NaN where none was decided."""
        with np.errstate(invalid="ignore"):
            return self.successes / (self.successes + self.failures)

    def interval(self, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Wilson's interval for the success rate, widened to hold however the undecided end."""
        if not 0 < confidence < 1:
            raise ValueError(f"confidence must lie between 0 and 1, as 0.95 does: {confidence}.")
        z, trials = NormalDist().inv_cdf((1 + confidence) / 2), self.trials

        def least(count: np.ndarray) -> np.ndarray:
            spread = z * np.sqrt(count * (trials - count) / trials + z**2 / 4)
            return np.where(count > 0, (count + z**2 / 2 - spread) / (trials + z**2), 0)

        return least(self.successes), 1 - least(self.failures)

    def transition(self, along: str | None = None, confidence: float = 0.95) -> Transition:
        """The 50% point and the width of each curve of rates, by a logistic fit.

        A curve runs `along` one parameter, by default that with the most values. Undecided trials
        are left out.
        """
        self.interval(confidence)  # checks it
        along = _inputs.choice(along or longest_name(self.grid), "along", tuple(self.grid))
        others = np.column_stack([self.grid[k] for k in free_names(self.grid, along) if k != along])
        _, curve = np.unique(others, axis=0, return_inverse=True)
        curves = [np.flatnonzero(curve.ravel() == index) for index in range(curve.max() + 1)]
        x, decided = self.grid[along].astype(float), self.successes + self.failures
        fits = np.array([fit(x[i], self.successes[i], decided[i], confidence) for i in curves]).T
        grid = {
            name: np.array([values[points[0]] for points in curves])
            for name, values in self.grid.items()
            if name != along and not any(np.ptp(values[points]) for points in curves)
        }
        return Transition(along, grid, fits[0], (fits[1], fits[2]), fits[3], (fits[4], fits[5]))

    def table(self, confidence: float = 0.95) -> dict[str, np.ndarray]:
        """Named columns with a row for each point, as `pandas.DataFrame` takes them."""
        ends = dict(zip(("low", "high"), self.interval(confidence), strict=True))
        columns = {**self.grid, **{k: ends[k] if k in ends else getattr(self, k) for k in COLUMNS}}
        taken = "threshold" in (*self.grid, *self.statistics)
        columns["success_threshold" if taken else "threshold"] = self.threshold
        for name, mean in self.statistics.items():
            columns |= {name: mean, error_column(name): self.standard_errors[name]}
        return {name: values for name, values in columns.items() if values is not None}

    def trial_table(self) -> dict[str, np.ndarray]:
        """Named columns with a row for each trial: its point, its index "trial", and `per_trial`.

        A column whose name the grid has too gets the prefix "trial_".
        """
        if self.per_trial is None:
            raise ValueError("This sweep kept only its tallies. Run it with keep_trials=True.")
        points, count = next(iter(self.per_trial.values())).shape
        columns = {name: np.repeat(values, count) for name, values in self.grid.items()}
        index = np.tile(np.arange(count), points)
        for name, values in (("trial", index), *self.per_trial.items()):
            columns[f"trial_{name}" if name in columns else name] = values.ravel()
        return columns

    def _summary(self) -> tuple[str, list[list[str]]]:
        """A title with what all points share, and a header and the first and last rows."""
        columns = self.table()
        del columns["successes"], columns["failures"]
        settings = dict.fromkeys((*self.grid, "trials", "threshold"))
        shared = [name for name in settings if name in columns and np.ptp(columns[name]) == 0]
        title = ", ".join(f"{name}={_text(columns.pop(name)[0])}" for name in shared)
        points, half = len(self.successes), _ROWS_SHOWN // 2
        shown = range(points)
        cut = points > _ROWS_SHOWN
        rows = [
            [_text(values[point]) for values in columns.values()]
            for point in ([*shown[:half], *shown[-half:]] if cut else shown)
        ]
        if cut:
            rows.insert(half, ["…"] * len(columns))
        size = "1 point" if points == 1 else f"{points} points"
        return f"SweepResult({size}, {title})", [list(columns), *rows]

    def __repr__(self) -> str:
        title, rows = self._summary()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join([title, *("  ".join(map(str.rjust, row, widths)) for row in rows)])

    def _repr_html_(self) -> str:
        title, (header, *rows) = self._summary()

        def line(tag: str, row: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in row) + "</tr>"

        body = line("th", header) + "".join(line("td", row) for row in rows)
        return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


def _text(value: Any) -> str:
    return f"{value:.3g}" if value.dtype.kind == "f" and abs(value) < 100 else f"{value:.0f}"
