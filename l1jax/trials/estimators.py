"""What a sweep can judge: verdicts, solvers, networks and functions of the problem."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax._linalg.arithmetic import real_dtype
from l1jax.drivers.solution import Solution
from l1jax.learned.network import Network
from l1jax.operators.repeated import one_signal
from l1jax.solvers import Solver
from l1jax.solvers.status import Status
from l1jax.trials.errors import relative_error
from l1jax.trials.functions import Function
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


Estimator = Solver | Network | Function | None
"""None stands for verdicts."""


def read_estimators(
    solver: Any, grid: Collection[str]
) -> tuple[tuple[str, ...] | None, tuple[Estimator, ...]]:
    """`sweep`'s `solver`: the labels, if it is a dict, and the estimators."""
    if not isinstance(solver, Mapping):
        return None, (_read(solver, grid),)
    if not solver or not all(isinstance(label, str) for label in solver):
        raise TypeError("A dict of solvers needs at least one, and text for its keys.")
    return tuple(solver), tuple(_read(each, grid) for each in solver.values())


def _read(solver: Any, grid: Collection[str]) -> Estimator:
    if solver is recovers:
        return None
    if isinstance(solver, Solver | Network):
        return solver
    if isinstance(solver, type) or not callable(solver):
        raise TypeError(
            "solver must be an instance such as solvers.DualADM(), a network, a function of the "
            f"problem, trials.recovers, or a dict of those; not {solver!r}."
        )
    return Function.of(solver, "solver", grid)


def estimate(estimator: Network | Function, known: Mapping[str, Any], new_A: bool = False) -> Any:
    """A flat x or a `Solution`, given the parts of one trial by name.

    A network keeps its own A, unless that has another shape or each trial has a `new_A`.
    """
    problem = known["problem"]
    like = jax.ShapeDtypeStruct(problem.A.shape[1:], problem.x_dtype)

    def read(found: Any) -> Any:
        x = found.x if isinstance(found, Solution) else found
        if not isinstance(x, jax.Array | np.ndarray) or x.size != like.size:
            given = f"shape {x.shape}" if hasattr(x, "shape") else f"a {type(x).__name__}"
            raise ValueError(
                f"A sweep's estimator must give {like.size} entries or a Solution, "
                f"but gave {given}."
            )
        return found._replace(x=x.ravel()) if isinstance(found, Solution) else x.ravel()

    if isinstance(estimator, Network):
        new_A = new_A or estimator.shape != problem.A.shape
        return read(
            estimator(problem.b, one_signal(problem.A)[0]) if new_A else estimator(problem.b)
        )
    return estimator(known, "The solver", read, like)


def score(found: Any, truth: Array, measure: Callable[[Array], Array], statistics: int) -> Outcome:
    """The outcomes of a batch of verdicts, a `Solution` or bare x. `measure` takes all the x."""
    nothing = jnp.zeros(len(truth), real_dtype(jnp.result_type(truth, float)))
    unknown = jnp.full((len(truth), statistics), jnp.nan, nothing.dtype)
    if isinstance(found, Verdict):
        return Outcome(found.recovered, found.decided, found.steps, nothing, nothing != 0, unknown)
    solved = isinstance(found, Solution)
    x = found.x if solved else found
    error = relative_error(x, truth)
    decided = jnp.isfinite(error) & (not solved or found.status != Status.INVALID)
    error = jnp.where(decided, error, 0)
    values = jnp.where(decided[:, None], measure(x), unknown) if statistics else unknown
    if solved:
        return Outcome(decided, decided, found.steps, error, ~found.converged, values)
    return Outcome(decided, decided, nothing.astype(jnp.int32), error, nothing != 0, values)
