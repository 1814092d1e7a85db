"""Success rates over a grid of parameters."""

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from l1jax import _files, _inputs
from l1jax._promotion import promoting
from l1jax.drivers.report import ConvergenceWarning
from l1jax.drivers.scheduling.chunks import workers
from l1jax.drivers.scheduling.schedule import ACCELERATOR_CHUNK
from l1jax.problems import BPDN, BasisPursuit
from l1jax.solvers import Auto, Solver
from l1jax.trials import checkpoint as saving
from l1jax.trials.devices import Task, Team, read_devices
from l1jax.trials.ensembles import gaussian
from l1jax.trials.experiment import Experiment, keywords
from l1jax.trials.grid import Grid, Point, as_columns, read_grid
from l1jax.trials.noise import add_white_noise
from l1jax.trials.result import SweepResult
from l1jax.trials.signals import group_signal, joint_signal, sparse_signal
from l1jax.trials.verdicts.decide import working_bytes

# Trials that a CPU core takes at a time, and the most entries of A that they may add up to.
# Larger chunks cost less to dispatch; smaller ones share out better, and lose less to a kill.
CPU_CHUNK = (32, 2**24)
MOST_TRIALS = 2**31 - 1  # a trial's index has 32 bits


@promoting
def sweep(
    grid: Grid,
    trials: int,
    *,
    key: Array,
    ensemble: Callable[..., Any] = gaussian,
    signal: Callable[..., Any] = sparse_signal,
    noise: Callable[..., Any] | None = None,
    problem: Callable[..., Any] | None = None,
    solver: Solver | None = None,
    threshold: float | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    stop: str = "gap",
    checkpoint: _files.PathLike | None = None,
    save_every: float = 10.0,
    devices: Sequence[Any] | None = None,
    schedule: str = "auto",
    chunk_size: int | None = None,
    progress: bool = True,
) -> SweepResult:
    """Run `trials` random recovery trials at every point of a grid, and tally the outcomes.

    By default each trial is judged by `recovers`. Given noise, a `problem`, a `solver`, a
    `threshold`, or a group or joint signal, it is solved instead, and succeeds if its relative
    error is within the threshold.

    Trial i draws A, x and the noise from `jax.random.split(jax.random.fold_in(key, i), 3)`, at
    every point. So its data does not depend on the schedule, the devices or an interruption.

    Args:
        grid: a value or a list of values for each name, to be taken in every combination; or a
            list of such dicts. It gives n, and m or `delta` = m/n; k may be `rho` = k/m. Each
            name goes to those of the four functions below that have an argument so called. Only
            a new m or n compiles anew.
        trials: how many at each point.
        key: from `jax.random.key`.
        ensemble: (key, m, n, …) ↦ an operator or a matrix.
        signal: (key, n, …) ↦ x.
        noise: (key, b, …) ↦ noisy b. By default `add_white_noise`, if the grid has sigma or snr.
        problem: (A, b, …) ↦ a problem, such as `l1jax.Lasso`. By default `BasisPursuit`, or with
            noise `BPDN`. An `epsilon` that the grid does not give is the norm of the noise.
        solver, tol, max_steps, stop: as in `solve`. For verdicts, `max_steps` is `recovers`'s.
        threshold: 1e-4 in double precision and 1e-2 in single.
        checkpoint: a file to save to, and to resume from if it exists. A rerun may ask for more
            trials; any other change that could alter the outcomes is refused.
        save_every: seconds between saves.
        devices: by default all of `jax.devices()`, on every host.
        schedule, chunk_size: as in `solve_batch`; "auto" is "sequential" on a CPU.
        progress: whether to show a progress bar.

    >>> result = sweep({"n": 32, "m": 16, "k": [1, 16]}, 20, key=jax.random.key(0), progress=False)
    >>> print(result.rate)
    [1. 0.]
    """
    points, trials = read_grid(grid), _inputs.count(trials, "trials")
    if trials > MOST_TRIALS:
        raise ValueError(f"trials must be under 2³¹, but is {trials}. Sweep with several keys.")
    save_every = float(_number(save_every, "save_every", zero=True))
    team = read_devices(devices)
    schedule = _inputs.choice(schedule, "schedule", ("auto", "sequential", "wide"))
    wide = schedule == "wide" or (schedule == "auto" and not team.on_cpu)
    if wide and team.on_cpu and len(team.devices) > 1:
        raise ValueError('Several CPU devices can deadlock on schedule="wide". Use "sequential".')
    if chunk_size is not None:
        chunk_size = _inputs.count(chunk_size, "chunk_size")

    if noise is None and points[0].keys() & keywords(add_white_noise, "noise"):
        noise = add_white_noise
    structured = getattr(signal, "func", signal) in (group_signal, joint_signal)
    if structured or any(option is not None for option in (noise, problem, solver, threshold)):
        solver = Auto() if solver is None else _read_solver(solver)
        problem = problem or (BasisPursuit if noise is None else BPDN)
    elif tol is not None or stop != "gap":
        raise ValueError("Verdicts are proofs, and take no tol or stop. Give a solver to use them.")
    if max_steps is not None:
        max_steps = min(_inputs.count(max_steps, "max_steps", least=0), 2**29)
    key = _read_key(key)
    experiment = Experiment(
        key=np.asarray(jax.random.key_data(key)),  # type: ignore[arg-type]
        values={},
        solver=solver,
        threshold=_number(threshold, "threshold"),
        tol=_number(tol, "tol"),
        max_steps=max_steps,
        stop=_inputs.choice(stop, "stop", ("gap", "change")),
        generator=jax.random.key_impl(key),
        ensemble=ensemble,
        signal=signal,
        noise=noise,
        problem=problem,
    )
    experiment.require_takers(points[0])

    settings, tallies = _start(team, experiment, points, trials, checkpoint)
    tasks = _tasks(team, experiment, points, tallies["trials"], trials, wide, chunk_size)
    path, saved = checkpoint if team.leads else None, time.monotonic()
    bar = _bar(int(tallies["trials"].sum()), trials * len(points), progress and team.leads)
    try:
        with bar, contextlib.closing(team.run(tasks, wide)) as finished:
            for task, outcomes in finished:
                tallies = saving.with_outcomes(tallies, task.point, outcomes)
                bar.update(task.length)
                if path is not None and time.monotonic() - saved >= save_every:
                    with contextlib.suppress(PermissionError):  # still locked: the next one will do
                        saving.save(path, settings, tallies)
                    saved = time.monotonic()
    finally:
        if path is not None:
            saving.save(path, settings, tallies)
    _warn_if_undecided(points, tallies, solver)
    return _result(points, tallies, solved=solver is not None)


