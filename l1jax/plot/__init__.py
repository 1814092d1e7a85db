"""Pictures of signals, solves and sweeps. They need matplotlib, from the extra `l1jax[plot]`.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from l1jax.plot.phases import phase_diagram
from l1jax.plot.signals import image, recovery
from l1jax.plot.solves import convergence, error_by_layer, path, validation_curve
from l1jax.plot.sweeps import curves, success_curves

__all__ = [
    "convergence",
    "curves",
    "error_by_layer",
    "image",
    "path",
    "phase_diagram",
    "recovery",
    "success_curves",
    "validation_curve",
]
