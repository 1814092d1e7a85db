"""Random trials over a grid of parameters."""

import contextlib
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from l1jax import _files, _inputs
from l1jax._promotion import promoting
from l1jax.drivers.report import ConvergenceWarning
from l1jax.operators.convert import as_operator
from l1jax.problems import BPDN, BasisPursuit
from l1jax.solvers import Auto, Solver
from l1jax.trials import checkpoint as saving
from l1jax.trials.devices import Team, read_devices
from l1jax.trials.ensembles import gaussian
from l1jax.trials.estimators import Estimator, read_estimators
from l1jax.trials.experiment import Experiment, names_taken, structure_of
from l1jax.trials.functions import leading_names
from l1jax.trials.grid import Grid, Point, as_columns, read_grid
from l1jax.trials.noise import add_white_noise
from l1jax.trials.result import SweepResult
from l1jax.trials.signals import sparse_signal
from l1jax.trials.statistics import means_and_errors, read_statistics
from l1jax.trials.tallies import KEPT, Tallies, empty_tallies, shaped_like, with_outcomes, with_room
from l1jax.trials.tasks import MOST_TRIALS, tasks_of
from l1jax.trials.thresholds import default_thresholds, noiseless_threshold
from l1jax.trials.verdicts import recovers


@promoting
def sweep(
    grid: Grid,
    trials: int,
    *,
    key: Array,
    ensemble: Any = gaussian,
    signal: Callable[..., Any] = sparse_signal,
    noise: Callable[..., Any] | None = None,
    problem: Callable[..., Any] | None = None,
    solver: Any = None,
    statistics: Mapping[str, Callable[..., Any]] | None = None,
    keep_trials: bool = False,
    threshold: float | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    stop: str = "gap",
    checkpoint: _files.PathLike | None = None,
    save_every: float = 10.0,
    devices: Sequence[Any] | None = None,
    schedule: str = "auto",
    chunk_size: int | None = None,
    max_bytes: int | None = None,
    progress: bool = True,
) -> Any:
    """Run `trials` random recovery trials at every point of a grid, and tally the outcomes.

    By default `recovers` proves whether basis pursuit recovers each trial's signal. Given noise, a
    `problem`, a `solver`, `statistics` or a `threshold`, the trial is solved instead. It then
    succeeds if its relative error is within the threshold. Returns a `SweepResult`, or for a dict
    of solvers, a dict of them.

    `problem`, a function in `solver` and a statistic ask for parts of the trial by the names of
    their arguments: `A`, `b`, `truth`, the noise level as `sigma`, `epsilon` or `snr`, and any name
    in the grid. The last two can also ask for the `problem`, and a statistic for the estimate `x`.
    An argument with a default gets no part. A first argument with another name gets what is
    usual there: (A, b) for `problem`, the problem for a solver, and (x, truth) for a statistic.
    A statistic's second argument is also the truth in `lambda x_hat, x` and `lambda a, b`.

    Trial i draws A, x and the noise from `jax.random.split(jax.random.fold_in(key, i), 3)`, at
    every point. So its data does not depend on the schedule, the devices or an interruption. A
    function that draws elsewhere, as with `np.random`, is refused.

    Args:
        grid: a value or a list of values for each name, to be taken in every combination; or a
            list of such dicts. It gives n, and m or `delta` = m/n; k may be `rho` = k/m. Each
            name goes to those of the functions below that have an argument so called. Only a new
            m or n compiles anew, or a value that your function needs concrete, as for a shape.
        trials: how many at each point.
        key: from `jax.random.key`.
        ensemble: (key, m, n, …) ↦ an operator or a matrix; or one fixed operator or matrix, which
            then gives m and n.
        signal: (key, n, …) ↦ x.
        noise: (key, b, …) ↦ noisy b. By default `add_white_noise`, if the grid has sigma or snr.
        problem: (A, b, …) ↦ a problem, such as `l1jax.Lasso`. By default `BasisPursuit`, or with
            noise `BPDN`. An `epsilon` that the grid does not give is the norm of the noise.
        solver: a solver; a network; a function that returns x or a `Solution`; `recovers`, to
            prove recovery under the problem's options; or a dict of those, on the same trials.
        statistics: for each name, a function that returns a number. The result has its mean and
            standard error at each point, leaving out NaN. Its vectors are flat, so for joint
            signals its A acts on all of them, end to end.
        keep_trials: whether the result's `per_trial` has each trial's error and statistics.
            Without it, memory does not grow with the trials.
        tol, max_steps, stop: as in `solve`. For proofs of recovery, `max_steps` is `recovers`'s.
        threshold: by default three times the relative noise at each point, up to 0.5, and at least
            1e-4 in double precision and 1e-2 in single. The result shows it.
        checkpoint: a file to save to, and to resume from if it exists. A rerun may ask for more
            trials; any other change that could alter the outcomes is refused.
        save_every: seconds between saves.
        devices: by default all of `jax.devices()`, on every host.
        schedule, chunk_size, max_bytes: as in `solve_batch`.
        progress: whether to show a progress bar.

    >>> result = sweep({"n": 32, "m": 16, "k": [1, 16]}, 20, key=jax.random.key(0), progress=False)
    >>> print(result.rate)
    [1. 0.]
    """
    drawn = callable(ensemble) and not hasattr(ensemble, "matvec")
    matrix = None if drawn else as_operator(ensemble)
    points = read_grid(grid, None if matrix is None else matrix.shape)
    trials = _inputs.count(trials, "trials")
    if trials > MOST_TRIALS:
        raise ValueError(f"trials must be under 2³¹, but is {trials}. Sweep with several keys.")
    save_every = float(_number(save_every, "save_every", zero=True))
    team = read_devices(devices)
    plan = team.read_plan(schedule, chunk_size, max_bytes)

    if noise is None and points[0].keys() & names_taken(add_white_noise, "noise"):
        noise = add_white_noise
    measures = read_statistics(statistics, points[0])
    if solver is None:
        solver = recovers if noise is problem is threshold is None and not measures else Auto()
    labels, estimators = read_estimators(solver, points[0])
    if any(estimators) or structure_of(signal) == "groups":
        problem = problem or (BasisPursuit if noise is None else BPDN)
    _require_sense(estimators, noise, tol is not None or stop != "gap")
    if measures and not any(estimators):
        raise ValueError(
            "Without a solver, recovery is proved and no x is found for statistics to measure. "
            "Give a solver."
        )
    if max_steps is not None:
        max_steps = min(_inputs.count(max_steps, "max_steps", least=0), 2**29)
    key, threshold = _read_key(key), _number(threshold, "threshold")
    experiment = Experiment(
        key=np.asarray(jax.random.key_data(key)),  # type: ignore[arg-type]
        values={},
        matrix=matrix,
        estimators=estimators,
        labels=labels,
        tol=_number(tol, "tol"),
        max_steps=max_steps,
        stop=_inputs.choice(stop, "stop", ("gap", "change")),
        generator=jax.random.key_impl(key),
        ensemble=None if matrix else ensemble,
        signal=signal,
        noise=noise,
        problem=problem,
        leading=leading_names(problem, "problem", points[0]),
        statistics=measures,
    )
    experiment.require_takers(points[0])
    experiment = experiment.with_concrete(points[0])

    empty = empty_tallies(len(points), len(estimators), len(measures), bool(keep_trials))
    settings, tallies = _start(team, experiment, points, trials, threshold, checkpoint, empty)
    tallies = with_room(tallies, trials)
    thresholds = np.array(settings["thresholds"])
    if not plan.is_wide(matrix if all(estimators) and len(team.devices) == 1 else None):
        plan = plan._replace(schedule="sequential")
    team = team.for_task(next(tasks_of(team, experiment, points[:1], [0], trials, plan)), plan)
    tasks = tasks_of(team, experiment, points, tallies["trials"][:, 0], trials, plan)
    path, saved = checkpoint if team.leads else None, time.monotonic()
    bar = _bar(int(tallies["trials"][:, 0].sum()), trials * len(points), progress and team.leads)
    try:
        with bar, contextlib.closing(team.run(tasks, plan)) as finished:
            for segment, outcomes in finished:
                outcomes = outcomes.within(thresholds[segment.point])
                tallies = with_outcomes(tallies, segment.point, outcomes)
                bar.update(segment.length)
                if path is not None and time.monotonic() - saved >= save_every:
                    with contextlib.suppress(PermissionError):  # still locked: the next one will do
                        saving.save(path, settings, tallies)
                    saved = time.monotonic()
    finally:
        if path is not None:
            saving.save(path, settings, tallies)
    results = []
    for index, estimator in enumerate(estimators):
        own = {name: values[:, index] for name, values in tallies.items()}
        _warn_if_undecided(points, own, estimator)
        used = None if estimator is None else thresholds
        results.append(_result(points, own, list(dict(measures)), used))
    return results[0] if labels is None else dict(zip(labels, results, strict=True))


