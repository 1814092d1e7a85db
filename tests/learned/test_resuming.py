"""Checkpoints of unusual optimisers, and what tells two optimisers apart."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from l1jax import _files, learned
from tests.learned import own

NET, ONES = own.Landweber({"steps": np.array([0.2, 0.3])}, 2, np.eye(2)), (np.ones((2, 2)),) * 2
HALF = optax.adam(1e-2, mu_dtype=jnp.bfloat16)


def squared(estimate, x):
    return ((estimate - x) ** 2).mean()


def fit(optimizer, stop=None, steps=8, net=NET, **options):
    calls = []

    def sample(key):
        calls.append(key)
        if len(calls) == stop:
            raise KeyboardInterrupt
        return ONES

    options |= {"optimizer": optimizer, "loss": squared, "validation": ONES, "steps": steps}
    return learned.train(net, sample, key=jax.random.key(0), **options)


def test_an_optimiser_with_bfloat16_state_resumes(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        fit(HALF, stop=7, checkpoint=tmp_path / "run")
    resumed = fit(HALF, checkpoint=tmp_path / "run")
    jax.tree.map(np.testing.assert_array_equal, resumed, fit(HALF))


def test_a_checkpoint_that_does_not_name_its_bfloat16_arrays_resumes(tmp_path):
    """It is `fit(HALF, stop=7)`, which took 4 steps."""
    path = shutil.copy(Path(__file__).with_name("training_v1_bfloat16.npz"), tmp_path)
    resumed = fit(HALF, stop=7, checkpoint=path)
    # JAX 0.10 took those steps, and later versions round bfloat16 at other places.
    rtol = 1e-7 if jax.__version_info__ < (0, 11) else 1e-3
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol), resumed, fit(HALF))


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float8_e5m2, jnp.float8_e4m3fn, jnp.int4])
def test_files_keep_the_types_that_jax_adds(dtype, tmp_path):
    arrays = {"matrix": np.arange(6).reshape(2, 3).astype(dtype).T, "number": np.ones((), dtype)}
    _files.write(tmp_path / "file", "test", 1, {}, arrays)
    for name, array in _files.read(tmp_path / "file", "test", 1)[2].items():
        assert array.dtype == dtype
        assert array.tolist() == arrays[name].tolist()


def falling(*factors):
    return optax.piecewise_constant_schedule(1e-2, dict(factors))


def shaped(rate):
    """An optimiser that works for three parameters only."""
    return optax.chain(
        optax.stateless(lambda g, _: {"steps": g["steps"] * np.ones(3)}), optax.sgd(rate)
    )


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (optax.adam(1e-2), optax.adam(falling((4, 0.5)))),
        (optax.adam(falling((3, 1e-4))), optax.adam(falling((3, 1e-4), (7, 0.5)))),
        (shaped(falling((4, 0.5))), shaped(falling((5, 0.5)))),
    ],
    ids=["midway", "at a tiny last step", "fixed shapes"],
)
def test_a_schedule_that_differs_only_later_is_refused(first, second, tmp_path):
    options = {"net": own.Landweber({"steps": np.full(3, 0.2)}, 3, np.eye(2))}
    options["checkpoint"] = tmp_path / "run"
    done = fit(first, **options)
    with pytest.raises(ValueError, match="schedule has changed"):
        fit(second, **options)
    jax.tree.map(np.testing.assert_array_equal, fit(first, **options), done)
