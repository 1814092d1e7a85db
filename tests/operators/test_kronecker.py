import numpy as np
import pytest

from l1jax.operators import Dense, Difference, FunctionOperator, Kronecker, PartialDCT, PartialFFT
from tests.reference import draw


def test_it_is_numpys_kron_and_knows_its_norm(rng):
    first, second = draw(rng, (3, 5)), PartialFFT(4, [0, 3]) @ Difference(5)
    K, matrix = Kronecker(first, second), np.kron(first, second.to_dense())
    x, y = draw(rng, (5, 5), True), draw(rng, 6, True)
    np.testing.assert_allclose(K @ x, matrix @ x.ravel())
    np.testing.assert_allclose(K.H @ y, matrix.conj().T @ y)
    np.testing.assert_allclose(K.norm(), np.linalg.norm(matrix, 2))
    assert not K.orthonormal_rows


def test_orthonormal_rows_are_kept(rng):
    rows = Dense(np.linalg.qr(draw(rng, (5, 3)))[0].T, orthonormal_rows=True)
    assert Kronecker(rows, PartialDCT(4, [0, 2])).orthonormal_rows


def test_a_factor_without_a_matrix_is_refused():
    with pytest.raises(ValueError, match="over the reals only"):
        Kronecker(np.eye(2), FunctionOperator(lambda x: 1j * x.conj(), (2, 2)))
