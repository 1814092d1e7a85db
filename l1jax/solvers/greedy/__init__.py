"""Greedy methods, which seek an x with a given number of nonzeros."""

from l1jax.solvers.greedy.cosamp import CoSaMP
from l1jax.solvers.greedy.htp import HTP
from l1jax.solvers.greedy.niht import NIHT

__all__ = ["HTP", "NIHT", "CoSaMP"]
