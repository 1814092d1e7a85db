"""Every solver that the manual calls independent of units, from 1e-12 to 1e12."""

import itertools

import jax
import numpy as np
import pytest

import l1jax
from l1jax import solvers
from tests.reference import draw, sparse

M, N, K = 40, 100, 4
SCALES = 1e-12, 1e-6, 1, 1e6, 1e12
CERTIFIED = ["Auto", "PrimalADM", "DualADM", "ProjectionADMM", "SPGL1", "Homotopy", "InteriorPoint"]
LASSO = ["ISTA", "FISTA", "FPC", "CGD", "SpaRSA"]
GREEDY = ["NIHT", "HTP", "CoSaMP"]
NAMES = [*CERTIFIED, *LASSO, *GREEDY, "NESTA", "OMP", "AMP", "VAMP"]


def cases():
    for name, dtype in itertools.product(NAMES, ["float32", "complex64", "float64"]):
        usual = dtype == "float32" or (dtype == "complex64" and name in ("SPGL1", "OMP", "NIHT"))
        if (name, dtype) != ("Homotopy", "complex64"):
            yield pytest.param(name, dtype, marks=[] if usual else pytest.mark.exhaustive)


@pytest.mark.filterwarnings("ignore::l1jax.ConvergenceWarning")
@pytest.mark.parametrize(("name", "dtype"), list(cases()))
def test_the_answer_is_the_same_in_any_units_of_a_and_x(name, dtype, rng):
    A, x = draw(rng, (M, N)), sparse(rng, N, K)
    if dtype == "complex64":
        A = A + 1j * draw(rng, (M, N))
    solver = getattr(solvers, name)(*[K] * (name in GREEDY))
    # With this b, the lasso's optimality conditions hold at x for lam = 1.
    y = np.linalg.pinv(A[:, x != 0].conj().T) @ np.sign(x[x != 0])
    assert np.abs(y.conj() @ A)[x == 0].max() < 1
    for gain, size in itertools.product(SCALES, SCALES):
        if dtype != "float64" and not 1e-13 < gain * size < 1e13:  # b has units too
            continue
        matrix, b = (gain * A).astype(dtype), gain * size * (A @ x + y * (name in LASSO))
        if name in LASSO:
            lam = gain**2 * size
            if dtype != "float64" and not 1e-30 < lam < 1e30:
                continue
            problem = l1jax.Lasso(matrix, b.astype(dtype), lam)
        else:
            problem = l1jax.BasisPursuit(matrix, b.astype(dtype))
        solution, units = l1jax.solve(problem, solver), f"A in {gain}, x in {size}"
        assert solution.x.dtype == dtype
        np.testing.assert_allclose(solution.x / size, x, atol=3e-3, err_msg=units)
        assert solution.converged or name not in CERTIFIED + LASSO, units


def test_a_b_whose_squares_single_precision_cannot_hold_is_refused(rng):
    A, x = draw(rng, (M, N)).astype(np.float32), sparse(rng, N, K).astype(np.float32)
    for unit in (1e-24, 1e24):
        with pytest.raises(ValueError, match="Change the units of b"):
            l1jax.BasisPursuit(A, unit * (A @ x))
    B = np.stack([A @ x, 1e-24 * (A @ x), 0 * (A @ x)])
    found = jax.vmap(lambda b: l1jax.solve(l1jax.BasisPursuit(A, b), solvers.DualADM()))(B)
    assert found.converged.tolist() == [True, False, True]
    assert found.status[1] == l1jax.Status.INVALID
    zero = l1jax.solve(l1jax.Lasso(A, B[1], 1.0), solvers.FISTA())
    assert zero.converged and not zero.x.any()
