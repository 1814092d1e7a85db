"""Edge cases that have a defined answer."""

import jax
import numpy as np
import pytest

import l1jax
from l1jax import BPDN, L1L1, BasisPursuit, ConvergenceWarning, Lasso, RelaxedBPDN, Status
from l1jax.operators import FunctionOperator, PartialDCT
from l1jax.solvers import Auto, DualADM, InteriorPoint, PrimalADM, ProjectionADMM, Proximity
from tests.crosses import usually
from tests.inputs.cases import DENSE_B, DENSE_X, A, B, M, N, X, every_way
from tests.reference import assert_optimal

ONES = np.ones(N)
ZERO_ANSWERS = [
    (BasisPursuit, 0 * B, ()),
    (BPDN, 0 * B, (0.0,)),
    (BPDN, B, (np.linalg.norm(B) * (1 + 1e-15),)),
    (Lasso, 0 * B, (1.0,)),
    (Lasso, B, (np.abs(B @ A).max(),)),
    (L1L1, 0 * B, (1.0,)),
    (RelaxedBPDN, B, (1e3, 1.0)),
]


@pytest.mark.parametrize(
    ("model", "b", "scalars"),
    [
        pytest.param(*case, marks=[pytest.mark.exhaustive] * (case[0] is BPDN))
        for case in ZERO_ANSWERS
    ],
)
def test_zero_answers(model, b, scalars):
    def solve(b):
        return l1jax.solve(model(A, b, *scalars), Proximity())

    solutions = [solve(b)]
    if model in (BasisPursuit, BPDN):
        solutions += every_way(model, A, b, scalars, ONES)
    for solution in solutions:
        assert solution.converged
        assert solution.steps == 0
        assert not solution.x.any()
    assert np.isfinite(jax.grad(lambda b: solve(b).x.sum())(b)).all()


@pytest.mark.exhaustive
def test_epsilon_zero_is_basis_pursuit():
    for b, x in ((B, X), (DENSE_B, DENSE_X)):
        for solution in every_way(BPDN, A, b, (0.0,), ONES):
            np.testing.assert_allclose(solution.x, x, atol=1e-9)


def test_weights_of_zero_and_infinity():
    weights = ONES.copy()
    weights[3], weights[17] = 0, np.inf
    for solution in every_way(BasisPursuit, A, B, weights=weights):
        assert_optimal(BasisPursuit(A, B, weights=weights), solution)
        assert solution.x[17] == 0


@pytest.mark.parametrize(
    ("model", "scalars"), [(BasisPursuit, ()), (BPDN, (0.1,)), (Lasso, (1.0,))]
)
def test_free_entries_that_explain_everything(model, scalars):
    for weights in ((X == 0) * 1.0, 0 * ONES):
        problem = model(A, B, *scalars, weights=weights)
        solution = l1jax.solve(problem)
        assert solution.converged
        assert problem.objective(solution.x) < 1e-20
        assert np.linalg.norm(A @ solution.x - B) <= getattr(problem, "epsilon", 0) + 1e-4


TWIN = np.vstack([A[:-1], A[0]])
INFEASIBLE = {
    "inconsistent": (BasisPursuit, TWIN, B, (), False),
    "epsilon too small": (BPDN, TWIN, B, (0.6 * abs(B[0] - B[-1]),), False),
    "out of the cone": (BasisPursuit, np.abs(A), -np.abs(B), (), True),
    "partly out of the cone": (BasisPursuit, np.abs(A), B, (), True),
    "zero matrix": (BasisPursuit, 0 * A, B, (), False),
}


@pytest.mark.parametrize("name", usually(INFEASIBLE, "inconsistent", "zero matrix"))
def test_infeasible_problems(name):
    model, matrix, b, scalars, nonneg = INFEASIBLE[name]
    with pytest.warns(ConvergenceWarning, match="BPDN with a larger epsilon"):
        solutions = every_way(model, matrix, b, scalars, ONES, nonneg=nonneg)
        free = FunctionOperator(apply, (M, N), args=(matrix,))
        solutions.append(l1jax.solve(model(free, b, *scalars, nonneg=nonneg)))
        solvers = [Proximity(), PrimalADM(), DualADM()] + [ProjectionADMM()] * (not scalars)
        solutions += [l1jax.solve(model(matrix, b, *scalars, nonneg=nonneg), s) for s in solvers]
    assert [int(s.status) for s in solutions] == [Status.INFEASIBLE] * len(solutions)
    assert not any(s.converged for s in solutions)
    assert max(s.steps for s in solutions) < 5000


def apply(x, matrix):
    return matrix @ x


def test_a_fast_operator_that_nonneg_cannot_reach():
    with pytest.warns(ConvergenceWarning, match="within nonneg"):
        solution = l1jax.solve(BasisPursuit(PartialDCT(N, range(M)), -np.abs(B), nonneg=True))
    assert solution.status == Status.INFEASIBLE


@pytest.mark.parametrize(
    "solver",
    [pytest.param(Auto(), marks=pytest.mark.exhaustive), InteriorPoint(), DualADM()],
    ids=str,
)
def test_a_tolerance_beyond_the_precision(solver):
    problem = Lasso(A.astype(np.float32), DENSE_B.astype(np.float32), 1.0)
    with pytest.warns(ConvergenceWarning, match="jax_enable_x64"):
        solution = l1jax.solve(problem, solver, tol=1e-12)
    assert solution.status == Status.STALLED
    assert solution.gap < 1e-5
    assert solution.steps < 5000


@pytest.mark.exhaustive
def test_a_tolerance_beyond_the_precision_without_a_matrix(rng):
    operator = PartialDCT(256, rng.permutation(256)[:100])
    b = (operator @ (rng.random(256) < 0.03)).astype(np.float32)
    with pytest.warns(ConvergenceWarning, match="jax_enable_x64"):
        solution = l1jax.solve(BasisPursuit(operator, b), tol=1e-12)
    assert solution.status == Status.STALLED
    assert max(solution.gap, solution.infeasibility) < 1e-5
    assert solution.steps < 5000
