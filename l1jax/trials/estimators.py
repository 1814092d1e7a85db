"""What a sweep can judge: verdicts, solvers, networks and functions of the problem."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._compile.callback import on_host
from l1jax._linalg.arithmetic import real_dtype
from l1jax._pytree import Pytree, static
from l1jax.drivers.solution import Solution
from l1jax.learned.network import Network
from l1jax.problems import Problem
from l1jax.solvers import Solver
from l1jax.solvers.status import Status
from l1jax.trials.errors import relative_error
from l1jax.trials.verdicts import Verdict, recovers


class Outcome(NamedTuple):
    """How a trial ended. A verdict has no error, and nothing to converge."""

    success: Array
    decided: Array
    steps: Array
    error: Array
    unconverged: Array


class Function(Pytree):
    """A user's function from a problem to x or a `Solution`."""

    function: Callable[[Problem], Any] = static()

    def __call__(self, problem: Problem) -> Any:
        try:
            return self.function(problem)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
            traced = jax.tree.map(jnp.asarray, problem)
            return on_host(self._untraced, traced, problem.A.shape[1], problem.x_dtype)

    def _untraced(self, problem: Problem) -> Any:
        """For a function that JAX cannot trace. It gets NumPy arrays."""
        x = self.function(problem)
        return getattr(x, "x", x)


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


def estimate(estimator: Network | Function, problem: Problem) -> Any:
    """x or a `Solution`, for one problem."""
    found = estimator(problem.b) if isinstance(estimator, Network) else estimator(problem)
    x, n = found.x if isinstance(found, Solution) else found, problem.A.shape[1]
    if not isinstance(x, jax.Array | np.ndarray) or x.size != n:
        given = f"shape {x.shape}" if hasattr(x, "shape") else f"a {type(x).__name__}"
        raise ValueError(
            f"A sweep's estimator must give {n} entries or a Solution, but gave {given}."
        )
    return found._replace(x=x.ravel()) if isinstance(found, Solution) else jnp.ravel(x)


def score(found: Any, truth: Array, threshold: Any) -> Outcome:
    """The outcome of a verdict, a `Solution` or a bare x; or those of a batch."""
    nothing = jnp.zeros(truth.shape[:-1], real_dtype(jnp.result_type(truth, float)))
    if isinstance(found, Verdict):
        return Outcome(found.recovered, found.decided, found.steps, nothing, nothing != 0)
    solved = isinstance(found, Solution)
    error = relative_error(found.x if solved else found, truth)
    decided = jnp.isfinite(error) & (not solved or found.status != Status.INVALID)
    if threshold is None:
        threshold = 1e-4 if error.dtype == np.float64 else 1e-2
    success, error = decided & (error <= threshold), jnp.where(decided, error, 0)
    if solved:
        return Outcome(success, decided, found.steps, error, ~found.converged)
    return Outcome(success, decided, nothing.astype(jnp.int32), error, nothing != 0)
