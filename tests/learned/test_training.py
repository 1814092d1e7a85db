import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import l1jax
from l1jax import _files
from l1jax.learned import ALISTA, LAMP, Unrolled, train
from l1jax.learned.batches import read_batches
from l1jax.trials import nmse_db
from tests.learned import own
from tests.learned import training_process as process
from tests.reference import draw

KEY = jax.random.key(0)


def task(m=40, n=80, batch=32, density=0.06):
    """A in single precision, a NumPy `sample`, and test data that it never gives."""
    A = draw(np.random.default_rng(1), (m, n)).astype(np.float32) / m**0.5

    def pairs(rng, batch):
        x = (draw(rng, (batch, n)) * (rng.random((batch, n)) < density)).astype(np.float32)
        return x @ A.T, x

    def sample(key):
        return pairs(np.random.default_rng(np.asarray(jax.random.key_data(key))), batch)

    return A, sample, pairs(np.random.default_rng(2), 16 * batch)


@pytest.mark.parametrize("layerwise", [False, True])
def test_training_improves_the_error_on_fresh_data(layerwise):
    A, sample, (b, x) = task()
    start = ALISTA(A, layers=5)
    net, log = train(start, sample, key=KEY, steps=250, layerwise=layerwise)
    assert nmse_db(net(b), x) < nmse_db(start(b), x) - 5
    assert np.array_equal(net.A, start.A)
    assert np.array_equal(net.W, start.W)
    assert log.loss.shape == (250,)
    assert log.validation_steps[[0, -1]].tolist() == [0, 250]
    assert log.validation.min() < log.validation[0] - 5
    if layerwise:  # the first stage's loss is that of one layer
        assert log.loss[:50].mean() > log.validation[0] + 5


def test_an_unrolled_solver_learns():
    A, sample, (b, x) = task(batch=16)
    A = l1jax.operators.FunctionOperator(lambda x, A: A @ x, A.shape, args=(A,), norm=2.5)
    start = Unrolled(l1jax.BasisPursuit(A, b[0]), l1jax.solvers.Proximity(), layers=10)
    net, _ = train(start, sample, key=KEY, steps=250)
    assert nmse_db(net(b), x) < nmse_db(start(b), x) - 8


def test_own_optimizer_loss_and_validation_match_a_hand_written_loop(capsys):
    A, sample, _ = task()
    batch, start, optimizer = sample(KEY), LAMP(A, layers=2), optax.sgd(1e-3)

    def loss(estimate, x):
        return ((estimate - x) ** 2).sum()

    options = {"optimizer": optimizer, "loss": loss, "validation": batch, "progress": True}
    net, log = train(start, lambda key: batch, key=KEY, steps=3, **options)
    assert "3/3" in capsys.readouterr().err

    gradient = jax.jit(
        jax.value_and_grad(lambda p: loss(start.with_parameters(p)(batch[0]), batch[1]))
    )
    parameters, values = start.parameters, []
    for _ in range(3):
        value, slope = gradient(parameters)
        parameters = {name: parameters[name] - 1e-3 * slope[name] for name in slope}
        values.append(value)
    np.testing.assert_allclose(log.loss, values, rtol=1e-4)
    np.testing.assert_allclose(log.validation[:3], values, rtol=1e-4)
    for name, value in parameters.items():
        np.testing.assert_allclose(net.parameters[name], value, atol=1e-5)


def test_a_bad_run_returns_the_best_network_or_stops_clearly():
    A, sample, _ = task()
    start = ALISTA(A, layers=5)
    net, log = train(start, sample, key=KEY, steps=5, optimizer=optax.scale(1e-2))  # uphill
    assert log.validation[-1] > log.validation[0]
    assert not any(np.any(value) for value in net.parameters.values())
    with pytest.raises(FloatingPointError, match=r"step 2.*Lower the learning rate"):
        train(start, sample, key=KEY, steps=5, optimizer=optax.sgd(1e6))


