"""Each operator and its adjoint."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.sparse

from l1jax import operators as op
from tests.accelerator.host import assert_close, differences, draw

pytestmark = pytest.mark.accelerator

SHAPE, N = (16, 32), 512
RNG = np.random.default_rng(0)
MATRIX, KERNEL, TAPS = draw(RNG, (40, N), True), draw(RNG, (3, 5)), draw(RNG, 301)
ROWS, SPARSE = RNG.permutation(N)[:40], scipy.sparse.csr_array(MATRIX * (MATRIX.real > 1))


def wavelet():
    pywt = pytest.importorskip("pywt")
    return op.Wavelet(SHAPE, "db2", 2), lambda x: pywt.coeffs_to_array(
        pywt.wavedecn(x.reshape(SHAPE), "db2", "periodization", 2)
    )[0]


def undecimated():
    pywt = pytest.importorskip("pywt")
    return op.UndecimatedWavelet(N, "db2", 2), lambda x: pywt.swt(
        x, "db2", 2, trim_approx=True, norm=True
    )


# Each gives an operator, and its product on the host.
CASES = {
    "Dense": lambda: (op.Dense(MATRIX), MATRIX.dot),
    "Sparse": lambda: (op.Sparse(SPARSE), SPARSE.dot),
    "PartialDCT": lambda: (
        op.PartialDCT(SHAPE, ROWS),
        lambda x: scipy.fft.dctn(x.reshape(SHAPE), norm="ortho").flat[ROWS],
    ),
    "PartialDCT, long": lambda: (
        op.PartialDCT(2**14, ROWS),
        lambda x: scipy.fft.dct(x, norm="ortho")[ROWS],
    ),
    "PartialFFT": lambda: (op.PartialFFT(N, ROWS), lambda x: np.fft.fft(x, norm="ortho")[ROWS]),
    "PartialWHT": lambda: (op.PartialWHT(N, ROWS), (scipy.linalg.hadamard(N)[ROWS] / N**0.5).dot),
    "Sampling": lambda: (op.Sampling(N, ROWS), lambda x: x[ROWS]),
    "Wavelet": wavelet,
    "UndecimatedWavelet": undecimated,
    "Convolution": lambda: (
        op.Convolution(KERNEL, SHAPE),
        lambda x: scipy.signal.convolve(x.reshape(SHAPE), KERNEL, "same"),
    ),
    "Convolution, long": lambda: (op.Convolution(TAPS, N, "full"), lambda x: np.convolve(x, TAPS)),
    "Gradient": lambda: (op.Gradient(SHAPE), differences(SHAPE).dot),
    "Difference": lambda: (op.Difference(N, 2), lambda x: np.diff(x, 2)),
    "Diagonal": lambda: (op.Diagonal(MATRIX[0]), lambda x: MATRIX[0] * x),
    "Identity": lambda: (
        2 * op.Identity(N) - op.Diagonal(MATRIX[0]),
        lambda x: (2 - MATRIX[0]) * x,
    ),
    "FunctionOperator": lambda: (
        op.FunctionOperator(lambda x, M: jnp.cumsum(M @ x), (40, N), args=(MATRIX.real,)),
        lambda x: np.cumsum(MATRIX.real @ x),
    ),
    "Kronecker": lambda: (
        op.Kronecker(MATRIX[:5, :16], op.Difference(32)),
        np.kron(MATRIX[:5, :16], np.diff(np.eye(32), axis=0)).dot,
    ),
    "hstack": lambda: (op.hstack([MATRIX, op.Identity(40)]), np.hstack([MATRIX, np.eye(40)]).dot),
    "vstack": lambda: (op.vstack([MATRIX, op.Identity(N)]), lambda x: np.append(MATRIX @ x, x)),
}


def test_no_operator_is_left_out():
    assert set(op.__all__) - set(CASES) == {"Frame", "Operator", "dot_test", "leaf", "static"}


@pytest.mark.parametrize("name", CASES)
def test_products(name, precision, rng):
    A, reference = CASES[name]()
    x, y = (draw(rng, (side, 8), A.dtype.kind == "c") for side in A.shape[::-1])
    image, back = jax.jit(lambda A, x, y: (A @ x, A.H @ y))(A, x, y)
    expected = np.column_stack([np.ravel(reference(column)) for column in x.T])
    assert image.real.dtype == back.real.dtype == precision.dtype
    assert_close(image, expected, precision.rounding)
    assert_close(x.conj().T @ np.asarray(back), expected.conj().T @ y, 5 * precision.rounding)
