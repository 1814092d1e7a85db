"""Sequences of related solves: paths, cross-validation and reweighting."""

from l1jax.tuning.path import Path, solve_path
from l1jax.tuning.reweighting import reweight
from l1jax.tuning.validation import Validation, cross_validate

__all__ = ["Path", "Validation", "cross_validate", "reweight", "solve_path"]