def _require_sense(estimators: tuple[Estimator, ...], noise: Any, stopping: bool) -> None:
    if noise is not None and not all(estimators):
        raise ValueError(
            "Recovery is proved only for data without noise. Drop the noise, or give a solver."
        )
    if stopping and not any(isinstance(estimator, Solver) for estimator in estimators):
        raise ValueError(
            "Proofs, networks and functions take no tol or stop. Give a solver to use them."
        )


def _start(
    team: Team,
    experiment: Experiment,
    points: list[Point],
    trials: int,
    threshold: Any,
    path: Any,
    empty: Tallies,
) -> tuple[dict[str, Any], Tallies]:
    """The settings and the tallies so far. All processes get the same, or the same refusal."""
    tallies = empty
    settings: dict[str, Any]
    if threshold is None and any(experiment.estimators):
        settings = {"thresholds": default_thresholds(experiment, points)}
    else:
        settings = {"thresholds": [threshold or 0.0] * len(points)}
    if path is None and not team.distributed:
        return settings, tallies
    settings, refusal = settings | saving.settings(experiment, points, threshold), ""
    if path is not None and team.leads:
        try:
            noiseless = noiseless_threshold(experiment.at(points[0]))
            settings["thresholds"], tallies = saving.resume(
                path, settings, empty, trials, noiseless
            )
        except (ValueError, OSError) as error:
            if not team.distributed:
                raise
            refusal = str(error)
    own = {**settings, "named": {**settings["named"], "number of trials": trials}}
    own["named"]["choice of keep_trials"] = "kept" in empty
    lists = {name: values.tolist() for name, values in tallies.items()}
    (leader, refusal, lists), *others = team.gather([own, refusal, lists])
    for other, _, _ in others:
        if changed := saving.difference(leader, other):
            refusal = f"The processes disagree: from the first to another, {changed}."
    if refusal:
        raise ValueError(refusal)
    settings["thresholds"] = leader["thresholds"]
    return settings, shaped_like(empty, lists)


