"""Linear operators: pytrees with `shape`, `dtype`, `A @ x`, `A.H`, `norm()` and `to_dense()`."""

from l1jax._pytree import leaf, static
from l1jax.operators.adjoint_check import dot_test
from l1jax.operators.base import Frame, Operator
from l1jax.operators.convolution import Convolution
from l1jax.operators.dct import PartialDCT
from l1jax.operators.dense import Dense
from l1jax.operators.diagonal import Diagonal, Identity
from l1jax.operators.difference import Difference
from l1jax.operators.fft import PartialFFT
from l1jax.operators.function import FunctionOperator
from l1jax.operators.gradient import Gradient
from l1jax.operators.kronecker import Kronecker
from l1jax.operators.sampling import Sampling
from l1jax.operators.sparse import Sparse
from l1jax.operators.stack import hstack, vstack
from l1jax.operators.undecimated import UndecimatedWavelet
from l1jax.operators.wavelet import Wavelet
from l1jax.operators.wht import PartialWHT

__all__ = [
    "Convolution",
    "Dense",
    "Diagonal",
    "Difference",
    "Frame",
    "FunctionOperator",
    "Gradient",
    "Identity",
    "Kronecker",
    "Operator",
    "PartialDCT",
    "PartialFFT",
    "PartialWHT",
    "Sampling",
    "Sparse",
    "UndecimatedWavelet",
    "Wavelet",
    "dot_test",
    "hstack",
    "leaf",
    "static",
    "vstack",
]
