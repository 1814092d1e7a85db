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
from tests.crosses import usually
from tests.reference import draw
from tests.structured import differences

RNG = np.random.default_rng(0)


def matrix_of(function, shape):
    size = int(np.prod(shape))
    return np.stack([np.ravel(function(e.reshape(shape))) for e in np.eye(size)], 1)


def partial(kind, transform, shape, **options):
    size = int(np.prod(shape))
    rows = RNG.permutation(np.unique([0, size // 2, size - 1, *RNG.integers(0, size, size // 3)]))
    return lambda: (
        kind(shape, rows, **options),
        matrix_of(lambda x: transform(x, **options), shape)[rows],
    )


def wavelet(shape, name, level, axes=None, padding=0):
    def transform(signal):
        signal = np.pad(signal, padding)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # filters longer than the coarsest level
            bands = pywt.wavedecn(signal, name, "periodization", level, axes)
        return pywt.coeffs_to_array(bands, axes=axes)[0]

    return lambda: (op.Wavelet(shape, name, level, axes=axes), matrix_of(transform, shape))


def undecimated(shape, name, level, axes=None):
    def transform(signal):
        coarse, *details = pywt.swtn(signal, name, level, axes=axes, trim_approx=True, norm=True)
        return [coarse, *(bands[key] for bands in details for key in sorted(bands))]

    A = op.UndecimatedWavelet
    return lambda: (A(shape, name, level, axes=axes), matrix_of(transform, shape))


def convolution(taps, shape, mode, complex_=False):
    kernel = draw(RNG, taps, complex_)
    return lambda: (
        op.Convolution(kernel, shape, mode),
        matrix_of(lambda signal: scipy.signal.convolve(signal, kernel, mode), shape),
    )


def gradient(shape, periodic=False):
    return lambda: (op.Gradient(shape, periodic=periodic), differences(shape, periodic))


def dct(signal, axes=None):
    return scipy.fft.dctn(signal, axes=axes, norm="ortho")


def fft(signal, axes=None, centered=False):
    if centered:
        return scipy.fft.fftshift(fft(scipy.fft.ifftshift(signal, axes), axes), axes)
    return scipy.fft.fftn(signal, axes=axes, norm="ortho")


def wht(signal, axes=None):
    if axes is not None:
        return np.apply_along_axis(wht, axes, signal)
    return scipy.linalg.hadamard(signal.size) @ signal / signal.size**0.5


M, C, D = draw(RNG, (5, 8)), draw(RNG, (5, 8), True), draw(RNG, 8, True)
S, Q, SIGNS = M * (M > 0), np.linalg.qr(M.T)[0].T, np.sign(M[0])
DCT, FFT = matrix_of(dct, 8), matrix_of(fft, 8)
CASES = {
    **{f"dct {s}": partial(op.PartialDCT, dct, s) for s in (1, 2, 17, 18, 32, (4, 6), (6, 5))},
    **{f"fft {s}": partial(op.PartialFFT, fft, s) for s in (13, (4, 6))},
    **{f"wht {s}": partial(op.PartialWHT, wht, s) for s in (1, 8, 512)},
    "gradient": gradient((3, 4, 2)),
    "periodic gradient": gradient((5, 4), periodic=True),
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
    "dct axis 0": partial(op.PartialDCT, dct, (6, 3), axes=0),
    "dct outer axes": partial(op.PartialDCT, dct, (3, 2, 4), axes=(0, 2)),
    "dct first axes": partial(op.PartialDCT, dct, (4, 3, 2), axes=(0, 1)),
    "fft centred": partial(op.PartialFFT, fft, (5, 2, 4), axes=(0, 2), centered=True),
    "wht axis 0": partial(op.PartialWHT, wht, (8, 3), axes=0),
    "rbio1.3": wavelet(16, "rbio1.3", 2),
    "rbio1.5": wavelet(16, "rbio1.5", 1),
    "long db4": wavelet(136, "db4", 3),
    "long bior4.4": wavelet((132, 2), "bior4.4", 1),
    "colour wavelet": wavelet((4, 68, 3), "haar", 2, (0, 1)),
    "padded wavelet": wavelet((7, 10), "db2", 2, padding=((0, 1), (0, 2))),
    "undecimated": undecimated(16, "db3", 3),
    "undecimated colour": undecimated((4, 3, 8), "db2", 2, (0, 2)),
    "sampling": lambda: (op.Sampling((2, 4), [6, 1]), np.eye(8)[[6, 1]]),
    "rows": lambda: (op.PartialFFT(8, range(8))[[5, 2]], FFT[[5, 2]]),
    "slice": lambda: (op.Dense(M)[::-2, :], M[::-2]),
    "transpose": lambda: (op.PartialFFT(8, [1, 2]).T, FFT[1:3].T),
    "sum": lambda: (sum([op.Dense(C), op.PartialDCT(8, range(5))]), C + DCT[:5]),
    "difference": lambda: (M - op.PartialDCT(8, range(5)) - C, M - DCT[:5] - C),
    "tight vstack": lambda: (
        op.vstack([2 * op.Identity(8), op.PartialFFT(8, range(8))]),
        np.vstack([2 * np.eye(8), FFT]),
    ),
    "vstack": lambda: (op.vstack([op.PartialDCT(8, [1, 2]), C]), np.vstack([DCT[1:3], C])),
}
# Further sizes, families and axes of operators that other cases already have.
VARIANTS = {
    *(f"dct {s}" for s in (1, 2, 32, (4, 6), "axis 0", "first axes")),
    *("fft (4, 6)", "wht 1", "wht 512", "convolution full", "convolution same"),
    *("haar", "db2", "db3", "rbio1.5", "long bior4.4", "colour wavelet", "undecimated colour"),
    *("dense", "cumsum", "mixed union", "difference"),
}


@pytest.fixture(autouse=True)
def _strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.parametrize("name", usually(CASES, *(name for name in CASES if name not in VARIANTS)))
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
    assert CASES["tight vstack"]()[0].column_frame == Frame.TIGHT
    for name in ("rows", "sampling"):
        assert CASES[name]()[0].orthonormal_rows
    for name in ("transpose", "padded wavelet", "undecimated"):
        assert CASES[name]()[0].H.orthonormal_rows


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


@pytest.mark.parametrize("name", ["dct 18", "union", "long db4", "undecimated", "function", "rows"])
def test_single_precision_input_meets_strict_promotion(name, rng):
    A, matrix = CASES[name]()
    x = draw(rng, A.shape[1], True).astype(np.complex64)
    np.testing.assert_allclose(A.H @ (A @ x), matrix.conj().T @ (matrix @ x), atol=1e-4)


def test_scipy_solvers_take_an_operator(rng):
    A, b = op.Dense(C).H, draw(rng, 8, True)
    expected = np.linalg.lstsq(C.conj().T, b)[0]
    for solver in (scipy.sparse.linalg.lsqr, scipy.sparse.linalg.lsmr):
        np.testing.assert_allclose(solver(A, b, atol=1e-12, btol=1e-12)[0], expected, atol=1e-9)
    np.testing.assert_allclose(scipy.sparse.linalg.aslinearoperator(A).H @ np.eye(8), C)


def test_what_is_no_operator_algebra_is_refused():
    for call in (lambda A: A + 1.0, lambda A: A[1, 2], lambda A: A[:, :2], list):
        with pytest.raises(TypeError):
            call(op.Dense(M))


def test_a_dct_is_built_without_compiling_and_holds_no_complex_table(compilations, rng):
    before, rows = compilations(), rng.permutation(77)[:19]
    A = op.PartialDCT((7, 11), rows)
    assert compilations() == before
    assert not any(np.iscomplexobj(table) for table in jax.tree.leaves(A))
    x = draw(rng, (7, 11)).astype(np.float32)
    traced = jax.jit(lambda rows: op.PartialDCT((7, 11), rows) @ x)
    assert "complex<f64>" not in traced.lower(rows).as_text()
    np.testing.assert_allclose(traced(rows), dct(x).ravel()[rows], atol=1e-5)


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


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_a_sparse_matrix_with_long_rows_and_columns(rng, form):
    matrix = scipy.sparse.coo_array(np.maximum(rng.standard_normal((41, 53)), 0)).asformat(form)
    A, x, y = as_operator(matrix), rng.standard_normal(53), rng.standard_normal(41)
    np.testing.assert_allclose(A @ x, matrix @ x, atol=1e-12)
    np.testing.assert_allclose(A.H @ y, matrix.T @ y, atol=1e-12)
