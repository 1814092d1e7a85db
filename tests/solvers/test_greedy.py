"""NIHT, HTP and CoSaMP, against their papers' iterations in plain NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm

import l1jax
from l1jax import Status, trials
from l1jax._linalg.selection import are_largest
from l1jax.operators import PartialDCT
from l1jax.solvers import HTP, NIHT, CoSaMP
from tests.crosses import usually
from tests.reference import draw, sparse

M, N, STEPS = 40, 100, 6


def largest(v, k):
    return np.isin(np.arange(v.size), np.argsort(-np.abs(v))[:k])


def fit(A, b, support):
    x = np.zeros(N, b.dtype)
    x[support] = np.linalg.pinv(A[:, support]) @ b
    return x


def niht(A, b, x, k):
    g = A.conj().T @ (b - A @ x)
    support = x != 0 if x.any() else largest(g, k)
    mu = (norm(g[support]) / norm(A[:, support] @ g[support])) ** 2
    while True:
        new = (x + mu * g) * largest(x + mu * g, k)
        if all((new != 0) == support) or mu <= 0.99 * (norm(new - x) / norm(A @ (new - x))) ** 2:
            return new
        mu /= 2 * 0.99


def htp(A, b, x, k):
    return fit(A, b, largest(x + A.conj().T @ (b - A @ x), k))


def cosamp(A, b, x, k):
    x = fit(A, b, (x != 0) | largest(A.conj().T @ (b - A @ x), 2 * k))
    return x * largest(x, k)


PAPERS = {NIHT: niht, HTP: htp, CoSaMP: cosamp}
EACH = pytest.mark.parametrize("method", PAPERS)


def iterates(problem, state):
    return state.x


@EACH
@pytest.mark.parametrize("complex_", usually([False, True], False))
def test_each_takes_its_papers_steps(rng, method, complex_):
    for k in (3, 8, 11, 22):  # the last gives CoSaMP more columns than rows
        A = draw(rng, (M, N), complex_)
        A /= norm(A, axis=0)
        b, x = A @ sparse(rng, N, k, complex_) + 0.05 * draw(rng, M), np.zeros(N)
        found = l1jax.unroll(l1jax.Lasso(A, b, 1.0), method(k), STEPS, record=iterates)
        for ours in found.history:
            np.testing.assert_allclose(ours, x := PAPERS[method](A, b, x, k), atol=1e-9)


@pytest.mark.parametrize("method", usually(PAPERS, NIHT))
@pytest.mark.parametrize("form", usually(["dense", "sparse", "DCT"], "DCT"))
def test_each_recovers_x_in_any_units_in_single_precision(rng, method, form):
    x, matrix = sparse(rng, N, 5).astype(np.float32), draw(rng, (M, N)).astype(np.float32)
    forms = {"dense": matrix, "sparse": scipy.sparse.csr_array(matrix)}
    unit = forms.get(form, PartialDCT(N, rng.permutation(N)[:M]))
    for left, right in [(1, 1), (1e6, 1e-3), (1e-6, 1e3), (1, 0)]:
        b = np.asarray(right * (unit @ x), np.float32)
        found = l1jax.solve(l1jax.BasisPursuit(np.float32(left) * unit, b), method(5), tol=1e-5)
        assert (found.status, found.converged, found.x.dtype) == (Status.SMALL_CHANGE, False, "f")
        assert norm(found.x * left - right * x) <= 1e-4 * right * norm(x)


@pytest.mark.parametrize("method", usually(PAPERS, HTP))
@pytest.mark.filterwarnings("ignore::l1jax.ConvergenceWarning")
def test_a_batch_has_a_sparsity_for_each_trial_and_a_hopeless_trial_ends(rng, method):
    A, counts = draw(rng, (M, N)), np.array([0, 2, 5, 13, 14, 30])
    x = np.stack([sparse(rng, N, k) for k in counts])
    found = l1jax.solve_batch(l1jax.BasisPursuit(A, x @ A.T), method(counts))
    assert np.all(np.count_nonzero(found.x, axis=1) <= counts)
    assert np.all(trials.relative_error(found.x, x)[:3] < 1e-4)
    assert np.all(norm((found.x - x) @ A.T, axis=1) <= 2 * norm(x @ A.T, axis=1))
    assert Status.MAX_STEPS not in found.status


@pytest.mark.parametrize("sparsity", [2.5, -1, [1, 2.5]])
def test_a_bad_sparsity_is_refused(sparsity):
    with pytest.raises((TypeError, ValueError), match="sparsity"):
        HTP(sparsity)


@pytest.mark.exhaustive
def test_a_traced_sparsity_compiles_once_and_a_bad_one_is_invalid(rng):
    A, x = draw(rng, (M, N)), sparse(rng, N, 4)
    problem = l1jax.BasisPursuit(A, A @ x)
    found = jax.jit(jax.vmap(lambda k: l1jax.solve(problem, HTP(k))))(np.array([4, 4.5, -1, 101]))
    assert list(found.status) == [Status.SMALL_CHANGE] + [Status.INVALID] * 3
    np.testing.assert_allclose(found.x[0], x, atol=1e-12)
    with pytest.raises(ValueError, match="sparsity from 0 to n"):
        l1jax.solve(problem, HTP(101))


def test_the_largest_entries_are_those_of_a_stable_sort(rng):
    sizes = rng.integers(0, 6, 30) * 10.0 ** rng.choice([-30, 0, 30], 30)
    masks = jax.vmap(are_largest, (None, 0))(sizes, np.arange(32))
    ranks = np.argsort(np.argsort(-sizes, kind="stable"))
    np.testing.assert_array_equal(masks, (ranks < np.arange(32)[:, None]) & (sizes > 0))


def group_fit(A, B, labels, chosen):
    X = np.zeros((len(B), N), B.dtype)
    X[:, np.isin(labels, chosen)] = np.linalg.lstsq(A[:, np.isin(labels, chosen)], B.T)[0].T
    return X


def ranked(G, labels):
    return np.argsort(-np.bincount(labels, np.sum(np.abs(G) ** 2, 0)))


def grouped(rng, kind):
    """A, B, each column's label, and the problem's options."""
    labels = {"blocks": np.arange(N) // 4, "joint": np.arange(N)}.get(kind)
    labels = rng.permutation(np.arange(N) % 30) if labels is None else labels
    A, signals = draw(rng, (M, N), kind == "joint"), 3 if kind in ("joint", "both") else 1
    A /= norm(A, axis=0)
    X = draw(rng, (signals, N), kind == "joint") * np.isin(labels, [2, 11, 17, 20])
    options = {"joint": signals > 1, "groups": None if kind == "joint" else labels}
    return A, X @ A.T + 0.05 * draw(rng, (signals, M)), labels, options


KINDS = ["blocks", "labels", "joint", "both"]


@pytest.mark.parametrize("kind", usually(KINDS, "joint", "both"))
@pytest.mark.filterwarnings("ignore::l1jax.ConvergenceWarning")
def test_omp_adds_a_group_at_each_step(rng, kind):
    A, B, labels, options = grouped(rng, kind)
    X, chosen = 0 * B @ A, []
    for _ in range(5):
        chosen.append(ranked((B - X @ A.T) @ A.conj(), labels)[0])
        X = group_fit(A, B, labels, chosen)
    found = l1jax.solve(l1jax.BasisPursuit(A, B.squeeze(), **options), l1jax.solvers.OMP(5))
    np.testing.assert_allclose(found.x, X.squeeze(), atol=1e-9)


@pytest.mark.parametrize("kind", usually(KINDS, "both"))
def test_htp_keeps_the_largest_groups(rng, kind):
    A, B, labels, options = grouped(rng, kind)
    problem, X = l1jax.Lasso(A, B.squeeze(), 1.0, **options), 0 * B @ A
    for ours in l1jax.unroll(problem, HTP(4), 3, record=iterates).history:
        X = group_fit(A, B, labels, ranked(X + (B - X @ A.T) @ A.conj(), labels)[:4])
        np.testing.assert_allclose(ours, X.ravel(), atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [HTP(4), NIHT(4), CoSaMP(4), l1jax.solvers.OMP()], ids=repr)
@pytest.mark.filterwarnings("ignore::l1jax.ConvergenceWarning")
def test_a_batch_of_joint_signals_is_recovered_in_single_precision(rng, solver):
    A = PartialDCT(N, rng.permutation(N)[:M])
    X = np.float32([draw(rng, (3, N)) * (rng.permutation(N) < 4) for _ in range(5)])
    problem = l1jax.BasisPursuit(A, np.float32(X @ A.to_dense().T), joint=True)
    assert norm(l1jax.solve_batch(problem, solver).x - X) < 1e-3 * norm(X)