def _start(
    team: Team, experiment: Experiment, points: list[Point], trials: int, path: Any
) -> tuple[dict[str, Any], saving.Tallies]:
    """The settings and the tallies so far. All processes get the same, or the same refusal."""
    tallies = saving.empty_tallies(len(points))
    if path is None and not team.distributed:
        return {}, tallies
    settings, refusal = saving.settings(experiment, points), ""
    if path is not None and team.leads:
        try:
            tallies = saving.resume(path, settings, len(points), trials)
        except (ValueError, OSError) as error:
            if not team.distributed:
                raise
            refusal = str(error)
    own = {**settings, "named": {**settings["named"], "number of trials": trials}}
    lists = {name: values.tolist() for name, values in tallies.items()}
    (leader, refusal, lists), *others = team.gather([own, refusal, lists])
    for other, _, _ in others:
        if changed := saving.difference(leader, other):
            refusal = f"The processes disagree: from the first to another, {changed}."
    if refusal:
        raise ValueError(refusal)
    return settings, {name: np.array(lists[name], tallies[name].dtype) for name in tallies}


def _tasks(
    team: Team,
    experiment: Experiment,
    points: list[Point],
    done: np.ndarray,
    trials: int,
    wide: bool,
    chunk_size: int | None,
) -> Iterator[Task]:
    """The trials that remain, point by point."""
    devices = len(team.devices)
    for index, point in enumerate(points):
        here = experiment.at(point)
        size = chunk_size or _chunk_size(here, wide, -(-trials // devices))
        length = size * devices
        if devices == 1 and not wide:  # a small sweep is cut finer, to leave work for every core
            length = min(length, -(-trials * len(points) // workers()))
        for start in range(int(done[index]), trials, length):
            yield Task(index, here, start, min(length, trials - start), size)


def _chunk_size(experiment: Experiment, wide: bool, share: int) -> int:
    """The places on each device. One by one, spare places are free; side by side they are not."""
    m, n = experiment.shape
    if not wide:
        most, entries = CPU_CHUNK
        return max(1, min(most, entries // (m * n)))
    most, most_bytes = ACCELERATOR_CHUNK
    A = jax.eval_shape(Experiment.draw, experiment, np.int32(0)).A
    limit = max(1, min(most, most_bytes // working_bytes(A)))
    return -(-share // -(-share // limit))  # the least size that needs no more chunks


def _result(points: list[Point], tallies: saving.Tallies, solved: bool) -> SweepResult:
    decided = tallies["trials"] - tallies["undecided"]
    with np.errstate(invalid="ignore"):
        mean_error = tallies["error"] / decided
    return SweepResult(
        grid=as_columns(points),
        successes=tallies["successes"],
        failures=decided - tallies["successes"],
        undecided=tallies["undecided"],
        mean_steps=tallies["steps"] / tallies["trials"],
        mean_error=mean_error if solved else None,
        unconverged=tallies["unconverged"] if solved else None,
    )


def _warn_if_undecided(points: list[Point], tallies: saving.Tallies, solver: Solver | None) -> None:
    blank = np.flatnonzero(tallies["undecided"] == tallies["trials"])
    if not blank.size:
        return
    if solver is None:
        remedy = ". Ties, a low max_steps and an ill-conditioned A also leave verdicts open"
    else:
        remedy = f", and that {solver!r} has {solver.requirement}" if solver.requirement else ""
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


def _read_solver(solver: Any) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be an instance such as solvers.DualADM(), not {solver!r}.")
    return solver


def _read_key(key: Any) -> Array:
    if getattr(key, "dtype", None) == np.uint32:  # from `jax.random.PRNGKey`
        key = jax.random.wrap_key_data(key)
    typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed or key.shape:
        raise TypeError(f"key must be one random key, such as jax.random.key(0), not {key!r}.")
    return key
