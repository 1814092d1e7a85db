import jax
import numpy as np
import optax
import pytest

import l1jax
from l1jax.learned import ALISTA, LAMP, Unrolled, train
from l1jax.trials import nmse_db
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
        ({"sample": (b, x)}, "sample must be a function"),
        ({"sample": lambda key: (x, b)}, "Check their order"),
        ({"sample": lambda key: b}, "must be a pair"),
        ({"validation": (b, np.nan * x)}, "x in validation has NaN"),
        ({"steps": 3, "layerwise": True}, "steps must be at least 5"),
        ({"net": A}, "net must be a network"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            train(**{"net": net, "sample": sample, "key": KEY} | arguments)
