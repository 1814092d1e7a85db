"""Training in a process of its own: `python -m tests.learned.training_process MODE [PATH]`."""

import os
import signal
import sys

import jax
import numpy as np

import l1jax
from l1jax.learned import LAMP, Unrolled, train

RNG = np.random.default_rng(0)
A = RNG.standard_normal((10, 20))
X = RNG.standard_normal((200, 20)) * (RNG.random((200, 20)) < 0.1)
DATA = X @ A.T, X


def run(sample=DATA, **options):
    return train(LAMP(A, 2), sample, **{"key": jax.random.key(0), "steps": 12} | options)


def sample(key):
    rows = np.random.default_rng(np.asarray(jax.random.key_data(key))).integers(0, len(X), 64)
    return DATA[0][rows], X[rows]


def killed(path):
    calls = []

    def fatal(key):
        calls.append(key)
        if len(calls) == 9:
            os.kill(os.getpid(), signal.SIGKILL)
        return sample(key)

    run(fatal, validation=DATA, checkpoint=path, save_every=0)


def devices():
    mesh = jax.make_mesh((2,), ("data",))
    (one, log), (two, shared_log) = run(every_layer=True), run(every_layer=True, mesh=mesh)
    np.testing.assert_allclose(shared_log.loss, log.loss, rtol=1e-9)
    for name, value in one.parameters.items():
        assert np.any(value)
        np.testing.assert_allclose(two.parameters[name], value, atol=1e-8)
    np.testing.assert_allclose(two(DATA[0]), one(DATA[0]), atol=1e-8)
    np.testing.assert_raises_regex(ValueError, "batch of 5", run, mesh=mesh, batch_size=5)
    stack = A + 0.1 * RNG.standard_normal((len(X), *A.shape))
    data = np.einsum("tmn,tn->tm", stack, X), X, stack
    start = Unrolled(l1jax.Lasso(A, DATA[0][0], 0.1), l1jax.solvers.ISTA(0.01), 2)
    logs = [train(start, data, key=jax.random.key(0), steps=3, mesh=m)[1] for m in (None, mesh)]
    np.testing.assert_allclose(logs[1].loss, logs[0].loss, rtol=1e-9)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    globals()[sys.argv[1]](*sys.argv[2:])
