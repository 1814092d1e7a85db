"""Monte-Carlo trials: random signals, operators and noise, error measures, verdicts and sweeps."""

from l1jax.trials.ensembles import (
    gaussian,
    orthonormal_gaussian,
    partial_dct,
    partial_fft,
    partial_wht,
)
from l1jax.trials.errors import l1_error, max_error, nmse_db, relative_error
from l1jax.trials.evolution import state_evolution
from l1jax.trials.logistic import Transition
from l1jax.trials.noise import add_impulsive_noise, add_white_noise
from l1jax.trials.result import SweepResult
from l1jax.trials.signals import bernoulli_signal, group_signal, joint_signal, sparse_signal
from l1jax.trials.sweeps import sweep
from l1jax.trials.transition import donoho_tanner
from l1jax.trials.verdicts import Verdict, recovers

__all__ = [
    "SweepResult",
    "Transition",
    "Verdict",
    "add_impulsive_noise",
    "add_white_noise",
    "bernoulli_signal",
    "donoho_tanner",
    "gaussian",
    "group_signal",
    "joint_signal",
    "l1_error",
    "max_error",
    "nmse_db",
    "orthonormal_gaussian",
    "partial_dct",
    "partial_fft",
    "partial_wht",
    "recovers",
    "relative_error",
    "sparse_signal",
    "state_evolution",
    "sweep",
]
