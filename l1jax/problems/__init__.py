"""The five models and their certificate."""

from l1jax.problems.certificate import Certificate
from l1jax.problems.certifier import certify
from l1jax.problems.models import BPDN, L1L1, BasisPursuit, Lasso, RelaxedBPDN
from l1jax.problems.problem import Problem

__all__ = [
    "BPDN",
    "L1L1",
    "BasisPursuit",
    "Certificate",
    "Lasso",
    "Problem",
    "RelaxedBPDN",
    "certify",
]
