"""Sequences of related solves: paths, cross-validation, reweighting and debiasing."""

from l1jax.tuning.debiasing import debias
from l1jax.tuning.path import Path, solve_path
from l1jax.tuning.reweighting import reweight
from l1jax.tuning.validation import Validation, cross_validate

__all__ = ["Path", "Validation", "cross_validate", "debias", "reweight", "solve_path"]
