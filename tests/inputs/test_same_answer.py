"""Odd input that must give the clean problem's answer."""

import io
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pylops
import pytest
import scipy.io
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from scipy.sparse.linalg import aslinearoperator

import l1jax
from l1jax import BPDN, L1L1, BasisPursuit, Lasso
from l1jax.operators import PartialDCT, PartialFFT
from tests.crosses import usually
from tests.inputs.cases import DENSE_B, DENSE_X, A, B, M, N, X, every_way, jitted
from tests.reference import assert_optimal, certificate, draw, highs, sparse


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


CONTAINERS = {
    "list": lambda a: a.tolist(),
    "matrix": lambda a: np.atleast_2d(a).view(np.matrix),
    "pandas": lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a),
    "nullable pandas": lambda a: pd.DataFrame(a).convert_dtypes(),
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a[::-1], 2, 0)[::-2],
    "read-only": read_only,
    "big-endian": lambda a: a.astype(">f8"),
    "unmasked": np.ma.array,
    "integer": lambda a: a.astype(int),
    "long double": lambda a: a.astype(np.longdouble),
    "jax": jnp.asarray,
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_containers(name):
    given = [CONTAINERS[name](a.copy()) for a in (A, B)]
    np.testing.assert_allclose(l1jax.solve(BasisPursuit(*given)).x, X, atol=1e-12)
    for container, original in zip(given, (A, B), strict=True):
        np.testing.assert_array_equal(np.asarray(container, float).ravel(), original.ravel())


@pytest.mark.parametrize("size", [10, 400])
def test_a_problem_does_not_share_memory_with_its_input(size):
    matrix = np.ones((size, size))
    problem = BasisPursuit(matrix, matrix[0])
    matrix[:] = 0
    assert problem.A.matrix.all()
    assert problem.b.all()


@pytest.mark.parametrize(
    "dtype", usually([np.uint8, bool, np.float16, jnp.bfloat16], bool, np.float16)
)
def test_small_types_are_promoted(dtype):
    matrix = (A > 0).astype(dtype)
    b = matrix[:, 3]
    for solution in (l1jax.solve(BasisPursuit(matrix, b)), jitted(BasisPursuit, False, matrix, b)):
        np.testing.assert_allclose(solution.x, np.eye(N)[3], atol=1e-5)


@pytest.mark.parametrize("orientation", usually(["row", "column"], "column"))
def test_what_loadmat_gives(orientation):
    file = io.BytesIO()
    scipy.io.savemat(file, {"A": A, "b": B, "w": np.ones(N), "lam": 2}, oned_as=orientation)
    data = scipy.io.loadmat(file)
    problem = Lasso(data["A"], data["b"], data["lam"], weights=data["w"])
    clean = l1jax.solve(Lasso(A, B, 2, weights=np.ones(N)))
    traced = jitted(Lasso, False, data["A"], data["b"], (data["lam"],), data["w"])
    for solution in (l1jax.solve(problem), traced):
        np.testing.assert_allclose(solution.x, clean.x, atol=1e-12, strict=True)
    assert problem.objective(clean.x).shape == ()
    assert l1jax.certify(problem, clean.x[:, None], clean.y[None]).gap <= 1e-6


def test_sparse_formats():
    formats = [scipy.sparse.coo_array(A).asformat(f) for f in ("csr", "csc", "lil", "dok", "dia")]
    formats += [scipy.sparse.csr_matrix(A.astype(int)), jax_sparse.BCSR.fromdense(A)]
    for matrix in formats:
        np.testing.assert_allclose(l1jax.solve(BasisPursuit(matrix, DENSE_B)).x, DENSE_X, atol=1e-9)
    traced = jitted(BasisPursuit, False, jax_sparse.BCOO.fromdense(A), B)
    np.testing.assert_allclose(traced.x, X, atol=1e-12)


@pytest.mark.exhaustive
def test_a_large_sparse_matrix_is_not_densified(rng):
    matrix = scipy.sparse.random_array((20_000, 50_000), density=4e-4, random_state=rng)
    problem = Lasso(matrix, matrix @ sparse(rng, 50_000, 20), 0.1)
    program = jax.jit(l1jax.solve).lower(problem).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e8
    assert program(problem).converged


@pytest.mark.parametrize("wrap", [aslinearoperator, pylops.MatrixMult])
def test_linear_operators(wrap):
    operator = wrap(A)
    np.testing.assert_allclose(l1jax.solve(BasisPursuit(operator, B)).x, X, atol=1e-12)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(lambda b: l1jax.solve(BasisPursuit(operator, b)).x.sum())(B)


def test_precision_follows_the_data():
    single, half = A.astype(np.float32), B.astype(np.float32)
    problem = Lasso(single, half, np.float64(2), weights=np.ones(N))
    solution = l1jax.solve(problem, tol=np.float64(1e-4), init=X)
    assert {a.dtype for a in (solution.x, solution.y, solution.gap)} == {np.dtype(np.float32)}
    assert BasisPursuit(single, B).b.dtype == BasisPursuit(A, half).A.dtype == np.float64
    assert BasisPursuit(single, B).A.dtype == BasisPursuit(A, half).b.dtype == np.float64
    assert BasisPursuit(PartialFFT(N, range(M)), half).A.dtype == np.complex64
    assert BasisPursuit(A.astype(int), half).A.dtype == np.float32


