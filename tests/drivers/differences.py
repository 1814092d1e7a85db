"""Finite differences on pytrees, to check derivatives against."""

import jax
import numpy as np

from tests.reference import draw


def direction(rng, tree):
    """A random tangent of `tree`, zero where it is infinite."""
    return jax.tree.map(lambda a: np.isfinite(a) * draw(rng, np.shape(a), np.iscomplexobj(a)), tree)


def central_difference(function, point, change, step=1e-6):
    ahead, behind = (
        function(
            jax.tree.map(lambda a, d, h=h: jax.device_put(np.asarray(a) + h * d), point, change)
        )
        for h in (step, -step)
    )
    return jax.tree.map(lambda a, b: (np.asarray(a) - np.asarray(b)) / (2 * step), ahead, behind)


def pairing(cotangent, tangent):
    """What JAX's gradients mean: Re Σ cotangent·tangent, with no conjugate."""
    pairs = zip(jax.tree.leaves(cotangent), jax.tree.leaves(tangent), strict=True)
    return sum(np.sum(np.asarray(a) * np.asarray(b)).real for a, b in pairs)


def assert_close(actual, expected, tol=1e-5):
    """Each leaf is within `tol` of the expected one's largest entry, which must not be zero."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.abs(np.asarray(a) - np.asarray(b)).max() < tol * np.abs(np.asarray(b)).max()
