"""Checks that need two CPU devices, or may hang: `python -m tests.trials.devices_process MODE`."""

import contextlib
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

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


def explicit_axes():
    rng, solver = np.random.default_rng(0), l1jax.solvers.FISTA()
    A, B, mesh = (
        rng.standard_normal((6, 10)),
        rng.standard_normal((4, 6)),
        jax.make_mesh((2,), ("d",)),
    )
    net = l1jax.learned.ALISTA(A, 2)

    def one(b, A=A):
        return l1jax.solve(l1jax.Lasso(A, b, 0.3), solver, tol=1e-9).x

    def loss(B, lam):
        return jnp.sum(l1jax.solve_batch(l1jax.Lasso(A, B, lam), solver, tol=1e-9).x ** 2)

    def agree(function, values, context):
        with context:
            found = function(jax.device_put(values, NamedSharding(mesh, PartitionSpec("d"))))
        np.testing.assert_allclose(found, function(values), atol=1e-7)

    for function in (
        jax.vmap(one),
        jax.vmap(net),
        jax.jit(jax.grad(lambda B: loss(B, 0.3))),
        jax.jit(jax.grad(lambda B: jnp.sum(net(B) ** 2))),
        lambda B: l1jax.unroll(l1jax.Lasso(A, B, 0.3), solver, 3).x,
    ):
        agree(function, B, contextlib.nullcontext())
    agree(lambda A: one(B[0], A), A, contextlib.nullcontext())
    # Outside `jit`, JAX takes any gradient of a sharded array only inside the mesh's context.
    agree(lambda B: jax.grad(loss, 1)(B, 0.3), B, jax.set_mesh(mesh))


def manual_axes():
    rng, solver = np.random.default_rng(0), l1jax.solvers.FISTA()
    A, B = rng.standard_normal((6, 10)), rng.standard_normal((4, 6))
    net, mesh, rows = l1jax.learned.ALISTA(A, 2), jax.make_mesh((2,), ("d",)), PartitionSpec("d")
    shared = jax.device_put(B, NamedSharding(mesh, rows))
    functions = (
        lambda B, lam: l1jax.solve(l1jax.Lasso(A, B[0], lam), solver, tol=1e-9).x[None],
        lambda B, lam: l1jax.solve_batch(l1jax.Lasso(A, B, lam), tol=1e-9).x,
        lambda B, lam: l1jax.unroll(l1jax.Lasso(A, B, lam), solver, 3).x,
        lambda B, lam: net(lam * B),
    )
    for function in functions:
        mapped = jax.shard_map(
            function, mesh=mesh, in_specs=(rows, PartitionSpec()), out_specs=rows
        )

        def halves(B, lam, function=function):
            return jnp.vstack([function(B[:2], lam), function(B[2:], lam)])

        def slopes(function):
            return jax.value_and_grad(lambda *a: jnp.sum(function(*a) ** 2), (0, 1))

        expected = slopes(halves)(B, 0.3)
        with jax.set_mesh(mesh):
            found = [jax.jit(slopes(mapped))(shared, 0.3)]
            found += [slopes(mapped)(shared, 0.3)] if function is functions[0] else []
        for each in found:
            jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), each, expected)


def sharded_gradient():
    rng, mesh = np.random.default_rng(0), jax.make_mesh((2,), ("t",))
    A, B = rng.standard_normal((6, 10)), rng.standard_normal((4, 6))

    def loss(epsilon, B):
        return jnp.abs(l1jax.solve_batch(l1jax.BPDN(A, B, epsilon), tol=1e-9).x).sum()

    expected = (loss(0.3 + 1e-4, B) - loss(0.3 - 1e-4, B)) / 2e-4
    B = jax.device_put(B, NamedSharding(mesh, PartitionSpec("t")))
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(0.3, B), expected, 1e-3)
    for context in (contextlib.nullcontext(), None):
        with context or jax.set_mesh(mesh):
            np.testing.assert_allclose(jax.grad(loss)(0.3, B), expected, 1e-3)


def committed():
    A, second = np.random.default_rng(0).standard_normal((6, 10)), jax.devices()[1]
    b = jax.device_put(A[:, 0], second)
    for found in (
        l1jax.solve(l1jax.Lasso(A, b, 0.3)),
        l1jax.solve(l1jax.Lasso(jax.device_put(A, second), A[:, 0], 0.3)),
        l1jax.solve_path(l1jax.Lasso(A, b, [0.3, 0.2]), l1jax.solvers.FISTA()),
    ):
        assert all(leaf.devices() == {second} for leaf in (found.x, found.y, found.gap))


def threads():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((16, 60, 100))

    def solve(A):
        problem = l1jax.BasisPursuit(A, A[:, :, :4].sum(2))
        return l1jax.solve_batch(problem, l1jax.solvers.InteriorPoint(), schedule="wide")

    for function in (solve, jax.jit(solve)):
        with ThreadPoolExecutor(max(4, os.cpu_count())) as pool:
            assert all(each.converged.all() for each in pool.map(function, [A] * 12))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    globals()[sys.argv[1]]()
