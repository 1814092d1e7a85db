"""Monte-Carlo trials: random signals, operators and noise, error measures, verdicts and sweeps."""

from l1jax.trials.ensembles import (
    gaussian,
    orthonormal_gaussian,
    partial_dct,
    partial_fft,
    partial_wht,
)
from l1jax.trials.errors import l1_error, max_error, nmse_db, relative_error
from l1jax.trials.noise import add_impulsive_noise, add_white_noise
from l1jax.trials.signals import bernoulli_signal, sparse_signal

__all__ = [
    "add_impulsive_noise",
    "add_white_noise",
    "bernoulli_signal",
    "gaussian",
    "l1_error",
    "max_error",
    "nmse_db",
    "orthonormal_gaussian",
    "partial_dct",
    "partial_fft",
    "partial_wht",
    "relative_error",
    "sparse_signal",
]
