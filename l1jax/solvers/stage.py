"""An entry in a list of solvers that take over from each other."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

# A column of a working set costs about a step. They are bought once the steps so far have cost
# this share of them, if those still to come would cost more.
RENT = 0.4


class Call(NamedTuple):
    """What a list depends on, besides the problem."""

    on_demand: bool = True  # a stage is compiled only if a trial reaches it
    batch: bool = False
    path: bool = False
    wide: bool = False  # trials run side by side, if the solver gains by it
    serial: bool = True  # as in `Device`
    double: bool = True  # the device has double precision
    warm: bool = False
    tol: float = math.inf  # the loosest, or infinity if it is not known


class Limit(NamedTuple):
    """How long a solver may try. Any one of the first four ends its run.

    Attributes:
        steps: this many steps.
        share: this share of the steps that are left.
        patience: this many steps in which the error has not halved.
        support: a support of at most this size, for which a working set would now be cheaper.
        best: whether a run that is cut short returns its best point, and not its last.
        passable: whether a best point that meets `tol` ends the solve without the solver's claim,
            as in the last stage.
    """

    steps: int | None = None
    share: float | None = None
    patience: int | None = None
    support: int | None = None
    best: bool = True
    passable: bool = False

    def budget(self, left: Array) -> Array:
        """The steps that it may take, of those that are `left`."""
        if self.share is not None:
            left = jnp.ceil(self.share * left).astype(jnp.int32)
        return left if self.steps is None else jnp.minimum(left, self.steps)

    def is_reached(self, state: Any, error: Array, halved_at: Array) -> Array:
        """From the least error so far, and the step at which it last halved."""
        reached = state.steps >= state.max_steps
        if self.patience is not None:
            reached |= state.steps - halved_at >= self.patience
        if self.support is not None:  # the steps to come are estimated from a constant rate
            size = jnp.sum(state.x != 0)
            coming = state.steps * jnp.log(error / state.tol) / -jnp.log(jnp.minimum(error, 0.5))
            cheaper = (size <= self.support) & (state.steps >= RENT * size) & (coming > size)
            reached |= cheaper & (state.steps > 0)
        return reached


class Stage(NamedTuple):
    """A solver, and the terms of its run.

    Attributes:
        warm: whether it starts from the best point so far, or else from zero.
        precision: the one that it computes in, if not the problem's.
    """

    solver: Any
    limit: Limit = Limit()
    warm: bool = True
    precision: Any = None

    @property
    def name(self) -> str:
        """As the progress line shows it."""
        return "Sparse" * getattr(self.solver, "sparse", False) + type(self.solver).__name__
