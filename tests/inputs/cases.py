"""One small problem, and the three ways in which a solve can be called."""

import jax
import jax.numpy as jnp
import numpy as np

import l1jax
from tests.reference import highs

M, N = 12, 24
_RNG = np.random.default_rng(1)
A = _RNG.integers(-9, 10, (M, N)).astype(float)
X = np.zeros(N)
X[[3, 17]] = 2, -1
B = A @ X
DENSE_B = _RNG.standard_normal(M)
DENSE_X = highs(A, DENSE_B)


@jax.jit(static_argnums=(0, 1))
def jitted(model, nonneg, A, b, scalars=(), weights=None, tol=None):
    """The problem is built inside `jit`, where no value can be checked."""
    return l1jax.solve(model(A, b, *scalars, weights=weights, nonneg=nonneg), tol=tol)


@jax.jit(static_argnums=(0, 1))
def _mapped(model, nonneg, *arguments):
    return jax.vmap(lambda *each: jitted(model, nonneg, *each))(*arguments)


def vmapped(model, first, second, nonneg=False):
    """Two problems, each (A, b, scalars, weights, tol), solved under `vmap`."""
    stacked = jax.tree.map(lambda *pair: jnp.array(pair, float), first, second)
    return _mapped(model, nonneg, *stacked)


def every_way(model, A, b, scalars=(), weights=None, tol=1e-6, nonneg=False):
    """The solutions from an eager call, from `jit` and from `vmap`."""
    arguments = (A, b, scalars, weights, tol)
    return [
        l1jax.solve(model(A, b, *scalars, weights=weights, nonneg=nonneg), tol=tol),
        jitted(model, nonneg, *arguments),
        jax.tree.map(lambda a: a[1], vmapped(model, arguments, arguments, nonneg)),
    ]
