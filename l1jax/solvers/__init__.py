"""Solvers: frozen pytrees with a pure `init` and `step`. `Auto` is the default."""

from l1jax._packed import per_step
from l1jax.solvers.auto import Auto
from l1jax.solvers.base import Solver, State
from l1jax.solvers.cgd import CGD
from l1jax.solvers.dual_adm import DualADM
from l1jax.solvers.fista import FISTA
from l1jax.solvers.fpc import FPC
from l1jax.solvers.greedy import HTP, NIHT, CoSaMP
from l1jax.solvers.homotopy import Homotopy
from l1jax.solvers.interior_point import InteriorPoint
from l1jax.solvers.ista import ISTA
from l1jax.solvers.message_passing import AMP, VAMP
from l1jax.solvers.nesta import NESTA
from l1jax.solvers.omp import OMP
from l1jax.solvers.plug_and_play import PlugAndPlay
from l1jax.solvers.primal_adm import PrimalADM
from l1jax.solvers.projection_admm import ProjectionADMM
from l1jax.solvers.proximity import Proximity
from l1jax.solvers.sparsa import SpaRSA
from l1jax.solvers.spgl1 import SPGL1
from l1jax.solvers.stage import Stage

__all__ = [
    "AMP",
    "CGD",
    "FISTA",
    "FPC",
    "HTP",
    "ISTA",
    "NESTA",
    "NIHT",
    "OMP",
    "SPGL1",
    "VAMP",
    "Auto",
    "CoSaMP",
    "DualADM",
    "Homotopy",
    "InteriorPoint",
    "PlugAndPlay",
    "PrimalADM",
    "ProjectionADMM",
    "Proximity",
    "Solver",
    "SpaRSA",
    "Stage",
    "State",
    "per_step",
]
