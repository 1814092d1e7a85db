"""The file that lets a sweep resume, and the settings by which it knows its sweep."""

import dataclasses
import functools
import json
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _files
from l1jax._fingerprint import changed_sample, changed_settings
from l1jax._linalg.arithmetic import noise_like, roundoff
from l1jax._linalg.products import matmul
from l1jax._packed import Packed, is_inexact, is_packed
from l1jax._pytree import Pytree
from l1jax.solvers import Solver
from l1jax.trials.estimators import estimate
from l1jax.trials.experiment import ROLES, Experiment
from l1jax.trials.functions import Function
from l1jax.trials.grid import Point, as_columns
from l1jax.trials.statistics import measure
from l1jax.trials.tallies import Tallies, shaped_like, with_room

KIND, VERSION = "sweep checkpoint", 5
# The sample of the arrays in the solvers' fields, and what stands for them in a solver's name.
WEIGHTS, ARRAYS = "weights", "<arrays>"
# Up to version 3 their sample was part of that name, with this absolute error.
WRITTEN_ERROR = 2e-4


def settings(experiment: Experiment, points: list[Point], threshold: Any) -> dict[str, Any]:
    """Everything that decides the outcomes, as JSON.

    A name cannot tell two lambdas apart, or show what a function has captured. So each function
    is also identified by a sample of what it returns, at the grid's first and last points.
    """
    named = {
        "key": [str(experiment.generator), *experiment.key.tolist()],
        **{f"grid's {name}": values.tolist() for name, values in as_columns(points).items()},
        **{name: _describe(getattr(experiment, name)) for name in ROLES},
        "solver": _describe_estimators(experiment),
        "threshold": threshold,
        **{name: _describe(getattr(experiment, name)) for name in ("tol", "max_steps", "stop")},
    }
    if experiment.statistics:
        named["list of statistics"] = [name for name, _ in experiment.statistics]
    ends = [experiment.at(points[0]), experiment.at(points[-1])]
    A, x, problem, _ = ends[0].shapes()
    named["data type"] = f"{A.dtype} A and {x.dtype} x"
    if problem is not None:
        named["model"] = f"{type(problem).__name__}(nonneg={problem.nonneg}, real={problem.real})"
    with jax.default_matmul_precision("highest"):  # so that a GPU rounds as a CPU does
        first, last = (jax.device_get(_sample(end)) for end in ends)
    samples = {
        role: [*first[role].tolist(), *last[role].tolist()]
        for role in (*ROLES, "solver", "statistic")
        if role in first
    }
    if weights := _sample_weights(experiment):
        samples[WEIGHTS] = weights
    # Another machine may round differently.
    room = max(roundoff(A), roundoff(x) if x.dtype.kind in "fc" else 0) ** 0.625
    return json.loads(
        json.dumps({"named": named, "samples": samples, "room": room, "jax": _jax(experiment)})
    )


def difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """In words, how two results of `settings` differ; empty if they agree."""
    if changes := changed_settings(old["named"], new["named"], "the "):
        return changes

    def room(_: str, sample: np.ndarray) -> Any:
        return new["room"] * np.abs(sample).max(axis=1, keepdims=True)

    role = changed_sample(old["samples"], new["samples"], room)
    return role and _other_values(role, old.get("jax"), new["jax"])


def _jax(experiment: Experiment) -> dict[str, Any]:
    """JAX's version, and a sample of its random numbers."""
    key = jax.random.wrap_key_data(experiment.key, impl=experiment.generator)
    return {"version": jax.__version__, "draws": _draws(key).tolist()}


@jax.jit
def _draws(key: Array) -> Array:
    key = jax.random.split(jax.random.fold_in(key, 1), 3)[2]
    normal, order = jax.random.normal(key, (4,), jnp.float32), jax.random.permutation(key, 8)
    return jnp.append(normal, order.astype(normal.dtype))


def _other_values(role: str, old: Any, new: Any) -> str:
    """Who is to blame. Version 1 does not say which JAX wrote it."""
    if old is not None and not np.allclose(old["draws"], new["draws"], atol=1e-4):
        return (
            f"JAX draws other random numbers from the same key now (it was {old['version']} and is "
            f"{new['version']}; see also jax_threefry_partitionable)"
        )
    if role == WEIGHTS:
        return "the solver holds other weights"
    found = f"the {role} has the same name, but returns other values"
    if old is not None and old["version"] == new["version"]:
        return found
    upgrade = (
        "an upgrade of JAX"
        if old is None
        else f"going from JAX {old['version']} to {new['version']}"
    )
    return f"{found}, which {upgrade} can cause too"


def save(path: _files.PathLike, current: Mapping[str, Any], tallies: Tallies) -> None:
    """Write a checkpoint, atomically. One estimator's tallies are flat."""
    tallies = with_room(tallies, tallies["trials"].max())
    tallies = {name: v[:, 0] if v.shape[1] == 1 else v for name, v in tallies.items()}
    _files.write(path, KIND, VERSION, current, tallies)


