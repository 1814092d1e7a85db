"""One trial of a sweep, from its key to its outcome, and a chunk of them."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax import _inputs
from l1jax._numerics import norm
from l1jax._pytree import Pytree, batch_axes, batch_shape, leaf, one_by_one, static, varying_axes
from l1jax.drivers.looping.loop import run_to_end
from l1jax.drivers.request import read_request
from l1jax.drivers.scheduling.plan import Plan
from l1jax.drivers.scheduling.schedule import run_batch
from l1jax.operators import Operator
from l1jax.operators.convert import as_operator
from l1jax.problems import BasisPursuit, Problem
from l1jax.problems.problem import require_problem
from l1jax.solvers import Solver
from l1jax.solvers.fields import for_count
from l1jax.trials.estimators import Estimator, Outcome, estimate, score
from l1jax.trials.grid import RATIOS, SHAPE, Point
from l1jax.trials.signals import group_signal, joint_signal
from l1jax.trials.verdicts.decide import decide, decide_batch, read_trial, trial_of

# How many leading arguments of each function the sweep itself fills.
ROLES = {"ensemble": 3, "signal": 2, "noise": 2, "problem": 2}


class Data(NamedTuple):
    """What a trial drew. Plain verdicts need no problem."""

    A: Operator
    x: Array
    problem: Problem | None


class Experiment(Pytree):
    """All that defines the trials at one point of a grid."""

    key: Array = leaf(1)  # as raw data, which every process can hand to its devices
    values: dict[str, Any]  # the point, but for its shape
    matrix: Operator | None  # in place of an ensemble
    estimators: tuple[Estimator, ...]
    threshold: Any
    tol: Any
    max_steps: Any
    stop: str = static()
    labels: tuple[str, ...] | None = static()
    generator: Any = static()
    ensemble: Callable[..., Any] | None = static()
    signal: Callable[..., Any] = static()
    noise: Callable[..., Any] | None = static()
    problem: Callable[..., Any] | None = static()
    shape: tuple[int, ...] = static(default=())
    sizes: tuple[tuple[str, int], ...] = static(default=())

    def at(self, point: Point) -> "Experiment":
        """This experiment at a point. Only a new shape compiles anew."""
        taken = {name for role in ROLES for name in self._takes(role)}
        values = {name: point[name] for name in (taken - set(SHAPE)) & point.keys()}
        size = structure_of(self.signal)
        sizes = ((size, _inputs.count(values.pop(size), size)),) if size in values else ()
        return self._replace(values=values, shape=tuple(point[k] for k in SHAPE), sizes=sizes)

    def require_takers(self, names: Iterable[str]) -> None:
        """Refuse a name in the grid that no function takes, and an argument that it lacks."""
        names, known = set(names), {*SHAPE, *RATIOS}
        for role in ROLES:
            for name, required in self._takes(role).items():
                known.add(name)
                if required and name not in names and (role, name) != ("problem", "epsilon"):
                    raise ValueError(f"The {role} needs {name}. Add it to the grid.")
        if unused := sorted(names - known):
            raise ValueError(
                f"The grid has {unused[0]}, which none of ensemble, signal, noise and problem "
                f"takes. The names in use are {', '.join(sorted(known))}."
            )

    def draw(self, index: Array) -> Data:
        """The data of trial `index`, which depends on nothing but the key and the point."""
        key = jax.random.fold_in(jax.random.wrap_key_data(self.key, impl=self.generator), index)
        matrix_key, signal_key, noise_key = jax.random.split(key, 3)
        A = self.matrix or as_operator(self._call("ensemble", matrix_key, *self.shape))
        x = jnp.asarray(self._call("signal", signal_key, self.shape[1]))
        fits = (*batch_shape(A), *A.shape) == self.shape and x.shape[-1:] == self.shape[1:]
        if not fits or x.ndim > 2:
            raise ValueError(
                f"For (m, n) = {self.shape}, the ensemble gave {A!r} and the signal has shape "
                f"{x.shape}. They must give one m×n operator and one vector of length n, "
                "or rows of that length for joint signals."
            )
        if self.problem is None and x.ndim == 1:
            return Data(A, x, None)
        clean = (A @ x.T).T
        b = clean if self.noise is None else self._call("noise", noise_key, clean)
        given = {"epsilon": norm(b - clean)} | ({"joint": True} if x.ndim == 2 else {})
        if self.problem is None:
            return Data(A, x.ravel(), BasisPursuit(A, b, joint=True))
        return Data(A, x.ravel(), require_problem(self._call("problem", A, b, **given)))

    def run_chunk(self, start: Array, count: Array, *, size: int, plan: Plan) -> Outcome:
        """The outcomes of `count` trials from `start` on, in arrays of shape (size, estimators)."""
        # Spare places repeat the last trial, so that side by side they add no waiting.
        indices = start + jnp.minimum(
            jnp.arange(size, dtype=start.dtype), jnp.maximum(count - 1, 0)
        )
        if plan.schedule == "sequential":
            return one_by_one(
                lambda trial: self._outcomes(self.draw(trial.index), None), _Indices(indices), count
            )
        return self._outcomes(self._draw_many(indices), plan._replace(chunk_size=size))

    def _draw_many(self, indices: Array) -> Data:
        """What the trials share, such as a fixed matrix, stays unbatched."""
        axes = varying_axes(self.draw, 0, indices)._replace(x=0)
        if self.generator == "threefry2x32":
            return jax.vmap(self.draw, out_axes=axes)(indices)
        # Under `vmap`, other generators use the first trial's key for all.
        first, every = self.draw(indices[0]), lax.map(self.draw, indices)
        return jax.tree.map(lambda a, b, axis: a if axis is None else b, first, every, axes)

    def _outcomes(self, data: Data, plan: Plan | None) -> Outcome:
        """Each estimator's, along the last axis. With a plan, the data is a batch."""
        found = [score(self.judge(e, data, plan), data.x, self.threshold) for e in self.estimators]
        return jax.tree.map(lambda *parts: jnp.stack(parts, -1), *found)

    def judge(self, estimator: Estimator, data: Data, plan: Plan | None = None) -> Any:
        """An estimator's verdict, `Solution` or x."""
        A, x, problem = data
        if estimator is None:
            trial = (
                read_trial(A, x, self.max_steps)
                if problem is None
                else trial_of(problem, x, self.max_steps)
            )
            return decide(trial) if plan is None else decide_batch(trial, plan)
        assert problem is not None
        if plan is not None and not batch_shape(problem):  # nothing in it is random
            problem = problem._replace(b=jnp.broadcast_to(problem.b, (len(x), problem.b.size)))
        if isinstance(estimator, Solver):
            estimator = for_count(estimator, None, problem.b.dtype)  # no vector of it goes by trial
            request = read_request(problem, estimator, self.tol, self.max_steps, self.stop, None)
            return run_to_end(request) if plan is None else run_batch(request, plan)
        one = functools.partial(estimate, estimator)
        return one(problem) if plan is None else jax.vmap(one, (batch_axes(problem),))(problem)

    def _takes(self, role: str) -> Mapping[str, bool]:
        """A model takes `groups` from the grid only if the signal is known to mean the same."""
        function = getattr(self, role)
        taken = dict(keywords(function, role))
        if (
            isinstance(getattr(function, "func", function), type)
            and structure_of(self.signal) != "groups"
        ):
            taken.pop("groups", None)
        return taken

    def _call(self, role: str, *leading: Any, **defaults: Any) -> Any:
        function = getattr(self, role)
        taken = self._takes(role)
        offered = {
            name: value for name, value in defaults.items() if taken.get(name) or name == "joint"
        }
        bound = getattr(self.signal, "keywords", {})
        if structure_of(self.signal) == "groups" and "groups" in bound:
            offered["groups"] = bound["groups"]
        offered |= {**self.values, **dict(self.sizes), **dict(zip(SHAPE, self.shape, strict=True))}
        return function(*leading, **{name: offered[name] for name in taken if name in offered})


class _Indices(Pytree):
    index: Array = leaf(0)


def structure_of(signal: Callable[..., Any]) -> str:
    """The argument of a group or joint signal that decides shapes, and so is not traced."""
    signal = getattr(signal, "func", signal)
    return "groups" if signal is group_signal else "signals" if signal is joint_signal else ""


def keywords(function: Callable[..., Any] | None, role: str) -> Mapping[str, bool]:
    """The names that a function takes after its leading arguments, and whether each is required."""
    if function is None:
        return {}
    if not callable(function):
        raise TypeError(f"{role} must be a function, not {function!r}. See help(sweep).")
    bound = function.keywords if isinstance(function, functools.partial) else {}
    parameters = list(inspect.signature(function).parameters.values())[ROLES[role] :]
    return {
        p.name: p.default is p.empty
        for p in parameters
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and p.name not in bound
    }
