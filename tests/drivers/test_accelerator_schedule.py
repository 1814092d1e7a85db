"""The schedule that an accelerator gets, compiled and run on the CPU."""

import itertools

import jax
import numpy as np
import pytest
from jax import lax

import l1jax
from l1jax import trials
from l1jax.drivers.batching import lanes
from l1jax.solvers import InteriorPoint
from l1jax.trials import devices
from tests.crosses import usually
from tests.reference import MODELS, draw, highs, sparse
from tests.solvers.auto.endings import layouts

GIB = 2**30
pytestmark = pytest.mark.usefixtures("accelerator")


def planned(function, *shapes):
    arrays = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    return jax.jit(function).lower(*arrays).compile().memory_analysis().temp_size_in_bytes


def pursuit(**options):
    return lambda A, B: l1jax.solve_batch(l1jax.BasisPursuit(A, B), **options)


@pytest.mark.exhaustive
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


@pytest.mark.exhaustive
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


STRUCTURES = {
    "plain": {},
    "groups": {"groups": 4},
    "analysis": {"analysis": l1jax.operators.Gradient(100)},
}


def at_the_transition(rng, model, structure, stacked, count):
    """40×100 trials, about half of which basis pursuit recovers."""
    A, X = draw(rng, (count, 40, 100) if stacked else (40, 100)), np.zeros((count, 100))
    for x in X:
        x[:] = (
            np.repeat(sparse(rng, 25, 5), 4) * draw(rng, 100)
            if structure == "groups"
            else sparse(rng, 100, 14)
        )
    B = np.einsum("...mn,...n->...m", A, X.cumsum(1) if structure == "analysis" else X)
    scalars = {"BPDN": [1e-2], "Lasso": [1e-2], "L1L1": [1.0], "RelaxedBPDN": [1e-2, 1e-2]}
    return getattr(l1jax, model)(A, B, *scalars.get(model, []), **STRUCTURES[structure])


KINDS = list(itertools.product(MODELS, STRUCTURES, (False, True)))


@pytest.mark.parametrize(("model", "structure", "stacked"), usually(KINDS, *KINDS[::7]))
def test_no_trial_runs_alone_unless_there_is_room_for_only_one(model, structure, stacked, rng):
    problem = at_the_transition(rng, model, structure, stacked, 64)
    for options, expected in (({}, 64), ({"max_bytes": 1}, 1)):
        assert {layout.lanes for layout in layouts(problem, **options).values()} == {expected}


@pytest.fixture
def trips(monkeypatch):
    """A list that grows with each trip of any loop. Under `vmap`, all lanes make one trip."""
    made = []

    def counting(loop, place):
        def counted(*arguments, **options):
            def body(*carry):
                jax.debug.callback(lambda: made.append(0))
                return arguments[place](*carry)

            return loop(*arguments[:place], body, *arguments[place + 1 :], **options)

        return counted

    for name, place in (("while_loop", 1), ("fori_loop", 2), ("scan", 0)):
        monkeypatch.setattr(lax, name, counting(getattr(lax, name), place))
    return made


COUNTED = [
    ("BasisPursuit", "plain", False),
    ("BasisPursuit", "plain", True),
    ("BasisPursuit", "groups", False),
    ("BPDN", "plain", True),
    ("Lasso", "analysis", False),
]


@pytest.mark.parametrize(("model", "structure", "stacked"), usually(COUNTED, COUNTED[0]))
@pytest.mark.usefixtures("optimised")
def test_many_trials_take_few_more_serial_trips(model, structure, stacked, rng, trips):
    counts = []
    for count in (16, 256):
        trips.clear()
        found = l1jax.solve_batch(at_the_transition(rng, model, structure, stacked, count))
        jax.effects_barrier()
        assert found.converged.all()
        counts.append(len(trips))
    assert found.steps.max() < counts[1] <= 5 * counts[0]
    assert counts[1] < 4000


def test_a_sweep_pools_the_points_of_one_shape(monkeypatch):
    chunks, run = [], devices.run_chunk

    def watched(experiment, chunk, count, plan):
        chunks.append((experiment.shape, int(count)))
        return run(experiment, chunk, count, plan)

    def misfit(problem):
        return problem.A.H @ problem.b

    monkeypatch.setattr(devices, "run_chunk", watched)
    grid, key = {"n": 8, "k": [1, 2, 3, 4], "m": [4, 6]}, jax.random.key(0)
    result = trials.sweep(grid, 3, key=key, solver=misfit, progress=False)
    assert chunks == [((4, 8), 12), ((6, 8), 12)]
    for m, k, error in zip(result.grid["m"], result.grid["k"], result.mean_error, strict=True):
        keys = [jax.random.split(jax.random.fold_in(key, index), 3) for index in range(3)]
        data = [(trials.gaussian(a, m, 8), trials.sparse_signal(b, 8, k)) for a, b, _ in keys]
        errors = [trials.relative_error(A.H @ (A @ x), x) for A, x in data]
        assert error == pytest.approx(np.mean(errors))
