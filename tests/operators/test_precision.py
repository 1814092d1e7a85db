"""Operators when the precision changes around them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import scipy.fft
from jax import lax
from scipy.sparse.linalg import aslinearoperator

import l1jax
from l1jax import operators as op
from l1jax.operators.convert import as_operator
from tests.reference import draw

RNG = np.random.default_rng(0)
X, M, C = draw(RNG, 16), draw(RNG, (6, 10)), draw(RNG, (6, 10), True)
ROWS = [0, 3, 4, 9, 15]


def decimated(name):
    return np.concatenate(pywt.wavedec(X, name, "periodization", 1))


TRANSFORMS = {
    "dct": (lambda: op.PartialDCT(16, ROWS), scipy.fft.dct(X, norm="ortho")[ROWS]),
    "wavelet": (lambda: op.Wavelet(16, "db3", 1), decimated("db3")),
    "biorthogonal": (lambda: op.Wavelet(16, "bior2.2", 1), decimated("bior2.2")),
    "inverse": (
        lambda: op.Wavelet(16, "bior2.2", 1).inverse,
        pywt.idwt(X[:8], X[8:], "bior2.2", "periodization"),
    ),
    "undecimated": (
        lambda: op.UndecimatedWavelet(16, "db3", 1),
        np.ravel(pywt.swt(X, "db3", 1, trim_approx=True, norm=True)),
    ),
    "product": (
        lambda: 2 * op.PartialDCT(16, ROWS) @ op.Wavelet(16, "db3", 1),
        2 * scipy.fft.dct(decimated("db3"), norm="ortho")[ROWS],
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_built_before_64_bit_mode_is_exact_in_it(name):
    build, expected = TRANSFORMS[name]
    with jax.enable_x64(False):
        A = build()
    for B in (A, l1jax.BasisPursuit(A, expected).A):  # converted in a trace, and on the host
        np.testing.assert_allclose(B @ X, expected, rtol=0, atol=1e-13)


def test_a_stack_built_before_64_bit_mode_is_exact_in_it():
    rows = np.array([ROWS, ROWS[::-1]])
    with jax.enable_x64(False):
        A = op.PartialDCT(16, rows)
    expected = scipy.fft.dct(X, norm="ortho")[rows]
    np.testing.assert_allclose(l1jax.BasisPursuit(A, expected).A @ X, expected, rtol=0, atol=1e-13)


def test_filters_of_ones_own_that_were_rounded_get_a_warning():
    low = np.array([1, 1]) / 2**0.5
    bank = pywt.Wavelet("own", [-low, low * [1, -1], -low, low * [-1, 1]])
    with jax.enable_x64(False):
        W = op.Wavelet(16, bank, 1)
    with pytest.warns(UserWarning, match="before 64-bit mode"):
        A = l1jax.BasisPursuit(W, X).A
    np.testing.assert_allclose(A @ X, decimated(bank), atol=1e-6)


@pytest.fixture
def single_by_default():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("matrix", [M, C], ids=["real", "complex"])
def test_a_linear_operator_keeps_double_precision_in_a_context(matrix, single_by_default):
    b, solver = matrix[:, :4].T, l1jax.solvers.FISTA(restart=True)
    with jax.enable_x64(True):
        batch = l1jax.Lasso(aslinearoperator(matrix), b, 0.5)
        found = jax.device_get(l1jax.solve_batch(batch, solver, tol=1e-10))
    assert found.converged.all()
    g = (b - found.x @ matrix.T) @ matrix.conj()
    assert np.abs(g).max() <= 0.5 + 1e-4
    np.testing.assert_allclose(g[found.x != 0], 0.5 * np.sign(found.x[found.x != 0]), atol=1e-4)


@pytest.mark.parametrize("matrix", [M, C], ids=["real", "complex"])
def test_a_linear_operator_keeps_double_precision_on_any_thread(matrix, single_by_default):
    """XLA chooses the callback's thread by timing. Here it surely runs outside the context."""
    with jax.enable_x64(True):
        x = jnp.asarray(matrix[0])
        product = jax.jit(as_operator(aslinearoperator(matrix)).forward).lower(x).compile()
    np.testing.assert_allclose(product(x), matrix @ matrix[0], rtol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_a_linear_operator_in_single_precision_stays_in_it(dtype):
    matrix = (C if dtype is np.complex64 else M).astype(dtype)
    x = matrix[0]
    found = as_operator(aslinearoperator(matrix)) @ x
    np.testing.assert_allclose(found, matrix @ x, rtol=1e-5, strict=True)


@jax.custom_vjp
def with_own_adjoint(x):
    return M @ x


with_own_adjoint.defvjp(lambda x: (M @ x, None), lambda _, y: (y @ M,))


@pytest.mark.parametrize(
    "build",
    [
        lambda matrix: op.FunctionOperator(lambda x, m: m @ x, (6, 10), args=(matrix,)),
        lambda matrix: op.FunctionOperator(lambda x: matrix @ x, (6, 10)),
        lambda _: op.FunctionOperator(jax.jit(lambda x: jnp.convolve(x, X[:5], "valid")), (6, 10)),
        lambda _: op.FunctionOperator(with_own_adjoint, (6, 10)),
    ],
    ids=["argument", "closure", "convolution", "custom derivative"],
)
def test_a_functions_products_run_at_the_highest_precision(build):
    def normal(matrix, x):
        return build(matrix).H @ (build(matrix) @ x)

    traced = jax.jit(jax.value_and_grad(lambda m, x: normal(m, x).sum())).trace(M, X[:10])
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution)\b.*", text)
    assert products
    assert all(line.count("HIGHEST") == 2 for line in products)


def test_a_function_that_insists_on_double_works_in_a_problem_cast_to_single():
    signs = np.sign(X)
    A = op.FunctionOperator(lax.mul, (16, 16), args=(signs,), orthonormal_rows=True)
    single = l1jax.Lasso(A, X, 1.0, analysis=op.Gradient(16))._in_precision(np.float32).A
    x = X.astype(np.float32)
    for B in (single, single.H):
        np.testing.assert_array_equal(B @ x, (signs * x).astype(np.float32), strict=True)
