import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from scipy.sparse.linalg import LinearOperator

from l1jax import operators as op
from l1jax.operators.base import Frame
from l1jax.operators.convert import as_operator
from tests.reference import draw

RNG = np.random.default_rng(0)


def matrix_of(function, shape):
    size = int(np.prod(shape))
    return np.stack([np.ravel(function(e.reshape(shape))) for e in np.eye(size)], 1)


def partial(kind, transform, shape):
    size = int(np.prod(shape))
    rows = RNG.permutation(np.unique([0, size // 2, size - 1, *RNG.integers(0, size, size // 3)]))
    return lambda: (kind(shape, rows), matrix_of(transform, shape)[rows])


def wavelet(shape, name, level):
    def transform(signal):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # filters longer than the coarsest level
            return pywt.coeffs_to_array(pywt.wavedecn(signal, name, "periodization", level))[0]

    return lambda: (op.Wavelet(shape, name, level), matrix_of(transform, shape))


def convolution(taps, shape, mode, complex_=False):
    kernel = draw(RNG, taps, complex_)
    return lambda: (
        op.Convolution(kernel, shape, mode),
        matrix_of(lambda signal: scipy.signal.convolve(signal, kernel, mode), shape),
    )


def dct(signal):
    return scipy.fft.dctn(signal, norm="ortho")


def fft(signal):
    return scipy.fft.fftn(signal, norm="ortho")


def wht(signal):
    return scipy.linalg.hadamard(signal.size) @ signal / signal.size**0.5


M, C, D = draw(RNG, (5, 8)), draw(RNG, (5, 8), True), draw(RNG, 8, True)
S, Q, SIGNS = M * (M > 0), np.linalg.qr(M.T)[0].T, np.sign(M[0])
DCT, FFT = matrix_of(dct, 8), matrix_of(fft, 8)
CASES = {
    **{f"dct {s}": partial(op.PartialDCT, dct, s) for s in (1, 2, 17, 18, 32, (4, 6), (6, 5))},
    **{f"fft {s}": partial(op.PartialFFT, fft, s) for s in (13, (4, 6))},
    **{f"wht {s}": partial(op.PartialWHT, wht, s) for s in (1, 8, 512)},
    "haar": wavelet(8, "haar", 3),
    "db2": wavelet(24, "db2", 2),
    "db3": wavelet(16, "db3", 3),
    "db4 image": wavelet((16, 8), "db4", 2),
    **{f"convolution {m}": convolution(4, 11, m) for m in ("full", "same", "valid")},
    "convolution image": convolution((3, 2), (5, 6), "same", True),
    "circular": lambda: (
        op.Convolution(M[0, :3], 7, "circular"),
        scipy.linalg.circulant(np.pad(M[0, :3], (0, 4))),
    ),
    "dense": lambda: (op.Dense(M), M),
    "complex dense": lambda: (op.Dense(C), C),
    "orthonormal dense": lambda: (op.Dense(Q, orthonormal_rows=True), Q),
    "csr": lambda: (op.Sparse(scipy.sparse.csr_array(S * C)), S * C),
    "padded bcoo": lambda: (op.Sparse(jax_sparse.BCOO.fromdense(S, nse=38)), S),
    "diagonal": lambda: (op.Diagonal(D), np.diag(D)),
    "identity": lambda: (op.Identity(3), np.eye(3)),
    "function": lambda: (op.FunctionOperator(lambda x, c: c @ x, (5, 8), args=(C,)), C),
    "cumsum": lambda: (op.FunctionOperator(jnp.cumsum, (4, 4)), np.tri(4)),
    "host": lambda: (as_operator(LinearOperator((5, 8), C.dot, C.conj().T.dot, dtype=complex)), C),
    "adjoint": lambda: (op.PartialFFT(8, [1, 2]).H, FFT[1:3].conj().T),
    "scaled": lambda: (np.float64(3) * op.PartialDCT(8, [1, 2]) * 1j / 2, 1.5j * DCT[1:3]),
    "signed": lambda: (op.PartialDCT(8, [1, 2]) @ op.Diagonal(SIGNS), DCT[1:3] * SIGNS),
    "product": lambda: (M @ op.PartialFFT(8, range(8)).H, M @ FFT.conj().T),
    "union": lambda: (
        op.hstack([2 * op.Identity(8), op.PartialFFT(8, range(8))]),
        np.hstack([2 * np.eye(8), FFT]),
    ),
    "mixed union": lambda: (op.hstack([M, op.Identity(5)]), np.hstack([M, np.eye(5)])),
}


@pytest.mark.parametrize("name", CASES)
def test_operator_is_its_matrix_and_its_declarations_are_true(name, rng):
    A, matrix = CASES[name]()
    m, n = matrix.shape
    assert (A.shape, A.dtype) == (matrix.shape, matrix.dtype)
    x, y = draw(rng, n, True), draw(rng, m)
    np.testing.assert_allclose(A @ x, matrix @ x, atol=1e-12)
    np.testing.assert_allclose(A.H @ y, matrix.conj().T @ y, atol=1e-12)
    np.testing.assert_allclose(A.to_dense(), matrix, atol=1e-12)
    assert op.dot_test(A)

    true_norm = np.linalg.norm(matrix, 2)
    slack = 1.0151 if A.exact_norm() is None else 1 + 1e-12
    assert true_norm * (1 - 1e-12) <= A.norm() <= true_norm * slack
    for frame, vectors in ((A.row_frame, matrix), (A.column_frame, matrix.conj().T)):
        if frame:
            length = 1 if frame == Frame.ORTHONORMAL else true_norm
            gram = vectors @ vectors.conj().T
            np.testing.assert_allclose(gram, length**2 * np.eye(len(gram)), atol=1e-11)


def test_structure_survives_the_algebra():
    assert CASES["signed"]()[0].orthonormal_rows
    assert (op.PartialDCT((8, 8), [1]) @ op.Wavelet((8, 8), "haar").H).orthonormal_rows
    assert CASES["scaled"]()[0].row_frame == CASES["union"]()[0].row_frame == Frame.TIGHT


def test_estimated_norm_is_an_upper_bound_on_a_crowded_spectrum(rng):
    values = np.concatenate([[1.0], rng.uniform(0, 0.97, 4999)])
    A = op.FunctionOperator(lambda x: values * x, (5000, 5000))
    assert 1 <= A.norm() <= 1.0151


def test_dot_test_catches_a_wrong_adjoint_and_a_nonlinear_function():
    assert not op.dot_test(LinearOperator((5, 8), M.dot, (2 * M.T).dot, dtype=float))
    assert not op.dot_test(op.FunctionOperator(jnp.tanh, (4, 4)))


def test_a_stack_applies_trial_by_trial(rng):
    rows, x = np.array([[0, 1, 5], [7, 2, 3]]), draw(rng, (2, 8))
    A = op.PartialDCT(8, rows) @ op.Diagonal(D)
    expected = DCT[rows] * D
    np.testing.assert_allclose(A @ x, np.einsum("tmn,tn->tm", expected, x), atol=1e-12)
    np.testing.assert_allclose(A.to_dense(), expected, atol=1e-12)
    assert "stack of 2" in repr(A)


def test_a_matrix_of_columns_and_a_row_vector(rng):
    X, y = draw(rng, (8, 3)), draw(rng, 5, True)
    np.testing.assert_allclose(op.Dense(C) @ X, C @ X)
    np.testing.assert_allclose(y @ op.Dense(C), y @ C)


def test_transforms_adopt_the_precision_of_their_input():
    A = 2.0 * op.PartialDCT(8, [1, 2]) @ op.Diagonal(SIGNS) @ op.Wavelet(8, "haar").H
    assert (A @ np.ones(8, np.float32)).dtype == np.float32
    assert (op.Dense(M) @ np.ones(8, np.float32)).dtype == np.float64


def test_gradients_reach_arrays_and_closures(rng):
    x = draw(rng, 8)
    expected = np.outer(np.ones(5), x)
    for make in (op.Dense, lambda m: op.FunctionOperator(lambda v: m @ v, (5, 8))):
        gradient = jax.grad(lambda m, make=make: (make(m) @ x).sum())(jnp.asarray(M))
        np.testing.assert_allclose(gradient, expected)


def test_to_dense_is_refused_past_its_limit():
    with pytest.raises(ValueError, match=r"GiB.*max_bytes.*matrix-free"):
        op.PartialDCT(2**20, range(2**18)).to_dense()
    with pytest.raises(ValueError, match="max_bytes"):
        op.Identity(100).to_dense(max_bytes=1000)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: op.PartialDCT(8, [1, 1]), "repeats"),
        (lambda: op.PartialDCT(8, [1, 8]), "1-based"),
        (lambda: op.PartialFFT(8, [-1]), "out of range"),
        (lambda: op.PartialDCT(8, [0.5]), "whole"),
        (lambda: op.PartialDCT(8, []), "at least one"),
        (lambda: op.PartialDCT(8, np.ones(7, bool)), "mask"),
        (lambda: op.PartialWHT(12, [0]), "power of two"),
        (lambda: op.Wavelet(16, "haar", 5), "too deep"),
        (lambda: op.Wavelet(16, "dmey"), "not orthogonal"),
        (lambda: op.UndecimatedWavelet(16, "rbio1.3"), "not orthogonal"),
        (lambda: op.Wavelet((8, 8), axes=(1, -1)), "distinct axes"),
        (lambda: op.vstack([M, M.T]), "same number of columns"),
        (lambda: op.Dense(M) + M.T, "must agree"),
        (lambda: op.Dense(M, orthonormal_rows=True), "differs from the identity"),
        (lambda: op.Diagonal(D, unitary=True), "modulus 1"),
        (lambda: op.Dense(M) @ op.Dense(M), r"\(5, 8\).*\.H"),
        (lambda: op.Dense(M) @ np.ones(5), r"\(5, 8\).*\(5,\)"),
        (lambda: op.hstack([M, M.T]), "same number of rows"),
        (lambda: op.FunctionOperator(jnp.cumsum, (3, 4)), "returns shape"),
        (lambda: op.Convolution(np.ones(9), 8, "valid"), "larger"),
    ],
)
def test_bad_operators_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