SCALES = [(1e-12, 1e-12), (1e12, 1e12), (1e-12, 1e12), (1e12, 1e-12), (1, 1e12), (1e-12, 1)]


@pytest.mark.parametrize(
    ("model", "dtype"),
    usually(
        itertools.product([BasisPursuit, BPDN, Lasso, L1L1], [np.float64, np.float32]),
        (BasisPursuit, np.float32),
        (BPDN, np.float64),
        (Lasso, np.float32),
        (L1L1, np.float64),
    ),
)
def test_units_do_not_matter(model, dtype):
    def solve(a, c, b):
        scalars = {BasisPursuit: (), BPDN: (0.3 * c,), Lasso: (a * c,), L1L1: (15 * a,)}[model]
        return l1jax.solve(model((a * A).astype(dtype), (c * b).astype(dtype), *scalars))

    for b in (B, DENSE_B):
        clean = solve(1, 1, b)
        for a, c in SCALES:
            solution = solve(a, c, b)
            np.testing.assert_allclose(np.array(solution.x, float) * a / c, clean.x, atol=2e-3)
            if b is B:  # rounding decides when the descent abandons a dense solution
                assert abs(solution.steps - clean.steps) <= 0.2 * clean.steps


@pytest.mark.parametrize("a", [1e-12, 1e12])
def test_units_do_not_matter_without_a_matrix(a, rng):
    operator = 1.0 * PartialDCT(64, rng.permutation(64)[:24])
    for k in (3, 20):
        b = operator @ sparse(rng, 64, k)
        clean, scaled = (l1jax.solve(BasisPursuit(s * operator, b / s)) for s in (1.0, a))
        np.testing.assert_allclose(scaled.x * a * a, clean.x, atol=1e-4)
        assert abs(scaled.steps - clean.steps) <= 0.3 * clean.steps


def test_rows_columns_and_weights_over_many_decades(rng):
    ones = np.ones(N)
    for rows in (np.logspace(-10, 10, M), np.repeat([1, 1e-14], M // 2)):
        for solution in every_way(BasisPursuit, rows[:, None] * A, rows * DENSE_B, weights=ones):
            np.testing.assert_allclose(solution.x, DENSE_X, atol=1e-8)
    # Scaling a column and its weight together only changes the unit of that entry.
    columns = rng.permutation(np.logspace(-8, 8, N))
    for solution in every_way(BasisPursuit, A * columns, DENSE_B, weights=columns):
        np.testing.assert_allclose(solution.x * columns, DENSE_X, atol=1e-8)
    problem = BasisPursuit(A, DENSE_B, weights=rng.permutation(np.logspace(-6, 6, N)))
    solution = l1jax.solve(problem)
    assert solution.converged
    assert max(certificate(problem, solution.x, solution.y)) <= 1e-6


@pytest.mark.parametrize("shape", [(M, N), (6, 6), (9, 4), (1, 5), (5, 1), (1, 1)])
def test_degenerate_shapes(shape, rng):
    matrix = draw(rng, shape)
    if min(shape) > 3:
        matrix[1], matrix[2], matrix[:, 1], matrix[:, 2] = matrix[0], 0, matrix[:, 0], 0
        matrix[1] = matrix[0]
    b = matrix @ draw(rng, shape[1])
    problem = BasisPursuit(matrix, b)
    assert_optimal(problem, l1jax.solve(problem), objective=np.abs(highs(matrix, b)).sum())


def test_real_and_complex_mixtures(rng):
    np.testing.assert_allclose(l1jax.solve(BasisPursuit(A + 0j, B + 0j)).x, X + 0j, atol=1e-12)
    np.testing.assert_allclose(l1jax.solve(BasisPursuit(A, 1j * B)).x, 1j * X, atol=1e-12)
    matrix = draw(rng, (M, N), True)
    solution = l1jax.solve(BasisPursuit(matrix, matrix @ X, real=True))
    np.testing.assert_allclose(solution.x, X, atol=1e-12, strict=True)


@pytest.mark.parametrize(("kind", "n"), [(PartialDCT, 61), (PartialFFT, 62)])
def test_awkward_transform_lengths_and_rows(kind, n, rng):
    rows = rng.permutation(np.unique([0, n // 2, *rng.integers(0, n, 30)]))
    x = sparse(rng, n, 3)
    for operator in (kind(n, rows), kind(n, np.isin(np.arange(n), rows))):
        solution = l1jax.solve(BasisPursuit(operator, operator @ x, real=True))
        np.testing.assert_allclose(solution.x, x, atol=1e-12)


def test_a_buffer_is_reused_only_after_its_last_view_is_gone():
    def dense(value):
        return l1jax.operators.Dense(np.full((400, 400), value)).matrix

    view = np.asarray(dense(1.0))[5:]
    staged = jax.jit(lambda x: dense(2.0) * x)
    staged(1.0)
    for value in range(3, 9):
        assert (dense(float(value)) == value).all()
    assert (view == 1).all()
    assert (staged(1.0) == 2).all()
