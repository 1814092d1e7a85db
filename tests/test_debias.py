"""`debias`, against NumPy's and SciPy's least squares."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import l1jax
from l1jax.operators import Difference, PartialFFT
from tests.drivers.differences import assert_close, central_difference, direction, pairing
from tests.reference import MODELS, build, draw, sparse

M, N = 20, 48


def least_squares(A, b, support):
    x = np.zeros((*b.shape[:-1], A.shape[1]), b.dtype)
    x[..., support] = np.linalg.lstsq(A[:, support], b.T)[0].T
    return x


def data(rng):
    A, x = draw(rng, (M, N)), sparse(rng, N, 4)
    return A, A @ x + 0.05 * draw(rng, M), x


@pytest.mark.parametrize("model", MODELS)
def test_every_model_is_refitted_on_any_support(rng, model):
    A, b, x = data(rng)
    for given in (x, x != 0, sparse(rng, N, 30), 0 * x):  # 30 columns have many fits
        found = l1jax.debias(build(model, A, b), given)
        np.testing.assert_allclose(found, least_squares(A, b, given != 0), atol=1e-9)


def test_what_a_solver_leaves_in_place_of_zeros_is_not_support(rng):
    A, b, _ = data(rng)
    problem = l1jax.Lasso(A, b, 1.0)
    exact = l1jax.solve(problem, l1jax.solvers.FISTA(restart=True))
    rough = l1jax.solve(problem, l1jax.solvers.DualADM())
    assert np.count_nonzero(rough.x) > 2 * np.count_nonzero(exact.x)
    for solution in (exact, rough):
        assert_close(l1jax.debias(problem, solution), least_squares(A, b, exact.x != 0), 1e-9)
    large = least_squares(A, b, abs(exact.x) > 0.1)
    assert_close(l1jax.debias(problem, rough, threshold=0.1), large, 1e-9)


def test_groups_are_whole_and_free_entries_are_in(rng):
    A, b, _ = data(rng)
    labels, weights = rng.permutation(N) % 12, np.r_[0, np.ones(11)]
    x = np.eye(N)[np.argmax(labels == 5)]
    found = l1jax.debias(l1jax.Lasso(A, b, 1.0, groups=labels, weights=weights), x)
    assert_close(found, least_squares(A, b, np.isin(labels, [0, 5])), 1e-9)


def test_joint_signals_on_neighbouring_columns_in_single_precision(rng):
    A = np.exp(1j * np.pi * np.outer(np.arange(16), np.sin(np.linspace(-1.5, 1.5, 1801))))
    support = np.isin(np.arange(1801), [400, 401, 900, 901, 1300, 1301])
    B = draw(rng, (5, 6), True) @ A[:, support].T + 0.01 * draw(rng, (5, 16), True)
    problem = l1jax.Lasso(A.astype(np.complex64), B.astype(np.complex64), 1.0, joint=True)
    found = l1jax.debias(problem, np.outer([1, 0, 0, 0, 0], support))
    assert (found.shape, found.dtype) == ((5, 1801), np.complex64)
    assert_close(found, least_squares(A, B, support), 2e-3)


def test_a_batch_under_jit_with_a_real_x_and_its_gradient(rng):
    A = PartialFFT(N, rng.permutation(N)[:M])
    X, matrix = np.stack([sparse(rng, N, k) for k in (2, 5, 9)]), np.asarray(A.to_dense())
    B = X @ matrix.T + 0.01 * draw(rng, (3, M), True)

    @jax.jit
    def loss(B):
        x = l1jax.debias(l1jax.BPDN(A, B, 0.1, real=True), X)
        return (x**3).sum(), x

    gradient, found = jax.jit(jax.grad(loss, has_aux=True))(B)
    stacked = np.vstack([matrix.real, matrix.imag])
    for row, b, x in zip(found, B, X, strict=True):
        assert_close(row, least_squares(stacked, np.r_[b.real, b.imag], x != 0), 1e-9)
    change = direction(rng, B)
    assert_close(pairing(gradient, change), central_difference(lambda v: loss(v)[0], B, change))


@pytest.mark.exhaustive
def test_a_nonnegative_x_stays_so(rng):
    A, b, x = data(rng)
    support = (x != 0) | (np.arange(N) < 6)
    expected = np.zeros(N)
    expected[support] = scipy.optimize.nnls(A[:, support], b)[0]
    assert least_squares(A, b, support).min() < 0
    assert_close(l1jax.debias(l1jax.Lasso(A, b, 1.0, nonneg=True), support), expected, 1e-4)


@pytest.mark.exhaustive
def test_total_variation_keeps_its_jumps_and_regains_their_size(rng):
    b = np.repeat([0.0, 2, -1], 16) + 0.1 * draw(rng, N)
    problem = l1jax.Lasso(np.eye(N), b, 2.0, analysis=Difference(N))
    solution = l1jax.solve(problem)
    flat = scipy.linalg.null_space(np.diff(np.eye(N), axis=0)[abs(np.diff(solution.x)) < 1e-4])
    assert_close(l1jax.debias(problem, solution), flat @ flat.T @ b, 1e-4)


def test_bad_input_is_refused(rng):
    A, b, x = data(rng)
    problem = l1jax.Lasso(A, b, 1.0)
    for call, message in [
        (lambda: l1jax.debias(x, problem), "problem must be a model"),
        (lambda: l1jax.debias(problem, b), "solution has shape"),
        (lambda: l1jax.debias(problem, x * np.nan), "solution has NaN"),
        (lambda: l1jax.debias(problem, x, threshold=-1), "threshold must be zero or positive"),
        (lambda: l1jax.debias(l1jax.Lasso(A, [b] * 2, 1.0), [x] * 3), "batch axes disagree"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