def resume(
    path: _files.PathLike,
    current: Mapping[str, Any],
    tallies: Tallies,
    trials: int,
    noiseless: float,
) -> tuple[list[float], Tallies]:
    """The thresholds and the tallies saved with these settings, in place of the empty `tallies`.

    A new file is written now, to show that it can be.
    """
    if not _files.locate(path).exists():
        save(path, current, tallies)
        return current["thresholds"], tallies
    version, saved, arrays = _files.read(path, KIND, VERSION)
    if version < 4 and "trials" in arrays:
        saved = _from_version_3(saved, current, noiseless)
    if version < 5 and "error" in arrays:  # the spread of its errors is not known
        arrays["error_squares"] = np.where(arrays["error"] == 0, 0, np.nan)
    remedy = "Restore the settings, or give another checkpoint path."
    if "trials" in arrays and (changed := difference(saved, current)):
        raise ValueError(f"{path} is from a sweep with other settings: {changed}. {remedy}")
    if arrays.keys() ^ tallies.keys() == {"kept"}:
        raise ValueError(
            f"{path} is from a sweep with keep_trials={'kept' in arrays}, which cannot change on "
            f"the way: a result has every trial's figures or none. {remedy}"
        )
    if arrays.keys() != tallies.keys():
        raise ValueError(f"{path} is damaged: some tallies are missing. Give another path.")
    if (done := arrays["trials"].max()) > trials:
        raise ValueError(f"{path} already holds {done} trials, but trials={trials}. {remedy}")
    return saved["thresholds"], shaped_like(tallies, arrays)


def _from_version_3(saved: Any, current: Mapping[str, Any], noiseless: float) -> dict[str, Any]:
    """Its default threshold was the noiseless one, and a solver's name held its weights' sample."""
    named, samples = dict(saved["named"]), dict(saved["samples"])
    pattern = re.escape(json.dumps(current["named"]["solver"]))
    pattern = pattern.replace(re.escape(ARRAYS), r"(\[\]|\[\[[-+.,e\d\[\] ]*?\]\])")
    if found := re.fullmatch(pattern, json.dumps(named["solver"])):
        named["solver"] = current["named"]["solver"]
        rows = [row for text in found.groups() for row in json.loads(text)]

        def room(_: str, now: np.ndarray) -> Any:
            return WRITTEN_ERROR * (1 + np.abs(now).max(axis=1, keepdims=True))

        if changed_sample({WEIGHTS: rows}, current["samples"], room):
            samples[WEIGHTS] = rows
    thresholds = [named["threshold"] or noiseless] * len(current["thresholds"])
    return {**saved, "named": named, "samples": samples, "thresholds": thresholds}


def _sample_weights(experiment: Experiment) -> list[list[float]]:
    """`_sketch` of each array in the solvers' fields. On the host, so the same on every device."""
    solvers = [e for e in experiment.estimators if isinstance(e, Solver)]
    rows = []
    for packed in filter(is_packed, jax.tree.leaves(solvers, is_leaf=is_packed)):
        for array in map(np.asarray, filter(is_inexact, packed.arrays)):
            flat = np.nan_to_num(np.append(array.real, array.imag).astype(float), posinf=-1)
            noise = np.asarray(noise_like(3 * flat.size, np.float32)).reshape(3, -1)
            rows.append((noise @ flat).tolist())
    return rows


@jax.jit
def _sample(experiment: Experiment) -> dict[str, Array]:
    """A few numbers that depend on all that each function gave for the first trial."""
    A, x, problem, drawn = experiment.draw(jnp.int32(0))
    parts = {"ensemble": [A @ noise_like(A.shape[1], A.dtype)], "signal": [x]}
    if problem is not None:
        parts["noise"] = [problem.b]
        parts["problem"] = jax.tree.leaves(problem._replace(A=None))
    opaque = [e for e in experiment.estimators if not isinstance(e, Solver | None)]
    if opaque and drawn is not None:
        known = experiment.known(drawn.by_name() | {"problem": problem}, "solver")
        found = [estimate(e, known) for e in opaque]
        parts["solver"] = [getattr(each, "x", each) for each in found]
    if experiment.statistics and drawn is not None:
        # Of estimates with errors of every size, and with zeros.
        noise = noise_like(2 * x.size, (x.real * 1.0).dtype).reshape(2, -1)
        rough = jnp.where(noise[0] > -0.2, x + jnp.max(jnp.abs(x)) * (2 * noise[1]) ** 9, 0)
        rest = drawn.by_name(flat=True) | {"problem": problem}
        both = [experiment.known(rest | {"x": v}, "statistic") for v in (rough, x)]
        values = jnp.stack([measure(experiment.statistics, known) for known in both], 1)
        parts["statistic"] = list(jnp.nan_to_num(values, posinf=-1, neginf=-2))
    return {role: jnp.stack([_sketch(v) for v in arrays]) for role, arrays in parts.items()}


def _sketch(values: Array) -> Array:
    """Three fixed combinations of an array's entries. An infinite weight counts as −1."""
    flat = jnp.nan_to_num(jnp.append(values.real, values.imag) * 1.0, posinf=-1)
    return matmul(noise_like(3 * flat.size, flat.dtype).reshape(3, -1), flat)


def _describe_estimators(experiment: Experiment) -> Any:
    def one(estimator: Any) -> Any:
        if isinstance(estimator, Solver | None):
            return _describe(estimator)
        return _describe(estimator.function) if isinstance(estimator, Function) else repr(estimator)

    described = list(map(one, experiment.estimators))
    return (
        described[0]
        if experiment.labels is None
        else list(zip(experiment.labels, described, strict=True))
    )


def _describe(value: Any) -> Any:
    """A name that stays the same from run to run, as a `repr` with an address would not."""
    if isinstance(value, functools.partial):
        return _describe(value.func)
    if isinstance(value, Packed):
        return ARRAYS
    if isinstance(value, Pytree):
        names = [field.name for field in dataclasses.fields(value)]  # type: ignore[arg-type]
        fields = ", ".join(f"{name}={_describe(vars(value)[name])}" for name in names)
        return f"{type(value).__name__}({fields})"
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return np.asarray(value).tolist()
