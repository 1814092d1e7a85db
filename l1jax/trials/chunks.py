"""Draws, estimates and scores a chunk of a sweep's trials."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax._compile.programs import SOLVER, program
from l1jax._pytree import (
    Pytree,
    batch_axes,
    batch_shape,
    leaf,
    one_by_one,
    take_trial,
    varying_axes,
)
from l1jax.drivers.batching.plan import Plan
from l1jax.drivers.cascade import Cascade
from l1jax.drivers.request import read_request
from l1jax.problems import Problem
from l1jax.solvers import Solver
from l1jax.solvers.fields import for_count
from l1jax.trials.estimators import Estimator, Outcome, estimate, score
from l1jax.trials.experiment import Experiment
from l1jax.trials.functions import DRAWN, Drawn
from l1jax.trials.padding import padded
from l1jax.trials.statistics import Statistics, measure
from l1jax.trials.verdicts.decide import Decide, Trial, read_trial, trial_of

Chunk = tuple[Array, Problem | None, Drawn | None, Trial | None]


class Trials(Pytree):
    """Which trials a chunk holds: each one's index, and the values of its point."""

    index: Array = leaf(0)
    values: dict[str, Array] = leaf(0)


def run_chunk(experiment: Experiment, trials: Trials, count: Any, plan: Plan) -> Outcome:
    """The outcomes of the first `count` trials, in arrays of (trials, estimators, …)."""
    bare = experiment._replace(estimators=None, labels=None, tol=None, stop="")
    bare = bare._replace(statistics=())
    # Under `vmap`, other generators use the first trial's key for all.
    wide = plan.schedule != "sequential" and experiment.generator == "threefry2x32"
    any_m = bare._replace(shape=(0, experiment.shape[1]), rows=0)
    signals = _draw_signals(
        bare if "m" in experiment.takes("signal") else any_m, trials, count, wide=wide
    )
    verdicts = not all(experiment.estimators)
    x, problem, drawn, trial = _draw_chunk(
        bare,
        trials,
        signals,
        count,
        verdicts=verdicts,
        wide=wide,
        asked=experiment.asked & set(DRAWN),
    )

    wanted = np.arange(len(x)) < count

    def run(estimator: Estimator) -> Any:
        """Its `Verdict`, `Solution` or x."""
        if estimator is None:
            return Decide(plan)(trial._replace(wanted=wanted))
        if not isinstance(estimator, Solver):
            wide = plan.schedule != "sequential"
            return _estimate(problem, estimator, drawn, bare, trials, count, wide=wide)
        solver = for_count(estimator, None, problem.b.dtype)  # no vector of it goes by trial
        request = read_request(
            problem, solver, experiment.tol, experiment.max_steps, experiment.stop, None
        )
        return Cascade.of(request, plan)(request._replace(wanted=wanted))

    found = list(map(run, experiment.estimators))
    context = (problem, drawn, bare, trials) if experiment.statistics else None
    return _score(found, x, count, context, statistics=experiment.statistics)


def _of_trial(experiment: Experiment, trial: Trials) -> Experiment:
    """It at the trial's own point. Its values keep the weak types of Python's numbers."""
    values = {name: lax.full_like(v, trial.values[name]) for name, v in experiment.values.items()}
    return experiment._replace(values=values)


@program(size=SOLVER)
def _draw_signals(experiment: Experiment, trials: Trials, count: Array, *, wide: bool) -> Any:
    """Apart from the rest, so that one program serves every m."""

    def draw(trial: Trials) -> tuple[Array, Array]:
        return _of_trial(experiment, trial).draw_signal(trial.index)

    return jax.vmap(draw)(trials) if wide else one_by_one(draw, trials, count)


@program(size=SOLVER)
def _draw_chunk(
    experiment: Experiment,
    trials: Trials,
    signals: Any,
    count: Array,
    *,
    verdicts: bool,
    wide: bool,
    asked: frozenset[str],
) -> Chunk:
    """The signals, the problems, the parts `asked` for, and what `verdicts` need.

    What trials share stays unbatched.
    """

    @jax.jit  # traced once for all its uses below
    def draw(trial: Trials, *signal: Array) -> Chunk:
        data, most = _of_trial(experiment, trial).draw_rest(*signal), experiment.max_steps
        A, x, problem, drawn = padded(data, experiment.rows)
        drawn = drawn and drawn.only(asked)
        if not verdicts:
            return x, problem, drawn, None
        verdict = read_trial(A, x, most) if problem is None else trial_of(problem, x, most)
        return x, problem, drawn, verdict

    _, problem, drawn, trial = varying_axes(lambda given: draw(*given), 0, (trials, *signals))
    # These have a batch axis even if they are constant.
    axes = 0, problem and problem._replace(b=0), drawn, trial and trial._replace(x=0)
    if wide:
        return jax.vmap(draw, out_axes=axes)(trials, *signals)
    first = draw(take_trial(trials, 0), *(rows[0] for rows in signals))
    every = one_by_one(draw, trials, count, *signals)
    return jax.tree.map(lambda a, b, axis: a if axis is None else b, first, every, axes)


@program(size=SOLVER)
def _estimate(
    problem: Problem,
    estimator: Any,
    drawn: Drawn,
    experiment: Experiment,
    trials: Trials,
    count: Array,
    *,
    wide: bool,
) -> Any:
    def one(problem: Problem, place: Array) -> Any:
        parts = take_trial(drawn, place).by_name() | {"problem": problem}
        known = _of_trial(experiment, take_trial(trials, place)).known(parts, "solver")
        return estimate(estimator, known, new_A)

    new_A = bool(batch_shape(problem.A))
    places = jnp.arange(len(trials.index))
    if wide:
        return jax.vmap(one, (batch_axes(problem), 0))(problem, places)
    return one_by_one(one, problem, count, places)


@program
def _score(
    found: list[Any], truth: Array, count: Array, context: Any, *, statistics: Statistics
) -> Outcome:
    # A chunk's spare places hold zeros, which a function on the host may refuse.
    places = jnp.where(jnp.arange(len(truth)) < count, jnp.arange(len(truth)), 0)

    def one(x: Array, place: Array) -> Array:
        problem, drawn, experiment, trials = context
        parts = take_trial(drawn, place).by_name(flat=True)
        parts |= {"x": x, "truth": truth[place], "problem": take_trial(problem, place)}
        known = _of_trial(experiment, take_trial(trials, place)).known(parts, "statistic")
        return measure(statistics, known)

    def measure_all(x: Array) -> Array:
        return jax.vmap(one)(x[places], places)

    outcomes = [score(each, truth, measure_all, len(statistics)) for each in found]
    return jax.tree.map(lambda *parts: jnp.stack(parts, 1), *outcomes)
