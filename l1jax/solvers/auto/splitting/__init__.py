"""Auto's first-order methods for an analysis problem."""

from l1jax.solvers.auto.splitting.stage import iterate, iterate_briefly, sketch
from l1jax.solvers.auto.splitting.steps import has_direct_step

__all__ = ["has_direct_step", "iterate", "iterate_briefly", "sketch"]
