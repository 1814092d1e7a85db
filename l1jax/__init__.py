"""Fast, certified and differentiable sparse recovery by ℓ1 minimisation, in JAX.

The public names are those in `__all__`, here and in `operators`, `penalties`, `fidelities`,
`solvers`, `trials`, `learned` and `plot`.
"""

from l1jax import fidelities, learned, operators, penalties, plot, solvers, trials
from l1jax._compile.caches import clear_caches
from l1jax._compile.disk_cache import enable_cache
from l1jax.drivers import ConvergenceWarning, Solution, Status, solve, solve_batch, unroll
from l1jax.problems import (
    BPDN,
    L1L1,
    BasisPursuit,
    Certificate,
    Lasso,
    Problem,
    RelaxedBPDN,
    certify,
)
from l1jax.tuning import Path, Validation, cross_validate, debias, reweight, solve_path

__version__ = "0.1.0"

__all__ = [
    "BPDN",
    "L1L1",
    "BasisPursuit",
    "Certificate",
    "ConvergenceWarning",
    "Lasso",
    "Path",
    "Problem",
    "RelaxedBPDN",
    "Solution",
    "Status",
    "Validation",
    "certify",
    "clear_caches",
    "cross_validate",
    "debias",
    "enable_cache",
    "fidelities",
    "learned",
    "operators",
    "penalties",
    "plot",
    "reweight",
    "solve",
    "solve_batch",
    "solve_path",
    "solvers",
    "trials",
    "unroll",
]
