"""Solvers: frozen pytrees with a pure `init` and `step`. `Auto` is the default."""

from l1jax.solvers.auto import Auto
from l1jax.solvers.base import Solver, State
from l1jax.solvers.dual_adm import DualADM
from l1jax.solvers.fista import FISTA
from l1jax.solvers.ista import ISTA
from l1jax.solvers.primal_adm import PrimalADM
from l1jax.solvers.projection_admm import ProjectionADMM
from l1jax.solvers.proximity import Proximity

__all__ = [
    "FISTA",
    "ISTA",
    "Auto",
    "DualADM",
    "PrimalADM",
    "ProjectionADMM",
    "Proximity",
    "Solver",
    "State",
]
