"""The schedule that an accelerator gets, compiled and run on the CPU."""

import jax
import numpy as np
import pytest

import l1jax
from l1jax import trials
from l1jax.drivers.scheduling import lanes
from l1jax.solvers import InteriorPoint
from tests.reference import draw, highs, sparse

GIB = 2**30


@pytest.fixture(autouse=True)
def _as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(l1jax._transfer, "on_cpu", lambda: False)


def planned(function, *shapes):
    arrays = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    return jax.jit(function).lower(*arrays).compile().memory_analysis().temp_size_in_bytes


def pursuit(**options):
    return lambda A, B: l1jax.solve_batch(l1jax.BasisPursuit(A, B), **options)


@pytest.mark.parametrize(("m", "n"), [(1024, 4096), (400, 1024)])
def test_4096_trials_plan_little_memory(m, n):
    assert planned(pursuit(), (m, n), (4096, m)) < 1.5 * GIB


def test_a_stated_budget_is_respected():
    budget, shapes = GIB // 8, ((200, 512), (4096, 200))
    assert budget / 8 < planned(pursuit(max_bytes=budget), *shapes) < budget
    assert planned(pursuit(solver=InteriorPoint(), max_bytes=budget), *shapes) < budget
    verdicts = planned(
        lambda A, X: trials.recovers(A, X, max_bytes=budget), (200, 512), (4096, 512)
    )
    assert budget / 8 < verdicts < budget


def test_a_few_trials_need_each_fallback(rng):
    A = draw(rng, (30, 80))
    A[:, 40:60] = A[:, 40:41] + 1e-3 * A[:, 40:60]
    B = np.stack([A[:, :40] @ sparse(rng, 40, 2) for _ in range(40)])
    B[[3, 17]], B[[5, 30]] = draw(rng, (2, 30)), rng.random((2, 20)) @ A[:, 40:60].T
    solutions = l1jax.solve_batch(l1jax.BasisPursuit(A, B), tol=1e-9)
    assert solutions.converged.all()
    np.testing.assert_allclose(np.abs(solutions.x).sum(1), [np.abs(highs(A, b)).sum() for b in B])
    assert np.min(solutions.products[np.array([3, 17])]) > 3 * np.median(solutions.products)
    soft = l1jax.solve_batch(l1jax.RelaxedBPDN(A, B, 1e-3, 1e-4))
    assert soft.converged.all()
    assert np.all(l1jax.certify(l1jax.RelaxedBPDN(A, B, 1e-3, 1e-4), soft.x, soft.y).error <= 1e-6)


def test_no_two_lanes_write_to_one_trial(rng, monkeypatch):
    put, writes = lanes.put, []

    def watched(tree, index, part):
        jax.debug.callback(writes.append, index)
        return put(tree, index, part)

    monkeypatch.setattr(lanes, "put", watched)
    A = draw(rng, (5, 11))
    l1jax.solve_batch(l1jax.Lasso(A, draw(rng, (13, 5)), 0.1), l1jax.solvers.FISTA(), tol=1e-4)
    jax.effects_barrier()
    real = [np.asarray(index)[np.asarray(index) < 13] for index in writes]
    assert min(map(len, real)) < 13
    assert all(len(set(index)) == len(index) for index in real)


def test_single_precision_needs_no_complex128(rng):
    A = l1jax.operators.PartialDCT(64, np.arange(0, 64, 3))
    problem = l1jax.Lasso(A, draw(rng, 22).astype(np.float32), 0.1)
    assert not any(leaf.dtype == np.complex128 for leaf in jax.tree.leaves(A))
    assert "complex<f64>" not in jax.jit(lambda p: p.A.H @ p.b).lower(problem).as_text()
