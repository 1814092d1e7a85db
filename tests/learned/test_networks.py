import jax
import numpy as np
import pytest

import l1jax
from l1jax.learned import ALISTA, LAMP, LISTA, LISTACPSS, Unrolled
from l1jax.learned.thresholding import select_support
from l1jax.solvers import FISTA, ISTA, DualADM
from tests.drivers.differences import assert_close, central_difference, direction, pairing
from tests.reference import draw, sparse

M, N, LAYERS = 20, 48, 4


def data(rng, complex_=False, batch=3):
    A = draw(rng, (M, N), complex_)
    X = np.stack([sparse(rng, N, 3, complex_) for _ in range(batch)])
    return A, X @ A.T, X


def shaken(rng, net):
    noise = direction(rng, net.parameters)
    return net.with_parameters({k: (0.1 if v.ndim == 1 else 1) * v for k, v in noise.items()})


def soft(v, threshold):
    return v * np.maximum(1 - threshold / np.abs(v), 0)


def rms(v):
    return np.sqrt(np.mean(np.abs(v) ** 2, axis=-1, keepdims=True))


def by_hand(net, A, b):
    """Each layer's x, from the formulas in the docstrings."""
    W = np.linalg.solve(A @ A.conj().T, A).conj().T
    W /= np.diag(W @ A)[:, None]
    p = {name: np.asarray(value) for name, value in net.parameters.items()}

    def matrix(name, k):
        parts = p.get(name, np.zeros((1, 1, 1)))
        parts = parts[k] if parts.ndim == 4 else parts
        return parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]

    minimax = 0.72 * np.sqrt(2 * np.log(N / M)) + 0.15
    x, v, iterates = np.zeros(N), b, []
    for k in range(net.layers):
        gain = {name[4:]: np.exp(value[k]) for name, value in p.items() if value.ndim == 1}
        move = gain["step"] * (W + 0.03 * rms(W) * matrix("decoder", k)) @ v
        if isinstance(net, LAMP):
            threshold = minimax * gain["threshold"] * rms(move)
            size = np.abs(x + move)
            x = gain["gain"] * soft(x + move, threshold)
            slopes = (size > threshold) * (1 - np.iscomplexobj(b) * threshold / (2 * size))
            v = b - A @ x + gain["onsager"] * gain["gain"] * slopes.sum() / M * v
        else:
            move *= 2 * M / N
            point = x + move + 0.003 / np.sqrt(N) * (matrix("feedback", k) * x).sum(1)
            unit = rms(move) if net.adaptive else 0.7**k * 2 * M / N * rms(W @ b)
            threshold = 1.3 * minimax * gain["threshold"] * unit
            x = soft(point, threshold)
            spared = np.argsort(-np.abs(point))[: round(net.support * min((k + 1) / 1.6, 1))]
            whole = np.abs(point[spared]) > (2 if net.adaptive else 1) * threshold
            x[spared] = np.where(whole, point[spared], 2 * x[spared])
            v = b - A @ x
        iterates.append(x)
    return np.array(iterates)


@pytest.mark.parametrize(
    ("network", "options", "complex_"),
    [
        (LISTA, {}, False),
        (LISTA, {"tied": False}, True),
        (LISTACPSS, {"support": 4}, False),
        (ALISTA, {"adaptive": False}, False),
        (ALISTA, {}, True),
        (LAMP, {"tied": False}, False),
        (LAMP, {}, True),
    ],
)
def test_layers_match_a_numpy_loop(rng, network, options, complex_):
    A, B, _ = data(rng, complex_)
    net = shaken(rng, network(A, LAYERS, **options))
    assert_close(net.iterates(B), np.stack([by_hand(net, A, b) for b in B], axis=1), 1e-10)


def test_support_selection_spares_exactly_the_largest():
    rows = np.array([[5.0, -4.0, 3.0, 0.5, 0.0], [0.1, 0.2, -3e9, 0.3, 0.4]])
    expected = [[5.0, -4.0, 2.0, 0.0, 0.0], [0.0, 0.0, -3e9, 0.0, 0.0]]
    assert np.array_equal(select_support(rows, 1.0, 2, continuous=True), expected)


