import numpy as np
import pytest

import l1jax
from tests.reference import MODELS, OPTIONS, certificate, draw, optimum, random_problem


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize("model", MODELS)
def test_any_pair_gets_numpys_certificate_and_a_true_bound(model, option, rng):
    problem = random_problem(rng, model, option)
    x = np.asarray(problem.penalty.project(draw(rng, 48, option in ("complex", "real"))))
    found = l1jax.certify(problem, x, problem.b + draw(rng, 20))
    expected = certificate(problem, x, found.y)
    np.testing.assert_allclose((found.gap, found.infeasibility), expected, atol=1e-12)
    if option != "weights":  # a weight of zero leaves a dual violation
        assert found.dual * getattr(problem, "lam", 1) <= optimum(problem)


def test_objectives_are_the_stated_ones(rng):
    A, b, x, w = draw(rng, (5, 9)), draw(rng, 5), draw(rng, 9), rng.random(9)
    l1, r = w @ np.abs(x), np.linalg.norm(A @ x - b)
    expected = {
        l1jax.BasisPursuit(A, b, weights=w): l1,
        l1jax.BPDN(A, b, 0.5, weights=w): l1,
        l1jax.Lasso(A, b, 0.3, weights=w): r**2 / 2 + 0.3 * l1,
        l1jax.L1L1(A, b, 0.7, weights=w): l1 + np.abs(A @ x - b).sum() / 0.7,
        l1jax.RelaxedBPDN(A, b, 0.5, 0.3, weights=w): (r - 0.5) ** 2 / 2 + 0.3 * l1,
    }
    for problem, value in expected.items():
        assert problem.objective(x) == pytest.approx(value, rel=1e-13)


def test_an_answer_outside_the_domain_is_infeasible():
    problem = l1jax.BasisPursuit([[1.0, -1.0]], [1.0], nonneg=True)
    assert l1jax.certify(problem, [1.0, 0.0], [1.0]).error == 0
    assert l1jax.certify(problem, [0.0, -1.0], [1.0]).infeasibility == 1


@pytest.mark.parametrize("model", ["BPDN", "Lasso", "RelaxedBPDN"])
def test_the_dual_vector_can_come_from_the_residual(model, rng):
    problem = random_problem(rng, model)
    x = l1jax.solve(problem, l1jax.solvers.DualADM(), tol=1e-11, max_steps=10**6).x
    assert l1jax.certify(problem, x).error < 1e-7
    assert l1jax.certify(problem, 1.1 * x).error > 1e-3


def test_a_batch_is_judged_row_by_row(rng):
    A, B, X = draw(rng, (5, 9)), draw(rng, (3, 5)), draw(rng, (3, 9))
    gaps = l1jax.certify(l1jax.Lasso(A, B, 0.3), X).gap
    expected = [l1jax.certify(l1jax.Lasso(A, b, 0.3), x).gap for b, x in zip(B, X, strict=True)]
    np.testing.assert_allclose(gaps, expected)
