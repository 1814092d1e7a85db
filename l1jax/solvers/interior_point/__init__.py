"""The interior-point solvers and their parts."""

from l1jax.solvers.interior_point.analysis import AnalysisInteriorPoint
from l1jax.solvers.interior_point.solver import InteriorPoint

__all__ = ["AnalysisInteriorPoint", "InteriorPoint"]
