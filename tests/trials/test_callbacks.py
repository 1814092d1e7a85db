"""Users' functions that JAX traces: those that draw with NumPy, and those that need numbers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import l1jax
from l1jax import learned, trials
from l1jax.operators import FunctionOperator
from tests.reference import highs
from tests.trials.sweep_process import GRID, run, tallies

KEY, RNG = jax.random.key(7), np.random.default_rng(0)
sweep = functools.partial(trials.sweep, key=KEY, progress=False)


def numpy_signal(key, n, k):
    x = np.zeros(n)
    x[RNG.choice(n, k, replace=False)] = 1
    return x


def back_projection(problem):
    return problem.adjoint(problem.b)


DRAWING = {
    "global": {"ensemble": lambda key, m, n: np.random.randn(m, n)},
    "generator": {"ensemble": lambda key, m, n: jnp.asarray(RNG.random((m, n))) - 0.5},
    "sparse": {"ensemble": lambda key, m, n: scipy.sparse.random(m, n, 0.5)},
    "seed": {
        "ensemble": lambda key, m, n: trials.gaussian(jax.random.key(RNG.integers(9**9)), m, n)
    },
    "support": {"signal": numpy_signal},
    "scalar": {"signal": lambda key, n, k: RNG.random() * trials.sparse_signal(key, n, k)},
    "jitted": {"noise": jax.jit(lambda key, b: b + RNG.random(b.shape))},
    "problem": {"problem": lambda A, b: l1jax.BasisPursuit(A, b, weights=RNG.random(24))},
    "solver": {"solver": lambda problem: back_projection(problem) + RNG.random(24)},
    "statistic": {"solver": back_projection, "statistics": {"s": lambda x, _: x @ RNG.random(24)}},
}


@pytest.mark.parametrize("name", DRAWING)
def test_a_function_that_draws_with_numpy_is_refused(name):
    with pytest.raises(ValueError, match=r"np\.random.*Draw them"):
        run(3, **DRAWING[name])


def test_one_that_seeds_numpy_from_the_key_is_told_what_to_use():
    def seeded(key, m, n):
        return np.random.default_rng(np.asarray(jax.random.key_data(key))).random((m, n))

    with pytest.raises(TypeError, match=r"The ensemble needs.*jax\.random"):
        run(3, ensemble=seeded)


def test_a_fixed_draw_is_a_fixed_matrix():
    def fixed(key, m, n):
        return np.random.default_rng(1).standard_normal((m, n))

    assert tallies(run(10, ensemble=fixed))[0] == tallies(run(10, ensemble=fixed(0, 12, 24)))[0]


def test_training_and_operators_refuse_such_functions_too():
    class Dropping(learned.Network):
        shape = (2, 2)

        def forward(self, b):
            return (self.parameters["gain"] * b * RNG.random(2))[None]

    def sample(key):
        return (x := RNG.random((4, 2))), x

    net = learned.ALISTA(np.eye(2), 1)
    train = functools.partial(learned.train, key=KEY, steps=1)
    for name, call in {
        "sample": lambda: train(net, jax.jit(sample)),
        "loss": lambda: train(net, sample, loss=lambda a, x: ((a - x) ** 2 @ RNG.random(2)).sum()),
        "The network's forward": lambda: train(Dropping({"gain": 1.0}, 1), sample),
        "function": lambda: FunctionOperator(lambda x: RNG.random((2, 2)) @ x, (2, 2)),
    }.items():
        with pytest.raises(ValueError, match=f"^{name} gives other numbers"):
            call()


def test_a_signal_gets_concrete_values_where_it_needs_them():
    def signal(key, n, k, size):
        return jnp.zeros(n).at[jax.random.choice(key, n, (k,), replace=False)].set(size)

    expected = []
    for k in (3, 6):
        keys = [jax.random.split(jax.random.fold_in(KEY, i), 3) for i in range(12)]
        data = [(trials.gaussian(a, 12, 24).matrix, signal(x, 24, k, 2.0)) for a, x, _ in keys]
        expected.append(sum(abs(highs(A, A @ x) - x).max() < 1e-7 for A, x in jax.device_get(data)))
    found = sweep({**GRID, "k": [3, 6], "size": 2}, 12, signal=signal)
    assert found.successes.tolist() == expected
    assert expected[0] > expected[1]


def test_without_a_cpu_backend_only_what_runs_on_the_host_is_refused(monkeypatch):
    local_devices = jax.local_devices

    def without_cpu(*arguments, backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu.")
        return local_devices(*arguments)

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    errors = trials.state_evolution(l1jax.solvers.VAMP(), delta=0.5, density=0.1, snr=40, steps=12)
    # Least squares on the true support leaves k/(m − k) of the noise.
    assert errors[-1] == pytest.approx(-40 + 10 * np.log10(0.1 / 0.4), abs=1)
    for call in (
        lambda: l1jax.BasisPursuit(scipy.sparse.linalg.aslinearoperator(np.eye(2)), [1, 2]),
        lambda: run(3, solver=lambda problem: np.resize(problem.b, 24)),
        lambda: run(3, solver=back_projection, statistics={"s": lambda x, _: np.median(x)}),
    ):
        with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
            call()
