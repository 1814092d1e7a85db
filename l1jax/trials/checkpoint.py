"""A sweep's running tallies, and the file that lets it resume."""

import dataclasses
import functools
import json
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _files
from l1jax._linalg.arithmetic import matmul, noise_like, roundoff
from l1jax._packed import Packed, is_inexact
from l1jax._pytree import Pytree
from l1jax.solvers import Solver
from l1jax.trials.estimators import Function, Outcome, estimate
from l1jax.trials.experiment import ROLES, Experiment
from l1jax.trials.grid import Point, as_columns
from l1jax.trials.statistics import measure, moments

KIND, VERSION = "sweep checkpoint", 3
COUNTS = ("trials", "successes", "undecided", "unconverged", "steps")

Tallies = dict[str, np.ndarray]


def empty_tallies(shape: tuple[int, int, int]) -> Tallies:
    """Sums over the first `trials` trials, for each point, each estimator and any statistics."""
    tallies = {name: np.zeros(shape[:2], np.int64) for name in COUNTS}
    sums = {"error": np.zeros(shape[:2])} | ({"moments": np.zeros((*shape, 3))} if shape[2] else {})
    return tallies | sums


def with_outcomes(tallies: Tallies, point: int, found: Outcome) -> Tallies:
    """The tallies after a point's next trials. They are new, so no interrupt leaves them torn."""
    tallies = {name: values.copy() for name, values in tallies.items()}
    terms = np.ones_like(found.decided), found.success, ~found.decided, found.unconverged
    for name, values in zip(COUNTS, (*terms, found.steps), strict=True):
        tallies[name][point] += np.asarray(values, np.int64).sum(0)
    # Adding one value at a time rounds in the same way wherever the chunks were cut.
    for name, values in (("error", found.error), ("moments", moments(found.statistics))):
        if name in tallies:
            tallies[name][point] = np.cumsum(np.vstack([tallies[name][[point]], values]), 0)[-1]
    return tallies


def settings(experiment: Experiment, points: list[Point]) -> dict[str, Any]:
    """Everything that decides the outcomes, as JSON.

    A name cannot tell two lambdas apart, or show what a function has captured. So each function
    is also identified by a sample of what it returns, at the grid's first and last points.
    """
    named = {
        "key": [str(experiment.generator), *experiment.key.tolist()],
        **{f"grid's {name}": values.tolist() for name, values in as_columns(points).items()},
        **{name: _describe(getattr(experiment, name)) for name in ROLES},
        "solver": _describe_estimators(experiment),
        **{
            name: _describe(getattr(experiment, name))
            for name in ("threshold", "tol", "max_steps", "stop")
        },
    }
    if experiment.statistics:
        named["list of statistics"] = [name for name, _ in experiment.statistics]
    ends = [experiment.at(points[0]), experiment.at(points[-1])]
    A, x, problem = jax.eval_shape(Experiment.draw, ends[0], np.int32(0))
    named["data type"] = f"{A.dtype} A and {x.dtype} x"
    if problem is not None:
        named["model"] = f"{type(problem).__name__}(nonneg={problem.nonneg}, real={problem.real})"
    first, last = (jax.device_get(_sample(end)) for end in ends)
    samples = {
        role: [*first[role].tolist(), *last[role].tolist()]
        for role in (*ROLES, "solver", "statistic")
        if role in first
    }
    # Another machine may round differently.
    room = max(roundoff(A), roundoff(x) if x.dtype.kind in "fc" else 0) ** 0.625
    return json.loads(
        json.dumps({"named": named, "samples": samples, "room": room, "jax": _jax(experiment)})
    )


def difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """In words, how two results of `settings` differ; empty if they agree."""
    was, now = old["named"], new["named"]
    changes = [
        f"the {name} was {_brief(was.get(name), now.get(name))} "
        f"and is now {_brief(now.get(name), was.get(name))}"
        for name in was | now
        if was.get(name) != now.get(name)
    ]
    if changes:
        return "; ".join(changes)
    for role, rows in new["samples"].items():
        saved, sample = np.nan_to_num(old["samples"][role]), np.nan_to_num(rows)
        room = new["room"] * np.abs(sample).max(axis=1, keepdims=True)
        if saved.shape != sample.shape or np.any(np.abs(saved - sample) > room):
            return _other_values(role, old.get("jax"), new["jax"])
    return ""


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
    tallies = {name: v[:, 0] if v.shape[1] == 1 else v for name, v in tallies.items()}
    _files.write(path, KIND, VERSION, current, tallies)


def resume(
    path: _files.PathLike, current: Mapping[str, Any], shape: tuple[int, int, int], trials: int
) -> Tallies:
    """The tallies saved with these settings. A new file is written now, to show that it can be."""
    tallies = empty_tallies(shape)
    if not _files.locate(path).exists():
        save(path, current, tallies)
        return tallies
    _, saved, arrays = _files.read(path, KIND, VERSION)
    remedy = "Restore the settings, or give another checkpoint path."
    if "trials" in arrays and (changed := difference(saved, current)):
        raise ValueError(f"{path} is from a sweep with other settings: {changed}. {remedy}")
    if arrays.keys() != tallies.keys():
        raise ValueError(f"{path} is damaged: some tallies are missing. Give another path.")
    if (done := arrays["trials"].max()) > trials:
        raise ValueError(f"{path} already holds {done} trials, but trials={trials}. {remedy}")
    return {name: values.reshape(tallies[name].shape) for name, values in arrays.items()}


@jax.jit
def _sample(experiment: Experiment) -> dict[str, Array]:
    """A few numbers that depend on all that each function gave for the first trial."""
    A, x, problem = experiment.draw(jnp.int32(0))
    parts = {"ensemble": [A @ noise_like(A.shape[1], A.dtype)], "signal": [x]}
    if problem is not None:
        parts["noise"] = [problem.b]
        parts["problem"] = jax.tree.leaves(problem._replace(A=None))
    opaque = [e for e in experiment.estimators if not isinstance(e, Solver | None)]
    if opaque and problem is not None:
        found = [estimate(e, problem, experiment.point) for e in opaque]
        parts["solver"] = [getattr(each, "x", each) for each in found]
    if experiment.statistics:  # of estimates with errors of every size, and with zeros
        noise = noise_like(2 * x.size, (x.real * 1.0).dtype).reshape(2, -1)
        rough = jnp.where(noise[0] > -0.2, x + jnp.max(jnp.abs(x)) * (2 * noise[1]) ** 9, 0)
        values = jnp.stack([measure(experiment.statistics, v, x) for v in (rough, x)], 1)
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
        return [np.asarray(_sketch(a)).round(4).tolist() for a in value.arrays if is_inexact(a)]
    if isinstance(value, Pytree):
        names = [field.name for field in dataclasses.fields(value)]  # type: ignore[arg-type]
        fields = ", ".join(f"{name}={_describe(vars(value)[name])}" for name in names)
        return f"{type(value).__name__}({fields})"
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    return np.asarray(value).tolist()


def _brief(value: Any, other: Any) -> str:
    """A value, or for long lists the part where it departs from the other."""
    if not isinstance(value, list) or len(value) <= 8:
        return str(value)
    pairs = zip(value, other or [], strict=False)
    start = next((i for i, (a, b) in enumerate(pairs) if a != b), 0)
    shown = ", ".join(["…"] * (start > 0) + [str(v) for v in value[start : start + 4]])
    return f"[{shown}, …] ({len(value)} points)"
