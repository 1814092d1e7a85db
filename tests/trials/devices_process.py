"""Checks that need two CPU devices, or may hang: `python -m tests.trials.devices_process MODE`."""

import os
import sys
import time

# A collective aborts after this many seconds instead of a minute.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + (
    " --xla_cpu_collective_call_warn_stuck_timeout_seconds=1"
    " --xla_cpu_collective_call_terminate_timeout_seconds=1"
)

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import l1jax
from l1jax import trials


def sweep(grid, count, **options):
    return trials.sweep(grid, count, key=jax.random.key(0), progress=False, **options)


def union(key, m, n):
    return jnp.hstack(jnp.linalg.qr(jax.random.normal(key, (n // m, m, m)))[0])


def stacked_qr():
    for devices in (jax.devices(), jax.devices()[:1]):
        result = sweep({"n": 256, "m": 64, "k": [2, 60]}, 150, ensemble=union, devices=devices)
        assert result.rate.tolist() == [1, 0]


def uneven():
    calls = []

    def slow_once(problem):
        x = np.linalg.solve(problem.A.matrix, problem.b)
        calls.append(0)
        time.sleep(3 * (len(calls) == 1))
        return x

    assert sweep({"n": 4, "m": 4, "k": 2}, 2, solver=slow_once).rate == 1


def sharded():
    rng = np.random.default_rng(0)
    A, X = (
        rng.standard_normal((10, 20)),
        rng.standard_normal((12, 20)) * (rng.random((12, 20)) < 0.2),
    )
    expected = np.asarray(trials.recovers(A, X).recovered)

    def solve(B):
        return l1jax.solve_batch(l1jax.BasisPursuit(A, B), l1jax.solvers.ProjectionADMM(), tol=1e-9)

    for kind in (AxisType.Explicit, AxisType.Auto):
        sharding = NamedSharding(jax.make_mesh((2,), ("trials",), (kind,)), PartitionSpec("trials"))
        signals, B = jax.device_put((X, X @ A.T), sharding)
        verdict, solutions = trials.recovers(A, signals), [solve(B), jax.jit(solve)(B)]
        assert np.array_equal(verdict.recovered, expected)
        for solution in solutions:
            assert np.array_equal(np.abs(np.asarray(solution.x) - X).max(1) < 1e-5, expected)
        for leaf in jax.tree.leaves((verdict, solutions)):
            assert leaf.sharding.is_equivalent_to(sharding, leaf.ndim)
    second = jax.devices()[1]
    assert trials.recovers(A, jax.device_put(X, second)).recovered.devices() == {second}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    globals()[sys.argv[1]]()
