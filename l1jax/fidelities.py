"""Data terms for a lasso's `fidelity=`, in place of ½‖Ax − b‖²; and the base of your own."""

from l1jax._pytree import leaf, static
from l1jax.problems.fidelities.base import Fidelity
from l1jax.problems.fidelities.named import Huber, Norm, Poisson

__all__ = ["Fidelity", "Huber", "Norm", "Poisson", "leaf", "static"]
