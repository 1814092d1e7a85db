"""Each network: its output and its gradient against the host's CPU, and its error by NumPy."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import l1jax
from l1jax import learned
from tests.accelerator.host import assert_close, draw, measured

pytestmark = pytest.mark.accelerator

RNG = np.random.default_rng(0)
A = draw(RNG, (40, 80)) / 8
B, TRUTHS = measured(RNG, A, 4, noise=0.05, trials=(8,))
PICTURES = np.kron(draw(RNG, (8, 2, 1)), np.ones((4, 10))).reshape(8, 80)
LAYERS = 6

NETWORKS = {
    name: getattr(learned, name) for name in ("LISTA", "LISTACPSS", "ALISTA", "LAMP", "LVAMP")
}
NETWORKS["Unrolled"] = lambda A, layers: learned.Unrolled(
    l1jax.BasisPursuit(A, B[0]), l1jax.solvers.DualADM(), layers
)
NETWORKS["FilterNet"] = lambda A, layers: learned.FilterNet(A, 2 * layers, shape=(8, 10))


def examples(name):
    return (PICTURES @ A.T, PICTURES) if name == "FilterNet" else (B, TRUTHS)


def evaluate(name):
    """The estimates, and the squared error's gradient."""

    def loss(parameters, net):
        x = net.with_parameters(parameters)(b)
        return jnp.sum((x - truths) ** 2), x

    net, (b, truths) = NETWORKS[name](A, LAYERS), examples(name)
    gradient, x = jax.jit(jax.grad(loss, has_aux=True))(net.parameters, net)
    return np.asarray(x), np.asarray(ravel_pytree(gradient)[0])


@pytest.fixture(scope="module")
def on_the_host(tmp_path_factory):
    """In double precision, from a process of its own, since this one may have no CPU backend."""
    path = tmp_path_factory.mktemp("networks") / "results.npz"
    subprocess.run(
        [sys.executable, "-m", "tests.accelerator.test_networks", path],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"},
        cwd=Path(__file__).parents[2],
        check=True,
    )
    with np.load(path) as results:
        return dict(results)


def test_no_network_is_left_out():
    assert set(learned.__all__) - set(NETWORKS) == {
        "Network",
        "TrainingLog",
        "load",
        "save",
        "train",
    }


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_and_its_gradient(name, on_the_host, precision):
    x, gradient = evaluate(name)
    assert x.dtype == precision.dtype
    assert_close(x, on_the_host[name][: x.size].reshape(x.shape), 5 * precision.rounding)
    assert_close(gradient, on_the_host[name][x.size :], 100 * precision.rounding)
    b, truths = examples(name)
    least_norm = b @ np.linalg.pinv(A).T
    assert np.linalg.norm(x - truths) < 0.7 * np.linalg.norm(least_norm - truths)


if __name__ == "__main__":
    np.savez(sys.argv[1], **{name: np.append(*evaluate(name)) for name in NETWORKS})
