"""Under JAX's strict promotion, each part of the package gives what it gives without."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import l1jax
from l1jax import learned, solvers, trials
from tests.crosses import usually
from tests.reference import random_problem

RNG = np.random.default_rng(0)
COMPLEX = random_problem(RNG, "Lasso", "complex")
WEIGHTED = random_problem(RNG, "Lasso", "weights")
A, B = np.asarray(WEIGHTED.A.matrix), RNG.standard_normal((3, 20))
KEY = jax.random.key(0)


def own_loop():
    solver = solvers.DualADM()
    return solver.step(COMPLEX, solver.init(COMPLEX)).x


def proximity_operators():
    g = COMPLEX.adjoint(COMPLEX.b)
    return COMPLEX.penalty.prox(g, jnp.float64(2)), COMPLEX.fidelity.prox(COMPLEX.b, jnp.float64(2))


def gradients():
    def loss(lam, driver):
        return jnp.sum(driver(l1jax.Lasso(A, B[0], lam)).x ** 2)

    drivers = l1jax.solve, lambda problem: l1jax.unroll(problem, solvers.FISTA(), 3)
    return [jax.grad(loss)(1.0, driver) for driver in drivers]


def random_data():
    x = trials.sparse_signal(KEY, 16, 3, theta=2, dtype=complex)
    b = trials.add_white_noise(KEY, trials.partial_fft(KEY, 8, 16) @ x, snr=20)
    return trials.add_impulsive_noise(KEY, b, 0.2), trials.nmse_db(x.real, x)


def training():
    def sampler(key):
        x = trials.bernoulli_signal(key, (4, 48), 0.1)
        return x @ A.T, x

    return learned.train(learned.ALISTA(A, 2), sampler, key=KEY, steps=2)[0](B)


USES = {
    "solve": lambda: l1jax.solve(COMPLEX).x,
    "mixed types": lambda: l1jax.solve(l1jax.BPDN(A.astype(np.float32), B[0] + 1j, 1)).x,
    "solve_batch": lambda: l1jax.solve_batch(l1jax.Lasso(A, B, [1, 2, 3]), solvers.FISTA()).x,
    "certify": lambda: (l1jax.certify(WEIGHTED, A[0]).gap, COMPLEX.objective(A[0])),
    "own loop": own_loop,
    "proximity operators": proximity_operators,
    "gradients": gradients,
    "random data": random_data,
    "recovers": lambda: trials.recovers(A, np.eye(48)[:2]).recovered,
    "sweep": lambda: trials.sweep({"n": 16, "m": 8, "k": [1, 7]}, 4, key=KEY).successes,
    "training": training,
}


@pytest.mark.parametrize("name", usually(USES, "solve", "mixed types", "solve_batch", "own loop"))
def test_strict_promotion_changes_nothing(name):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = USES[name]()
    jax.tree.map(np.testing.assert_allclose, found, USES[name]())