def test_refusals():
    A, sample, (b, x) = task()
    net = ALISTA(A, layers=5)
    for arguments, message in [
        ({"sample": b}, "if it is not a function, must be a pair"),
        ({"batch_size": 4}, "batch_size is for a data set"),
        ({"mesh": jax.devices()}, "mesh must hold devices"),
        ({"optimizer": optax.adam}, "such as optax.adam"),
        (
            {"optimizer": optax.contrib.differentially_private_aggregate(1.0, 1.0, key=KEY)},
            "dpsgd needs",
        ),
        ({"sample": lambda key: (x, b)}, "Check their order"),
        ({"sample": lambda key: b}, "must be a pair"),
        ({"validation": (b, np.nan * x)}, "x in validation has NaN"),
        ({"steps": 3, "layerwise": True}, "steps must be at least 5"),
        ({"net": A}, "net must be a network"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            train(**{"net": net, "sample": sample, "key": KEY} | arguments)


def in_a_process(*arguments):
    command = [sys.executable, "-m", "tests.learned.training_process", *arguments]
    return subprocess.run(command, cwd=Path(__file__).parents[2], timeout=300).returncode


def test_two_devices_take_the_updates_of_one():
    assert in_a_process("devices") == 0


def test_a_killed_training_resumes_to_the_same_network(tmp_path):
    path, drawn = tmp_path / "training", []
    assert in_a_process("killed", path) == -signal.SIGKILL
    assert len(_files.read(path, "training checkpoint", 1)[2]["losses"]) == 6
    options = {"validation": process.DATA, "checkpoint": path}
    net, log = process.run(lambda key: drawn.append(0) or process.sample(key), **options)
    assert len(drawn) == 2 + 6
    whole, whole_log = process.run(process.sample, validation=process.DATA)
    jax.tree.map(np.testing.assert_array_equal, (net, log), (whole, whole_log))


def test_a_version_1_checkpoint_resumes_and_refuses_other_settings(tmp_path):
    """It is `run()`, stopped after 5 steps."""
    path = shutil.copy(Path(__file__).with_name("training_v1.npz"), tmp_path)
    for change, message in [
        ({"steps": 12, "key": jax.random.key(1)}, r"key was \[0, 0\]"),
        ({"sample": (process.DATA[0], 2 * process.X)}, "the data has changed"),
        ({"optimizer": optax.adam(1e-3)}, "the optimiser has changed"),
    ]:
        with pytest.raises(ValueError, match=message):
            process.run(checkpoint=path, **change)
    np.testing.assert_allclose(process.run(checkpoint=path)[1].loss, process.run()[1].loss)


# Two steps of Landweber's method on the identity leave the error (1 − s₀)(1 − s₁).
SQUARE, ONES = own.Landweber({"steps": np.array([0.2, 0.3])}, 2, np.eye(2)), (np.ones((2, 2)),) * 2


def squared(estimate, x):
    return ((estimate - x) ** 2).mean()


def error(parameters):
    return ((1 - parameters["steps"]) ** 2).prod()


def fit(optimizer, steps=6, **options):
    options |= {"optimizer": optimizer, "loss": squared, "validation": ONES}
    return train(SQUARE, ONES, key=KEY, steps=steps, **options)


def test_the_loss_on_every_layer():
    assert fit(optax.sgd(0.1), every_layer=True)[1].loss[0] == pytest.approx((0.8**2 + 0.56**2) / 2)


def test_a_data_set_is_seen_once_a_pass_apart_from_what_is_held_out():
    rows = np.arange(50.0)[:, None]
    batches = read_batches((rows, rows), None, ALISTA([[1.0]]), KEY, 10, 9)
    passes = [np.ravel([batches.draw(5 * n + i)[1] for i in range(5)]) for n in range(2)]
    for seen in passes:
        assert sorted([*seen, *batches.validation[0].x.ravel()]) == list(range(50))
    assert passes[0].tolist() != passes[1].tolist()


@pytest.mark.parametrize("kind", ["lookahead", "schedule-free"])
def test_the_parameters_returned_are_those_that_the_optimiser_means(kind):
    if kind == "lookahead":
        optimizer = optax.lookahead(optax.sgd(0.1), 4, 0.5)
        parameters = optax.LookaheadParams.init_synced(SQUARE.parameters)
    else:
        optimizer, parameters = optax.contrib.schedule_free_sgd(0.1), SQUARE.parameters
    state = optimizer.init(parameters)
    for _ in range(6):
        gradient = jax.grad(error)(getattr(parameters, "fast", parameters))
        updates, state = optimizer.update(gradient, state, parameters)
        parameters = optax.apply_updates(parameters, updates)
    if kind == "lookahead":
        expected = parameters.slow
    else:
        expected = optax.contrib.schedule_free_eval_params(state, parameters)
    np.testing.assert_allclose(fit(optimizer)[0].parameters["steps"], expected["steps"], rtol=1e-6)


@pytest.mark.parametrize(
    "optimizer",
    [
        lambda: optax.contrib.sophia(0.05),
        lambda: optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01)),
        lambda: optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True),
        lambda: optax.chain(optax.clip(1.0), optax.contrib.schedule_free_adamw(0.1)),
        lambda: optax.MultiSteps(optax.sgd(0.1), 2),
        lambda: optax.partition({"a": optax.sgd(0.1)}, {"steps": "a"}),
        optax.lbfgs,
    ],
)
def test_optimisers_that_need_more_than_a_gradient(optimizer):
    assert error(fit(optimizer())[0].parameters) < 0.8 * error(SQUARE.parameters)


def test_sam_in_opaque_mode_descends_on_complex_parameters():
    class Gain(l1jax.learned.Network):
        shape = (1, 1)

        def forward(self, b):
            return (self.parameters["gain"] * b)[None]

    def loss(estimate, x):
        return (jnp.abs(estimate - x) ** 2).mean()

    data = np.ones((2, 1), complex), np.full((2, 1), 1 + 2j)
    optimizer = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True)
    options = {"optimizer": optimizer, "loss": loss, "validation": data}
    net, _ = train(Gain({"gain": np.array(0j)}, 1), data, key=KEY, steps=6, **options)
    # The step up multiplies the error by 1.02, and the step down takes a fifth of that away.
    np.testing.assert_allclose(net.parameters["gain"], (1 + 2j) * (1 - (1 - 0.2 * 1.02) ** 6))
