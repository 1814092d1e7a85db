"""What would be slow or inexact on a GPU, as far as a program lowered for one shows it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import l1jax
from benchmarks.data import random_walk
from l1jax import trials
from l1jax._linalg.scatter import set_at
from l1jax.drivers.batching.plan import Plan
from l1jax.drivers.cascade import Cascade
from l1jax.drivers.request import read_request
from l1jax.operators import Difference, Identity, Sampling
from tests.crosses import usually
from tests.reference import draw

pytestmark = pytest.mark.usefixtures("accelerator")


def for_cuda(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def wide_scatters(module):
    """A scatter's body takes two scalars of the element type."""
    return len(re.findall(r'stablehlo\.scatter"[^\n]*\n[^\n]*tensor<complex<f64>>', module))


def test_parts_are_set_as_the_whole_is(rng):
    whole, values, index = draw(rng, 5, True), draw(rng, 2, True), np.array([3, 7])
    assert wide_scatters(for_cuda(lambda v: v.at[index].set(values, mode="drop"), whole)) == 1
    assert wide_scatters(for_cuda(lambda v: set_at(v, index, values, mode="drop"), whole)) == 0
    found = set_at(jnp.asarray(whole), index, values, mode="drop")
    np.testing.assert_array_equal(found, np.where(np.arange(5) == 3, values[0], whole))


COMPLEX = {
    "verdicts": lambda A, b: trials.recovers(A[:8, :20], b[:, :20]),
    "working set": lambda A, b: l1jax.solve_batch(l1jax.Lasso(A, b, 1.0)),
    "OMP": lambda A, b: l1jax.solve_batch(l1jax.BasisPursuit(A, b), l1jax.solvers.OMP()),
    "analysis": lambda A, b: l1jax.solve_batch(
        l1jax.Lasso(jnp.stack([A[:, :9]] * 3), b, 1.0, analysis=l1jax.operators.Gradient((3, 3)))
    ),
}


@pytest.mark.parametrize("name", usually(COMPLEX, "verdicts", "working set"))
def test_no_scatter_is_of_complex128(name):
    shapes = (jax.ShapeDtypeStruct(shape, complex) for shape in [(600, 1000), (3, 600)])
    assert wide_scatters(for_cuda(COMPLEX[name], *shapes)) == 0


RANKS = {
    "verdicts": lambda A: trials.recovers(A, A[0]),
    "solve": lambda A: l1jax.solve(l1jax.BasisPursuit(A, A[:, 0]), l1jax.solvers.InteriorPoint()),
}


@pytest.mark.parametrize("name", RANKS)
def test_a_rank_is_not_decided_by_jacobis_method(name):
    methods = re.findall(r"@cusolver_(gesvd\w*?)_ffi", for_cuda(RANKS[name], np.ones((8, 20))))
    assert set(methods) == {"gesvd"}


def test_a_trend_filter_has_no_loop_over_its_entries():
    def trend(b):
        problem = l1jax.Lasso(Identity(b.size), b, 1.0, analysis=Difference(b.size, 2))
        request = read_request(problem, None, None, None, "gap", None)
        return Cascade.of(request, Plan.read()).run(request)  # what the primitive lowers

    program = jax.make_jaxpr(trend)(jax.ShapeDtypeStruct((100_000,), float))
    limits = [int(trips) for trips in re.findall(r"\blength=(\d+)", str(program))]
    assert 0 < max(limits) < 1000


@pytest.mark.parametrize(("order", "lam"), usually([(1, 5.0), (2, 50.0), (3, 500.0)], (3, 500.0)))
def test_cyclic_reduction_solves_a_long_trend_filter(order, lam, rng):
    n = 5001
    seen = np.flatnonzero((rng.random(n) > 0.3) & (np.arange(n) // 100 != 3))
    b = random_walk(n)[seen]
    found = l1jax.solve(l1jax.Lasso(Sampling(n, seen), b, lam, analysis=Difference(n, order)))
    assert found.converged
    assert found.steps <= 40
    # NumPy's duality gap, from z alone.
    x, z = np.asarray(found.x), np.clip(found.z, -1, 1)
    y = (-1) ** order * np.diff(np.pad(z, order), order)
    assert np.abs(np.delete(y, seen)).max() < 1e-10
    primal = np.sum((x[seen] - b) ** 2) / (2 * lam) + np.abs(np.diff(x, order)).sum()
    np.testing.assert_allclose(b @ y[seen] - lam * y @ y / 2, primal, rtol=2e-6)
