"""A first-order solver with a denoiser in place of soft thresholding."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from l1jax._pytree import static
from l1jax.problems import Problem
from l1jax.problems.penalties.extended import Extended
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.solvers.base import Solver, State


class PlugAndPlay(Solver):
    """The plug-and-play method of Venkatakrishnan, Bouman and Wohlberg (2013).

    Wherever `solver` would soft-threshold a vector v at t, it takes `denoiser(v, t)` instead. That
    minimises no stated objective, so the result has no certificate: its gap is infinite and it is
    never `converged`. `solve` stops it once x settles, and differentiates that fixed point.

    Attributes:
        solver: `ISTA`, `FISTA`, `Proximity`, one of the three ADMs, or one of your own that is
            `pluggable`.
        denoiser: a function, or a pytree that can be called: a Flax or Equinox module, or
            `jax.tree_util.Partial(function, arrays)`. v is flat. t is a number, or with weights a
            vector like v.

    >>> import l1jax
    >>> solver = PlugAndPlay(l1jax.solvers.ISTA(), lambda v, t: v / (1 + t))  # ridge regression
    >>> solution = l1jax.unroll(l1jax.Lasso([[1.0]], [3.0], lam=2.0), solver, steps=20)
    >>> print(solution.x.round(3), solution.converged)
    [1.] False
    """

    solver: Solver
    denoiser: Any

    certifiable = False
    caveat = "With a denoiser there is no certificate, and x need not settle."

    def __post_init__(self) -> None:
        if not isinstance(self.solver, Solver):
            raise TypeError(f"solver must be an instance such as FISTA(), not {self.solver!r}.")
        if not (self.solver.first_order and self.solver.pluggable):
            raise ValueError(
                f"{self.solver!r} relies on more of the ℓ1 norm than its proximity operator. Use "
                "ISTA, FISTA, Proximity, PrimalADM, DualADM or ProjectionADMM."
            )
        super().__post_init__()
        if not callable(getattr(self.denoiser, "tree", self.denoiser)):
            raise TypeError("denoiser must be a function or a module that takes (v, threshold).")

    def require_support(self, problem: Problem) -> None:
        if problem.analysis is not None or problem.own_penalty is not None:
            option = "penalty" if problem.analysis is None else "analysis"
            raise ValueError(f"A denoiser replaces the whole penalty. Drop {option}.")
        self.solver.require_support(problem)

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        return self.solver.init(problem, x, y)

    def step(self, problem: Problem, state: State) -> State:
        return self.solver.step(_WithPenalty(problem, _penalty(problem, self.denoiser)), state)  # type: ignore[arg-type]

    def admissible(self, problem: Problem, state: State) -> Array:
        return self.solver.admissible(problem, state)

    @property
    def requirement(self) -> str:  # type: ignore[override]
        return self.solver.requirement


def proximal_step(solver: PlugAndPlay, problem: Problem, x: Array, y: Array) -> tuple[Any, Array]:
    """What stands for the proximity operator, and the step that the solver gives it at x and y."""
    penalty = _penalty(problem, solver.denoiser)
    steps: list[Array] = []
    watched: Any = _WithPenalty(problem, penalty._replace(report=steps.append))
    solver.solver.step(watched, solver.init(problem, x, y))
    return penalty.prox, steps[-1]


def _penalty(problem: Problem, denoiser: Any) -> "_Denoising":
    return _Denoising(**vars(problem.penalty), denoiser=denoiser)


class _Denoising(Extended):
    denoiser: Callable[[Array, Any], Array] = static(default=None)
    report: Callable[[Any], None] = static(default=lambda step: None)

    def prox(self, v: Array, step: Any) -> Array:
        self.report(step)
        v = self.project(v)
        clean = self.denoiser(v, step * self.finite_w)
        if jnp.size(clean) != v.size:
            raise ValueError(
                f"The denoiser must return {v.size} entries, but gave shape {jnp.shape(clean)}."
            )
        return self.project(jnp.ravel(clean)).astype(v.dtype)


class _WithPenalty:
    """A problem, but for its penalty."""

    def __init__(self, problem: Problem, penalty: WeightedNorms) -> None:
        self._problem, self.penalty = problem, penalty

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)
