"""Approximate message passing. The networks `LAMP` and `LVAMP` take the same steps."""

from l1jax.solvers.message_passing.amp import AMP
from l1jax.solvers.message_passing.vamp import VAMP

__all__ = ["AMP", "VAMP"]
