"""Total variation where a few of A's singular values stand far above the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import l1jax
from l1jax.operators import Dense, FunctionOperator, Gradient
from l1jax.operators.outliers import find_outliers
from tests.crosses import usually
from tests.reference import MODELS, draw

# Too many unknowns for a factorisation to take over.
SIDE, M, TOL = 48, 400, 3e-3
D = Gradient((SIDE, SIDE))
PICTURE = np.full((SIDE, SIDE), 0.3)
PICTURE[10:30, 8:24], PICTURE[24:40, 30:42] = 1, 0.6
SCALARS = {
    "BasisPursuit": (),
    "BPDN": (1.0,),
    "Lasso": (1.0,),
    "L1L1": (2.0,),
    "RelaxedBPDN": (0.5, 1.0),
}


def with_values(rng, A, values, complex_=False):
    """A plus terms of rank one, whose sizes are these multiples of its norm."""
    left, right = (np.linalg.qr(draw(rng, (side, len(values)), complex_))[0] for side in A.shape)
    return A + np.linalg.norm(A, 2) * (left * values) @ right.T


def recover(model, A, b):
    problem = getattr(l1jax, model)(A, b, *SCALARS[model], analysis=D, groups=D.groups)
    return l1jax.solve(problem, tol=TOL, max_steps=1500)


def assert_as_good(found, centred):
    assert np.all(found.converged)
    assert np.all(found.steps <= 3 * centred.steps)
    assert np.all(
        np.linalg.norm(found.x - PICTURE.ravel(), axis=-1) < 0.01 * np.linalg.norm(PICTURE)
    )


@pytest.mark.parametrize("model", usually(MODELS, "BPDN"))
@pytest.mark.usefixtures("optimised")
def test_patterns_with_a_mean_take_the_steps_of_centred_ones(model, rng):
    patterns = 1.0 * (rng.random((M, SIDE**2)) < 0.5)
    matrices = patterns - 0.5, patterns, with_values(rng, patterns - 0.5, [100, 20, 20, 20, 4])
    with jax.enable_x64(False):
        centred, *others = (recover(model, A, A @ PICTURE.ravel()) for A in matrices)
    for found in others:
        assert_as_good(found, centred)


def test_matrix_free_patterns_under_jit_and_vmap(rng):
    signs = rng.choice([-0.5, 0.5], (M, SIDE**2))

    def with_mean(mean):
        A = FunctionOperator(
            lambda x, mean: signs @ x + mean * jnp.sum(x), signs.shape, args=(mean,)
        )
        return recover("Lasso", A, A @ PICTURE.ravel())

    found = jax.jit(jax.vmap(with_mean))(np.array([0, 0.5, 5]))
    assert_as_good(found, jax.tree.map(lambda v: v[0], found))


@pytest.mark.parametrize(
    ("values", "complex_", "real", "count"),
    [
        ([], False, True, 0),
        ([1000, 10, 10], False, True, 3),
        ([30], True, False, 2),
        ([30], True, True, 2),
    ],
)
def test_the_outliers_bound_the_gram_matrix_closely(values, complex_, real, count, rng):
    bulk = draw(rng, (600, 700), complex_)
    A = 1e-8 * with_values(rng, bulk, values, complex_)
    upper = jnp.asarray(np.linalg.norm(A, 2))
    found, _ = jax.jit(find_outliers, static_argnums=(2, 3))(Dense(A), upper, A.dtype, real)
    assert found.number == count
    assert found.rest <= 1.05e-8 * np.linalg.norm(bulk, 2)
    right = np.asarray(found.right)
    if complex_ and not real:  # a column for each real unknown
        A, right = np.hstack([A, 1j * A]), np.hstack([right.real, right.imag])
    excess = (A.conj().T @ A).real - right.T @ right
    assert np.linalg.eigvalsh(excess)[-1] <= (1 + 1e-9) * found.rest**2
