"""`LinearOperator`s and functions whose type or linearity is not what they declare."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pytest
from scipy.sparse.linalg import LinearOperator

import l1jax
from l1jax import operators as op
from l1jax.operators.convert import as_operator
from l1jax.operators.structure import as_matrix
from tests.crosses import usually
from tests.reference import certificate, draw

RNG = np.random.default_rng(0)
M, C, D = draw(RNG, (6, 10)), draw(RNG, (6, 10), True), draw(RNG, 6, True)
RFFT = np.fft.rfft(np.eye(10), axis=0)
SINGLE = M.astype(np.float32)


def scipy_operator(matvec, rmatvec, dtype=float):
    return LinearOperator((6, 10), matvec, rmatvec, dtype=dtype)


class Untyped(LinearOperator):
    def __init__(self):
        super().__init__(None, C.shape)

    def _matvec(self, x):
        return C @ x

    def _rmatvec(self, y):
        return C.conj().T @ y


def pylops_rfft():
    A = pylops.signalprocessing.FFT(10, real=True)
    return A, np.stack([A @ e for e in np.eye(10)], 1)


def mixed(x):
    return C @ x + 0.5 * (M @ x).conj()


def mixed_adjoint(y):
    return C.conj().T @ y + 0.5 * M.T @ y.conj()


# An operator, and the function of x that it is.
COMPLEX_X = {
    "wrong dtype": lambda: (pylops.Diagonal(D) @ pylops.MatrixMult(M), lambda x: D * (M @ x)),
    "no dtype": lambda: (Untyped(), C.dot),
    "pylops conj": lambda: (pylops.Conj(6) @ pylops.MatrixMult(M), lambda x: (M @ x).conj()),
    "pylops real": lambda: (
        pylops.Real(6) @ pylops.MatrixMult(C, dtype=complex),
        lambda x: (C @ x).real + 0j,
    ),
    "undeclared": lambda: (scipy_operator(mixed, mixed_adjoint, complex), mixed),
    "conj called real": lambda: (
        scipy_operator(lambda x: M @ x.conj(), lambda y: M.T @ y.conj()),
        lambda x: M @ x.conj(),
    ),
    "function": lambda: (op.FunctionOperator(mixed, (6, 10)), mixed),
}
# An operator of real x, and its matrix.
REAL_X = {
    "pylops rfft": pylops_rfft,
    "numpy rfft": lambda: (scipy_operator(np.fft.rfft, lambda y: RFFT.conj().T @ y), RFFT),
    "jax rfft": lambda: (op.FunctionOperator(jnp.fft.rfft, (6, 10)), RFFT),
    "composed rfft": lambda: (
        2j * op.FunctionOperator(jnp.fft.rfft, (6, 10)) @ op.Dense(M.T @ M / 9),
        2j * RFFT @ M.T @ M / 9,
    ),
}


def assert_solves_lasso(A, real_matrix, b, real):
    """The optimality conditions, on real and imaginary parts written out."""
    problem = l1jax.Lasso(A, b, 0.5)
    solution = l1jax.solve(problem, l1jax.solvers.FISTA(restart=True), tol=1e-10)
    x = np.asarray(solution.x)
    assert solution.converged
    assert problem.real == np.isrealobj(x) == real
    g = real_matrix.T @ (np.r_[b.real, b.imag] - real_matrix @ np.r_[x.real, x.imag])
    g = g[:10] + 1j * g[10:]
    assert x.any()
    assert np.abs(g).max() <= 0.5 + 1e-4
    np.testing.assert_allclose(g[x != 0], 0.5 * np.sign(x[x != 0]), atol=1e-4)


def written_out(function):
    columns = np.stack([function(e) for e in np.r_[np.eye(10), 1j * np.eye(10)]], 1)
    return np.r_[columns.real, columns.imag]


@pytest.mark.parametrize("name", usually(COMPLEX_X, "wrong dtype", "pylops conj", "function"))
def test_complex_operators_give_the_clean_answer(name, rng):
    A, function = COMPLEX_X[name]()
    matrix = written_out(function)
    assert_solves_lasso(A, matrix, draw(rng, 6, True), real=False)
    A = as_operator(A)
    assert op.dot_test(A)
    assert 1 - 1e-9 <= A.norm() / np.linalg.norm(matrix, 2) <= 1.0151
    assert (2 * A).H.complex_linear == ("dtype" in name)
    if not A.complex_linear:
        for dense in (op.Operator.to_dense, as_matrix):
            with pytest.raises(ValueError, match="reals only"):
                dense(A)
        np.testing.assert_allclose(as_matrix(A, real=True), matrix[:6, :10] + 1j * matrix[6:, :10])


@pytest.mark.parametrize("name", REAL_X)
def test_an_operator_of_real_x_makes_the_problem_real(name, rng):
    A, matrix = REAL_X[name]()
    assert_solves_lasso(A, written_out(lambda x: matrix @ x.real), draw(rng, 6, True), real=True)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        np.testing.assert_allclose(as_operator(A).to_dense(), matrix, atol=1e-12)
        assert op.dot_test(A)


def test_a_function_is_classified_under_jit_too():
    found = []
    jax.jit(lambda: found.append(op.FunctionOperator(mixed, (6, 10)).complex_linear))()
    assert found == [False]


@pytest.mark.parametrize(
    "A",
    [
        scipy_operator(lambda x: SINGLE @ x.astype("f4"), lambda y: SINGLE.T @ y.astype("f4")),
        scipy_operator(SINGLE.dot, SINGLE.T.dot, np.float32),
        scipy_operator(M.dot, SINGLE.T.dot),
        scipy_operator(lambda x: (M @ x).real, lambda y: (M.T @ y).real),
        scipy_operator(lambda x: np.fft.ifft(np.fft.fft(M @ x)), M.T.dot),
    ],
    ids=["single inside", "single", "single adjoint", "takes real parts", "complex zeros"],
)
def test_honest_real_operators_stay_real_matrices(A, rng):
    A, x = as_operator(A), draw(rng, 10, True)
    assert A.dtype.kind == "f"
    np.testing.assert_allclose(A @ x, M @ x, atol=1e-5)


@pytest.mark.parametrize(
    ("A", "message"),
    [
        (LinearOperator((8, 8), np.fft.fft, np.fft.ifft), r"0\.125 times the adjoint.*by 8\b"),
        (scipy_operator(C.dot, C.T.dot, complex), "not the adjoint"),
        (scipy_operator(M.dot, np.linalg.pinv(M).dot), "not the adjoint"),
        (scipy_operator(np.fft.rfft, np.fft.irfft, complex), "not the adjoint"),
        (scipy_operator(M.dot, (1.001 * M.T).dot), r"1\.001 times"),
        (scipy_operator(M.dot, lambda y: np.zeros(10)), "not the adjoint"),
        (scipy_operator(lambda x: M @ x * np.nan, M.T.dot), "NaN"),
    ],
)
def test_a_wrong_adjoint_is_refused(A, message):
    with pytest.raises(ValueError, match=message):
        l1jax.Lasso(A, np.ones(A.shape[0]), 1)


def test_an_operator_with_a_scratch_array_is_called_by_one_thread_at_a_time(rng):
    scratch = np.zeros(6)

    def matvec(x):
        scratch[:] = M @ x
        time.sleep(0.002)
        return scratch

    shared, X = scipy_operator(matvec, M.T.dot), draw(rng, (16, 10))
    wrappers = [as_operator(shared), as_operator(shared)] * 8

    def product(A, x):
        return np.asarray(A @ x)

    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(product, wrappers, X)), X @ M.T)
    batch = l1jax.Lasso(shared, X[:4] @ M.T, 1.0)
    found = l1jax.solve_batch(batch, l1jax.solvers.FISTA(restart=True), tol=1e-2, chunk_size=1)
    for b, x, y in zip(batch.b, found.x, found.y, strict=True):
        assert max(certificate(l1jax.Lasso(M, b, 1.0), x, y)) <= 1e-2
