"""The base of solvers that estimate x from A and b alone, and so have no duality gap to stop on."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import norm
from l1jax._pytree import select
from l1jax.problems import Problem
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.status import RUNNING, Status

# An iteration has diverged once its error is this many times what it was at the start.
BLOW_UP = 100
# The error has to fall by this share to count as progress.
PROGRESS = 1e-3
# One that has stalled keeps its latest x if that has an error within this factor of the least.
NEARLY_BEST = 2


class Iterate(NamedTuple):
    """x, the iteration's other arrays, and its own measure of the error, such as ‖b − Ax‖."""

    x: Array
    work: Any
    error: Array


class _Work(NamedTuple):
    latest: Iterate
    best_x: Array
    best_error: Array
    best_step: Array
    diverged: Array


class Uncertified(Solver):
    """A subclass gives `_start` and `_iterate`. This class notices a cycle or a divergence."""

    certifiable = False
    pluggable = False
    options: ClassVar[tuple[str, ...]] = ()
    _meets_constraints = False
    _patience: ClassVar[int]  # steps without progress, after which it has stalled

    def _start(self, problem: Problem, x: Array) -> tuple[Iterate, dict[str, Any], Any]:
        """The iterate at x, the constants, and the products spent."""
        raise NotImplementedError

    def _iterate(self, problem: Problem, state: State, old: Iterate) -> tuple[Iterate, Any]:
        """The next iterate, and the products spent."""
        raise NotImplementedError

    def _idle_steps(self, state: State) -> Array:
        """Those since the error last reached a new low."""
        return state.steps - state.work.best_step

    def require_support(self, problem: Problem) -> None:
        read = ("joint", "groups") if "groups" in self.options else ()
        names = "joint", "groups", "analysis", "weights", "nonneg", "bounds"
        for name in (name for name in (*names, "own_penalty", "own_fidelity") if name not in read):
            if (value := getattr(problem, name)) is not None and value is not False:
                option = name.removeprefix("own_")
                raise ValueError(
                    f"{type(self).__name__} reads only {', '.join(['A', 'b', *read])} and real, "
                    f"so it would ignore {option}. Drop {option}, or use Auto."
                )

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        self.require_support(problem)
        x, y = starting_point(problem, x, None)
        first, fixed, products = self._start(problem, x)
        work = _Work(first, x, first.error, jnp.int32(0), jnp.array(False))
        fixed["worst_error"] = jnp.maximum(first.error, norm(problem.b))
        return State.start(x, y, work=work, fixed=fixed, products=products)

    def step(self, problem: Problem, state: State) -> State:
        old, best_x, best_error, best_step, diverged = state.work
        new, products = self._iterate(problem, state, old)
        worst = state.fixed["worst_error"]
        diverged |= ~(new.error + jnp.sum(0 * new.x.real) <= BLOW_UP * worst)
        better = ~diverged & (new.error < (1 - PROGRESS) * best_error)
        best = select(better, (new.x, new.error, state.steps + 1), (best_x, best_error, best_step))
        stalled = ~better & (self._idle_steps(state) >= self._patience)
        diverged |= stalled & (new.error > NEARLY_BEST * worst)
        halt = jnp.select(
            [diverged, stalled, ~jnp.any(new.x) & ~jnp.any(old.x)],
            [Status.DIVERGED, Status.STALLED, Status.SMALL_CHANGE],
            RUNNING,
        )
        x = jnp.where(diverged | (stalled & (new.error > NEARLY_BEST * best[1])), best[0], new.x)
        work = _Work(select(diverged, old, new), *best, diverged)
        return state.advance(x, state.y, work=work, products=products, halt=halt)