def _result(
    points: list[Point], tallies: Tallies, names: list[str], threshold: np.ndarray | None
) -> SweepResult:
    solved = threshold is not None
    decided = tallies["trials"] - tallies["undecided"]
    sums = np.stack([decided, tallies["error"], tallies["error_squares"]], -1)
    mean_error, mean_error_se = means_and_errors(sums)
    statistics, errors = {}, {}
    for index, name in enumerate(names if solved else []):
        statistics[name], errors[name] = means_and_errors(tallies["moments"][:, index])
    return SweepResult(
        grid=as_columns(points),
        successes=tallies["successes"],
        failures=decided - tallies["successes"],
        undecided=tallies["undecided"],
        mean_steps=tallies["steps"] / tallies["trials"],
        mean_error=mean_error if solved else None,
        unconverged=tallies["unconverged"] if solved else None,
        statistics=statistics,
        standard_errors=errors,
        threshold=threshold,
        mean_error_se=mean_error_se if solved else None,
        per_trial=_per_trial(tallies["kept"], names, solved) if "kept" in tallies else None,
    )


def _per_trial(kept: np.ndarray, names: list[str], solved: bool) -> dict[str, np.ndarray]:
    columns = np.moveaxis(kept, -1, 0)
    success, decided, steps, error, unconverged = columns[: len(KEPT)]
    own = {"success": success > 0, "decided": decided > 0, "steps": steps.astype(np.int64)}
    if not solved:
        return own
    own = {"error": np.where(decided, error, np.nan), **own, "unconverged": unconverged > 0}
    own = {f"trial_{name}" if name in names else name: values for name, values in own.items()}
    return own | dict(zip(names, columns[len(KEPT) :], strict=True))


def _warn_if_undecided(points: list[Point], tallies: Tallies, solver: Estimator) -> None:
    blank = np.flatnonzero(tallies["undecided"] == tallies["trials"])
    if not blank.size:
        return
    if solver is None:
        remedy = ". Ties, a low max_steps and an ill-conditioned A also leave trials undecided"
    else:
        requirement = getattr(solver, "requirement", "")
        remedy = f", and that {solver!r} has {requirement}" if requirement else ""
    warnings.warn(
        f"No trial was decided at {blank.size} of {len(points)} points, such as "
        f"{points[blank[0]]}. Check that the data is finite{remedy}.",
        ConvergenceWarning,
        stacklevel=3,
    )


def _bar(done: int, total: int, shown: bool) -> Any:
    from tqdm import tqdm  # the text bar also works in notebooks, and needs no widgets

    return tqdm(total=total, initial=done, unit="trial", disable=not shown)


def _number(value: Any, name: str, zero: bool = False) -> Any:
    if value is None:
        return None
    if np.size(value) != 1:
        raise ValueError(f"{name} must be one number. Run a sweep for each value.")
    _inputs.parameter(value, name, _inputs.default_float(), zero=zero)
    return float(np.real(value).item() if np.ndim(value) else np.real(value))


def _read_key(key: Any) -> Array:
    if getattr(key, "dtype", None) == np.uint32:  # from `jax.random.PRNGKey`
        key = jax.random.wrap_key_data(key)
    typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed or key.shape:
        raise TypeError(f"key must be one random key, such as jax.random.key(0), not {key!r}.")
    return key
