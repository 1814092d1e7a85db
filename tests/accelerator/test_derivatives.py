"""Each derivative rule, against central differences of a solver on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from sklearn.linear_model import ElasticNet

import l1jax
from l1jax import operators as op
from l1jax.solvers import FISTA, ISTA, InteriorPoint
from tests.accelerator.host import assert_close, differences, draw, measured

pytestmark = pytest.mark.accelerator

RNG = np.random.default_rng(1)
A = draw(RNG, (20, 48))
NOISY, TRUTH = measured(RNG, A, 3, noise=0.02)
STEPS = np.repeat([0.0, 2.0, -1.0, 1.0], 6) + 0.1 * draw(RNG, 24)
LAM = 2.0


def elastic_net(b, ridge=0.0):
    model = ElasticNet(LAM * (1 + ridge) / len(b), l1_ratio=1 / (1 + ridge), fit_intercept=False)
    return model.set_params(tol=1e-14, max_iter=100_000).fit(A, b).coef_


def denoised(D):
    """Through the dual problem, which is least squares with bounds."""
    return lambda b: b - D.T @ lsq_linear(D.T, b, (-0.5, 0.5), "bvls", tol=1e-14).x


def on_support(b):
    """What basis pursuit's derivative is defined by, where it recovers x."""
    return np.linalg.lstsq(A * (TRUTH != 0), b)[0]


def ista(b):
    x = np.zeros(48)
    for _ in range(5):
        point = x + 0.005 * (b - A @ x) @ A
        x = point - np.clip(point, -0.005 * LAM, 0.005 * LAM)
    return x


def _variation(b, D):
    return l1jax.solve(l1jax.Lasso(op.Identity(24), b, 0.5, analysis=D), tol=1e-5)


# Each has b, the solution as a function of b, and its x on the host.
RULES = {
    "lasso": (
        NOISY,
        lambda b: l1jax.solve(l1jax.Lasso(A, b, LAM), FISTA(restart=True)),
        elastic_net,
    ),
    "constraint": (
        A @ TRUTH,
        lambda b: l1jax.solve(l1jax.BasisPursuit(A, b), InteriorPoint()),
        on_support,
    ),
    "penalty": (
        NOISY,
        lambda b: l1jax.solve(
            l1jax.Lasso(A, b, LAM, penalty=l1jax.penalties.ElasticNet(0.5)), FISTA(restart=True)
        ),
        lambda b: elastic_net(b, 0.5),
    ),
    "banded": (
        STEPS,
        lambda b: _variation(b, op.Difference(24)),
        denoised(np.diff(np.eye(24), axis=0)),
    ),
    "variation": (
        STEPS,
        lambda b: _variation(b, op.Gradient((4, 6))),
        denoised(differences((4, 6)).toarray()),
    ),
    "unroll": (
        NOISY,
        lambda b: l1jax.unroll(l1jax.Lasso(A, b, LAM), ISTA(tau=0.005), 5),
        ista,
    ),
}


@pytest.mark.parametrize("rule", RULES)
def test_the_gradient_in_b(rule, precision, rng):
    b, solve, reference = RULES[rule]
    weights, moves = draw(rng, reference(b).size), 1e-6 * np.eye(b.size)
    expected = [weights @ (reference(b + move) - reference(b - move)) / 2e-6 for move in moves]
    found = jax.grad(lambda b: jnp.sum(weights * solve(b).x))(jnp.asarray(b))
    assert found.dtype == precision.dtype
    assert_close(found, np.array(expected), 100 * precision.tol)
