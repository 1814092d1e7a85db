"""One trial of a sweep, from its key to its data and its problem."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._compile.callback import NEEDS_NUMPY
from l1jax._pytree import (
    Pytree,
    batch_shape,
    leaf,
    static,
)
from l1jax._repeatable import REPEATS, is_ours, require_repeatable
from l1jax.operators import Operator
from l1jax.operators.convert import as_operator
from l1jax.problems import BasisPursuit
from l1jax.problems.problem import require_problem
from l1jax.trials.estimators import Estimator
from l1jax.trials.functions import LEADING, OFFERED, Drawn, Function, keywords
from l1jax.trials.grid import RATIOS, SHAPE, Point
from l1jax.trials.padding import Data
from l1jax.trials.signals import group_signal, joint_signal
from l1jax.trials.statistics import Statistics

# How many leading arguments of each function the sweep itself fills.
ROLES = {"ensemble": 3, "signal": 2, "noise": 2, "problem": 2}
TAKERS = (*ROLES, "solver", "statistic")


class Experiment(Pytree):
    """All that defines the trials at one point of a grid."""

    key: Array = leaf(1)  # as raw data, which every process can hand to its devices
    values: dict[str, Any]  # the point, but for its shape
    matrix: Operator | None  # in place of an ensemble
    estimators: tuple[Estimator, ...]
    tol: Any
    max_steps: Any
    stop: str = static()
    labels: tuple[str, ...] | None = static()
    generator: Any = static()
    ensemble: Callable[..., Any] | None = static()
    signal: Callable[..., Any] = static()
    noise: Callable[..., Any] | None = static()
    problem: Callable[..., Any] | None = static()
    leading: tuple[str, ...] = static(default=LEADING["problem"])  # `problem`'s first arguments
    statistics: Statistics = static(default=())
    shape: tuple[int, ...] = static(default=())
    concrete: tuple[str, ...] = static(default=())  # names whose values cannot be traced
    sizes: tuple[tuple[str, int | float], ...] = static(default=())  # and those values
    rows: int = static(default=0)  # if not 0, A and b get zero rows up to this many

    @property
    def point(self) -> dict[str, Any]:
        """The values that some function takes, and the shape."""
        return {**self.values, **dict(self.sizes), **dict(zip(SHAPE, self.shape, strict=True))}

    @property
    def asked(self) -> frozenset[str]:
        """The names that estimators and statistics ask for."""
        return frozenset(self.takes("solver")) | frozenset(self.takes("statistic"))

    def at(self, point: Point) -> "Experiment":
        """This experiment at a point. Only a new shape or concrete value compiles anew."""
        taken = {name for role in TAKERS for name in self.takes(role)}
        values = {name: point[name] for name in (taken - set(SHAPE)) & point.keys()}
        size = structure_of(self.signal)
        sizes: tuple[Any, ...] = (
            ((size, _inputs.count(values.pop(size), size)),) if size in values else ()
        )
        for name in self.concrete:
            value = values.pop(name)
            sizes += ((name, int(value) if value == int(value) else value),)
        return self._replace(values=values, shape=tuple(point[k] for k in SHAPE), sizes=sizes)

    def with_concrete(self, point: Point) -> "Experiment":
        """This experiment, with concrete values where a user's function needs them, as for a shape.

        Code objects to a traced value in many ways, so each is tried.
        """

        def can_be_traced(concrete: list[str]) -> bool:
            try:
                self._replace(concrete=tuple(concrete)).at(point).shapes()
            except (TypeError, ValueError, IndexError):
                return False
            return True

        own = {n for role in ROLES if not is_ours(getattr(self, role)) for n in self.takes(role)}
        names = sorted(own & self.at(point).values.keys())
        if not names or can_be_traced([]):
            return self
        for name in list(names):
            if can_be_traced(rest := [other for other in names if other != name]):
                names = rest
        return self._replace(concrete=tuple(names))

    def shapes(self) -> Data:
        """Those of a trial's data, without any padding."""
        return jax.eval_shape(Experiment.draw, self._replace(rows=0), np.int32(0))

    def require_takers(self, names: Iterable[str]) -> None:
        """Refuse a name in the grid that no function takes, and an argument that it lacks."""
        names, known = set(names), {*SHAPE, *RATIOS}
        for role in TAKERS:
            for name, required in self.takes(role).items():
                known.add(name)
                if required and name not in names and name not in OFFERED.get(role, ()):
                    others = ", ".join(OFFERED.get(role, ()))
                    hint = others and f", or ask for one of {others}"
                    raise ValueError(f"The {role} needs {name}. Add it to the grid{hint}.")
        if unused := sorted(names - known):
            known -= {"A", "b", "truth", "x", "problem"}
            raise ValueError(
                f"The grid has {unused[0]}, which none of ensemble, signal, noise and problem "
                "takes, and no solver's function or statistic requires. "
                f"The names in use are {', '.join(sorted(known))}."
            )

    def draw(self, index: Array) -> Data:
        """The data of trial `index`, which depends on nothing but the key and the point."""
        return self.draw_rest(*self.draw_signal(index))

    def draw_signal(self, index: Array) -> tuple[Array, Array]:
        """x, and the keys of A and of the noise as raw data."""
        keys = jax.random.split(jax.random.fold_in(self._typed(self.key), index), 3)
        x = jnp.asarray(self._call("signal", keys[1], self.shape[1]))
        return x, jax.random.key_data(keys[::2])

    def draw_operator(self, x: Array, keys: Array) -> Operator:
        """A, for the trial with that signal."""
        A = self.matrix or as_operator(self._call("ensemble", self._typed(keys)[0], *self.shape))
        fits = (*batch_shape(A), *A.shape) == self.shape and x.shape[-1:] == self.shape[1:]
        if not fits or x.ndim > 2:
            raise ValueError(
                f"For (m, n) = {self.shape}, the ensemble gave {A!r} and the signal has shape "
                f"{x.shape}. They must give one m×n operator and one vector of length n, "
                "or rows of that length for joint signals."
            )
        return A

    def draw_data(self, A: Operator, x: Array, keys: Array) -> tuple[Array, Array]:
        """b without and with its noise."""
        clean = (A @ x.T).T
        if self.noise is None:
            return clean, clean
        return clean, self._call("noise", self._typed(keys)[1], clean)

    def draw_rest(self, x: Array, keys: Array) -> Data:
        """The data of the trial with that signal."""
        A = self.draw_operator(x, keys)
        if self.problem is None and x.ndim == 1:
            return Data(A, x, None)
        clean, b = self.draw_data(A, x, keys)
        if self.problem is None:
            return Data(A, x.ravel(), BasisPursuit(A, b, joint=True))
        drawn = Drawn.of(A, x, clean, b)
        parts = drawn.by_name() | ({"joint": True} if x.ndim == 2 else {})
        known = self.known(parts, "problem")
        problem = self._call("problem", *map(known.get, self.leading), **parts)
        return Data(A, x.ravel(), require_problem(problem), drawn)

    def known(self, parts: Mapping[str, Any], role: str) -> dict[str, Any]:
        """All that a function in this role may ask for.

        A value of the grid hides a part of the same name, unless the role starts with that part.
        """
        return {**parts, **self.point, **{name: parts[name] for name in LEADING[role]}}

    def _typed(self, keys: Array) -> Array:
        return jax.random.wrap_key_data(keys, impl=self.generator)

    def takes(self, role: str) -> Mapping[str, bool]:
        """The names that a role's functions ask for, and whether each is required.

        A model takes `groups` from the grid only if the signal is known to mean the same.
        """
        if role in ("solver", "statistic"):
            given = self.estimators if role == "solver" else dict(self.statistics).values()
            return {name: True for f in given if isinstance(f, Function) for name in f.names}
        function = getattr(self, role)
        if role == "problem" and function is not None:
            taken = dict.fromkeys(self.leading, True) | names_taken(function, role, self.leading)
        else:
            taken = names_taken(function, role)
        if (
            isinstance(getattr(function, "func", function), type)
            and structure_of(self.signal) != "groups"
        ):
            taken.pop("groups", None)
        return taken

    def _call(self, role: str, *leading: Any, **defaults: Any) -> Any:
        function = getattr(self, role)
        taken = self.takes(role)
        offered = {
            name: value for name, value in defaults.items() if taken.get(name) or name == "joint"
        }
        bound = getattr(self.signal, "keywords", {})
        if structure_of(self.signal) == "groups" and "groups" in bound:
            offered["groups"] = bound["groups"]
        offered |= self.point
        given = {name: offered[name] for name in taken if name in offered}
        remedy = "Draw them with jax.random, from the key that it is given."
        if role == "problem":
            given = {name: value for name, value in given.items() if name not in self.leading}
            remedy = "Draw them in the ensemble, the signal or the noise, from the key."
        try:
            require_repeatable(
                function, lambda f: f(*leading, **given), f"The {role}", remedy, REPEATS
            )
            return function(*leading, **given)
        except NEEDS_NUMPY as error:
            raise TypeError(
                f"The {role} needs the values of its arrays, but a sweep traces it, to draw many "
                "trials at once. Write it with jax.numpy and jax.random, in place of NumPy."
            ) from error


def structure_of(signal: Callable[..., Any]) -> str:
    """The argument of a group or joint signal that decides shapes, and so is not traced."""
    signal = getattr(signal, "func", signal)
    return "groups" if signal is group_signal else "signals" if signal is joint_signal else ""


def names_taken(
    function: Callable[..., Any] | None, role: str, leading: tuple[str, ...] | None = None
) -> dict[str, bool]:
    """The names that a function in this role takes from the grid, and whether each is required."""
    if function is None:
        return {}
    if not callable(function):
        raise TypeError(f"{role} must be a function, not {function!r}. See help(sweep).")
    return dict(keywords(function, ROLES[role] if leading is None else len(leading)))
