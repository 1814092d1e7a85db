"""Data, and references by NumPy and SciPy."""

import numpy as np
from scipy import sparse


def draw(rng, shape, complex_=False):
    """Gaussian numbers that single precision holds exactly."""
    real, imaginary = rng.standard_normal((2, *np.atleast_1d(shape)), np.float32).astype(float)
    return real + 1j * imaginary if complex_ else real


def measured(rng, A, k, noise=0.0, trials=()):
    """b for signals with k nonzeros, and those signals. The noise is relative to b."""
    n = A.shape[-1]
    kept = rng.permuted(np.broadcast_to(np.arange(n) < k, (*trials, n)), axis=-1)
    x = draw(rng, kept.shape, A.dtype.kind == "c") * kept
    b = np.einsum("...mn,...n->...m", A, x) if isinstance(A, np.ndarray) else A @ x
    return b + noise * b.std() * draw(rng, b.shape), x


def differences(shape):
    """The matrix of `Gradient`."""
    steps = [np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:]) for n in shape]
    down, across = map(sparse.eye_array, shape)
    return sparse.vstack([sparse.kron(steps[0], across), sparse.kron(down, steps[1])]).tocsr()


def error(A, b, x, y, *, epsilon=0, lam=0, nu=0, D=None, z=None, layers=1):
    """The largest of the relative duality gap and every violation.

    The entries of x, or of Dx, form groups across `layers` equal parts.
    """
    x, y = (np.ravel(v) * np.ones(1) for v in (x, y))
    g, r = A.conj().T @ y, b - A @ x
    z = g if D is None else np.ravel(z) * np.ones(1)
    sizes, pulls = (
        np.linalg.norm(v.reshape(layers, -1), axis=0) for v in (x if D is None else D @ x, z)
    )
    distance = max(np.linalg.norm(r) - epsilon, 0)
    primal = sizes.sum() + (np.abs(r).sum() / nu if nu else distance**2 / (2 * lam) if lam else 0)
    dual = np.vdot(b, y).real - epsilon * np.linalg.norm(y) - lam / 2 * np.vdot(y, y).real
    return max(
        abs(1 - dual / primal),
        0 if lam or nu else distance / np.linalg.norm(b),
        pulls.max() - 1,
        nu * np.abs(y).max() - 1,
        0 if D is None else np.linalg.norm(g - D.T @ z) / np.linalg.norm(g),
    )


def assert_solved(found, precision, A, b, tol=None, **model):
    """For one problem or a batch. NumPy's certificate may be twice `tol`, as in the stress run."""
    assert np.all(found.converged), found
    assert found.x.real.dtype == precision.dtype
    x, y = np.asarray(found.x), np.asarray(found.y)
    for trial in np.ndindex(b.shape[:-1]):
        z = None if found.z is None else np.asarray(found.z)[trial]
        own = A[trial] if A.ndim == 3 else A
        assert error(own, b[trial], x[trial], y[trial], z=z, **model) <= 2 * (tol or precision.tol)


def assert_close(found, expected, tol):
    assert np.shape(found) == np.shape(expected)
    assert np.linalg.norm(np.asarray(found) - expected) <= tol * np.linalg.norm(expected)
