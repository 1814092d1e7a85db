"""Seeded properties over random small problems."""

import numpy as np
import pytest

import l1jax
from l1jax.solvers import Auto, DualADM, Proximity
from tests.crosses import usually
from tests.reference import MODELS, build, certificate, data, draw, optimum, sparse

M, N = 9, 16
pytestmark = pytest.mark.filterwarnings("ignore::l1jax.ConvergenceWarning")


def awkward_problem(rng, model):
    """Correlated or repeated columns, dependent rows, ties, and free or fixed entries."""
    A = draw(rng, (M, N)) + rng.choice([0, 1, 10]) * draw(rng, (M, 1))
    if rng.random() < 0.3:
        A = A.round()
    if rng.random() < 0.3:
        A[:, 1] = A[:, 0] + rng.choice([0, 1e-4]) * draw(rng, M)
    if rng.random() < 0.3:
        A[1] = A[0]
    weights = rng.choice([0, 0.1, 1, 10, np.inf], N, p=[0.04, 0.1, 0.7, 0.1, 0.06])
    b = A @ sparse(rng, N, rng.integers(3, M + 1)) + rng.choice([0, 0.01]) * draw(rng, M)
    return build(model, A, b, weights=weights)


@pytest.mark.parametrize("model", usually(MODELS, "BPDN"))
def test_converged_is_the_certificate_and_is_never_wrong(model):
    outcomes = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        problem = awkward_problem(rng, model)
        best = optimum(problem)
        for solver, steps in ((Auto(), 10_000), (Auto(), 15), (DualADM(), 500), (Proximity(), 500)):
            solution = l1jax.solve(problem, solver, max_steps=steps)
            outcomes.append(bool(solution.converged))
            assert solution.converged == (max(certificate(problem, solution.x, solution.y)) <= 1e-6)
            assert solution.converged == (solution.status == l1jax.Status.CONVERGED)
            if solution.converged:
                assert problem.objective(solution.x) == pytest.approx(best, rel=2e-5, abs=1e-7)
            elif steps == 10_000:
                assert (solution.status, best) == (l1jax.Status.INFEASIBLE, np.inf)
    assert set(outcomes) == {True, False}


@pytest.mark.parametrize("model", usually(MODELS, "BPDN", "Lasso"))
def test_scaling_permutation_and_sign_changes_carry_through(model):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        A, weights = draw(rng, (M, N)), rng.uniform(0.5, 2, N)
        problem = build(model, A, A @ sparse(rng, N, rng.integers(1, M)), weights=weights)
        _, b, _, epsilon, lam, nu = data(problem)
        x = l1jax.solve(problem, tol=1e-10).x

        a, c = 10.0 ** rng.uniform(-8, 8, 2)
        rows, columns = rng.permutation(M), rng.permutation(N)
        left, right = rng.choice([-1, 1], M), rng.choice([-1, 1], N)
        scalars = [value for value in (c * epsilon, a * c * lam, a * nu) if value]
        changed = type(problem)(
            a * (left[:, None] * A * right)[rows][:, columns],
            c * (left * b)[rows],
            *scalars,
            weights=weights[columns],
        )
        found = l1jax.solve(changed, tol=1e-10).x
        np.testing.assert_allclose(found * a / c, (right * x)[columns], atol=1e-6)
