"""What a sweep can judge: verdicts, solvers, networks and functions of the problem."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._compile.callback import NEEDS_NUMPY, on_host
from l1jax._linalg.arithmetic import real_dtype
from l1jax._pytree import Pytree, static
from l1jax._repeatable import require_repeatable
from l1jax.drivers.solution import Solution
from l1jax.learned.network import Network
from l1jax.problems import Problem
from l1jax.solvers import Solver
from l1jax.solvers.status import Status
from l1jax.trials.errors import relative_error
from l1jax.trials.statistics import Statistics, measure
from l1jax.trials.verdicts import Verdict, recovers


class Outcome(NamedTuple):
    """How a trial ended. A verdict has no error, and nothing to converge.

    An estimate's `success` does not yet depend on its error: see `within`.
    """

    success: Array
    decided: Array
    steps: Array
    error: Array
    unconverged: Array
    statistics: Array  # one for each of the user's, or NaN

    def within(self, threshold: float) -> "Outcome":
        """Without the successes whose error is larger."""
        return self._replace(success=self.success & (self.error <= threshold))


class Function(Pytree):
    """A user's function from a problem, and values from the grid, to x or a `Solution`."""

    function: Callable[..., Any] = static()

    @property
    def names(self) -> tuple[str, ...]:
        """Its further arguments. One with a default keeps that, as in `lambda problem, k=k`."""
        try:
            found = keywords(self.function, 1)
        except ValueError:  # it has no signature
            return ()
        return tuple(name for name, required in found.items() if required)

    def __call__(self, problem: Problem, point: Mapping[str, Any]) -> Any:
        values = {name: point[name] for name in self.names}
        try:
            found = self.function(problem, **values)
        except (TypeError, ValueError, IndexError) as error:
            if not (isinstance(error, NEEDS_NUMPY) or self._needs_numbers(problem, values, error)):
                raise
        else:
            remedy = "Draw them with jax.random from a fixed key, or once, outside the function."
            require_repeatable(
                self.function, lambda f: f(problem, **values), "The solver", remedy, 2
            )
            return found
        _inputs.require_cpu("An estimator that JAX cannot trace")
        traced = jax.tree.map(jnp.asarray, (problem, values))
        return on_host(self._untraced, traced, problem.A.shape[1], problem.x_dtype)

    def _needs_numbers(self, problem: Problem, values: dict[str, Any], error: Exception) -> bool:
        """Whether tracing the values caused the error. Code objects to that in many ways."""
        if not _inputs.is_traced(values):
            return False
        ones = {name: np.ones((), jnp.result_type(v)).item() for name, v in values.items()}
        try:
            jax.eval_shape(functools.partial(self.function, **ones), problem)
        except (TypeError, ValueError, IndexError) as other:
            return str(other) != str(error)
        return True

    def _untraced(self, given: tuple[Problem, dict[str, np.ndarray]]) -> Any:
        """For a function that JAX cannot trace. It gets NumPy arrays, and Python's numbers."""
        x = self.function(given[0], **{name: value.item() for name, value in given[1].items()})
        return getattr(x, "x", x)


def keywords(function: Callable[..., Any], leading: int) -> Mapping[str, bool]:
    """The names that a function takes after its leading arguments, and whether each is required."""
    bound = function.keywords if isinstance(function, functools.partial) else {}
    parameters = list(inspect.signature(function).parameters.values())[leading:]
    return {
        p.name: p.default is p.empty
        for p in parameters
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and p.name not in bound
    }


Estimator = Solver | Network | Function | None
"""None stands for verdicts."""


def read_estimators(solver: Any) -> tuple[tuple[str, ...] | None, tuple[Estimator, ...]]:
    """`sweep`'s `solver`: the labels, if it is a dict, and the estimators."""
    if not isinstance(solver, Mapping):
        return None, (_read(solver),)
    if not solver or not all(isinstance(label, str) for label in solver):
        raise TypeError("A dict of solvers needs at least one, and text for its keys.")
    return tuple(solver), tuple(map(_read, solver.values()))


def _read(solver: Any) -> Estimator:
    if solver is recovers:
        return None
    if isinstance(solver, Solver | Network):
        return solver
    if isinstance(solver, type) or not callable(solver):
        raise TypeError(
            "solver must be an instance such as solvers.DualADM(), a network, a function of the "
            f"problem, trials.recovers, or a dict of those; not {solver!r}."
        )
    return Function(solver)


def estimate(estimator: Network | Function, problem: Problem, point: Mapping[str, Any]) -> Any:
    """x or a `Solution`, for one problem at this point of the grid."""
    found = estimator(problem.b) if isinstance(estimator, Network) else estimator(problem, point)
    x, n = found.x if isinstance(found, Solution) else found, problem.A.shape[1]
    if not isinstance(x, jax.Array | np.ndarray) or x.size != n:
        given = f"shape {x.shape}" if hasattr(x, "shape") else f"a {type(x).__name__}"
        raise ValueError(
            f"A sweep's estimator must give {n} entries or a Solution, but gave {given}."
        )
    return found._replace(x=x.ravel()) if isinstance(found, Solution) else jnp.ravel(x)


def score(found: Any, truth: Array, count: Array, statistics: Statistics) -> Outcome:
    """The outcomes of a batch of verdicts, a `Solution` or bare x. The first `count` matter."""
    nothing = jnp.zeros(len(truth), real_dtype(jnp.result_type(truth, float)))
    unknown = jnp.full((len(truth), len(statistics)), jnp.nan, nothing.dtype)
    if isinstance(found, Verdict):
        return Outcome(found.recovered, found.decided, found.steps, nothing, nothing != 0, unknown)
    solved = isinstance(found, Solution)
    x = found.x if solved else found
    error = relative_error(x, truth)
    decided = jnp.isfinite(error) & (not solved or found.status != Status.INVALID)
    error, values = jnp.where(decided, error, 0), unknown
    if statistics:  # a chunk's spare places hold zeros, which a function on the host may refuse
        places = jnp.where(jnp.arange(len(x)) < count, jnp.arange(len(x)), 0)
        values = jax.vmap(functools.partial(measure, statistics))(x[places], truth[places])
        values = jnp.where(decided[:, None], values, unknown)
    if solved:
        return Outcome(decided, decided, found.steps, error, ~found.converged, values)
    return Outcome(decided, decided, nothing.astype(jnp.int32), error, nothing != 0, values)