@pytest.mark.parametrize("network", [LISTACPSS, LAMP])
def test_gradients_are_true_and_finite_at_zero(rng, network):
    A, B, X = data(rng, complex_=True)
    net = shaken(rng, network(A, LAYERS))

    @jax.jit
    @jax.value_and_grad
    def loss(parameters, B):
        return (abs(net.with_parameters(parameters)(B) - X) ** 2).sum()

    change = direction(rng, net.parameters)
    expected = central_difference(lambda p: loss(p, B)[0], net.parameters, change)
    assert_close(pairing(loss(net.parameters, B)[1], change), expected)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(loss(net.parameters, 0 * B)))


def test_units_precision_and_shapes(rng):
    A, B, _ = data(rng)
    net = ALISTA(A, LAYERS)
    assert_close(ALISTA(1e6 * A, LAYERS)(1e-3 * B), 1e-9 * net(B), 1e-9)
    assert_close(net(B[0].tolist()), net(B)[0], 1e-12)
    single = ALISTA(A.astype(np.float32), LAYERS)
    assert single(B.astype(np.float32)).dtype == np.float32
    assert single(B).dtype == np.float64
    assert_close(single(B.astype(np.float32)), net(B), 1e-4)


def test_an_untrained_network_recovers_and_warm_starts_a_solve(rng):
    A = l1jax.operators.PartialDCT(128, np.sort(rng.choice(128, 64, replace=False)))
    x = sparse(rng, 128, 6)
    b = A @ x
    guess = ALISTA(A)(b)
    assert_close(guess, x, 1e-2)
    problem = l1jax.Lasso(A, b, 1e-3)
    cold, warm = (l1jax.solve(problem, ISTA(), init=start) for start in (0 * guess, guess))
    assert warm.converged
    assert warm.steps < cold.steps / 2


def test_unrolled_starts_as_its_solver(rng):
    A, B, _ = data(rng)
    weights = rng.uniform(0.5, 2, N)
    A = l1jax.operators.Dense(np.linalg.qr(A.T)[0].T, orthonormal_rows=True)
    net = Unrolled(l1jax.BPDN(A, np.zeros(M), 0.1, weights=weights), DualADM(), LAYERS)
    expected = l1jax.unroll(l1jax.BPDN(A, B[1], 0.1, weights=weights), DualADM(), LAYERS).x
    assert_close(net(B)[1], expected, 1e-12)
    assert repr(net) == "<Unrolled: 20×48, 4 layers, 12 parameters>"


def test_unrolled_gives_each_layer_its_own_step_and_model_scalar(rng):
    A, B, _ = data(rng)
    A = np.linalg.qr(A.T)[0].T
    operator = l1jax.operators.Dense(A, orthonormal_rows=True)
    net = shaken(rng, Unrolled(l1jax.Lasso(operator, np.zeros(M), 0.5), FISTA(), LAYERS))
    x, z, t = np.zeros(N), np.zeros(N), 1
    for tau, factor in zip(
        *np.exp([net.parameters[k] for k in ("log_tau", "log_lam")]), strict=True
    ):
        new = soft(z + tau * A.T @ (B[0] - A @ z), tau * 0.5 * factor)
        next_t = (1 + np.sqrt(1 + 4 * t**2)) / 2
        x, z, t = new, new + (t - 1) / next_t * (new - x), next_t
    assert_close(net(B[0]), x, 1e-12)


def test_refusals(rng):
    A, B, _ = data(rng)
    net = ALISTA(A, LAYERS)
    for call, message in [
        (lambda: net(B.T), "transpose b"),
        (lambda: net(np.full(M, np.nan)), "b has NaN"),
        (lambda: ALISTA(A, 0), "layers must be at least 1"),
        (lambda: ALISTA(A, support=-1), "support must be at least 0"),
        (lambda: LAMP(np.stack([A, A])), "one matrix"),
        (lambda: net.with_parameters({"log_step": np.zeros(LAYERS)}), "log_threshold"),
        (lambda: Unrolled(l1jax.Lasso(A, B[0], 1.0), l1jax.solvers.Auto()), "not a first-order"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
