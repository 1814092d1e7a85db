import jax
import numpy as np
import pytest

import l1jax
from l1jax.learned import (
    ALISTA,
    LAMP,
    LISTA,
    LISTACPSS,
    LVAMP,
    Unrolled,
    load,
    maps,
    network,
    save,
    train,
)
from l1jax.learned.thresholding import select_support
from l1jax.solvers import FISTA, ISTA, DualADM
from tests.crosses import usually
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
    ("kind", "options", "complex_"),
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
def test_layers_match_a_numpy_loop(rng, kind, options, complex_):
    A, B, _ = data(rng, complex_)
    net = shaken(rng, kind(A, LAYERS, **options))
    assert_close(net.iterates(B), np.stack([by_hand(net, A, b) for b in B], axis=1), 1e-10)


def test_support_selection_spares_exactly_the_largest():
    rows = np.array([[5.0, -4.0, 3.0, 0.5, 0.0], [0.1, 0.2, -3e9, 0.3, 0.4]])
    expected = [[5.0, -4.0, 2.0, 0.0, 0.0], [0.0, 0.0, -3e9, 0.0, 0.0]]
    assert np.array_equal(select_support(rows, 1.0, 2, continuous=True), expected)


@pytest.mark.parametrize("kind", [LISTACPSS, LAMP, LVAMP])
def test_gradients_are_true_and_finite_at_zero(rng, kind):
    A, B, X = data(rng, complex_=True)
    net = shaken(rng, kind(A, LAYERS))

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
        (lambda: LAMP(A).with_operator(A), "belong to its own A"),
        (lambda: net(B, A=A.T), "must have 48 entries"),
        (lambda: LAMP(np.stack([A, A])), "one matrix"),
        (lambda: net.with_parameters({"log_step": np.zeros(LAYERS)}), "log_threshold"),
        (lambda: Unrolled(l1jax.Lasso(A, B[0], 1.0), l1jax.solvers.Auto()), "not a first-order"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("kind", [ALISTA, LAMP, LVAMP])
def test_orthogonal_rows_stay_matrix_free_with_the_same_output(rng, kind, tmp_path):
    A = 3 * l1jax.operators.PartialDCT(N, rng.permutation(N)[:M])
    B, net = data(rng)[2] @ A.to_dense().T, kind(A, LAYERS)
    assert max(leaf.size for leaf in jax.tree.leaves(net)) < M * N / 2
    save(tmp_path / "net", net)
    assert_close(load(tmp_path / "net")(B), kind(A.to_dense(), LAYERS)(B), 1e-9)


def test_a_learned_decoder_still_fits_lamp_on_a_transform(rng):
    A = l1jax.operators.PartialDCT(N, rng.permutation(N)[:M])
    B, dense = data(rng)[1], shaken(rng, LAMP(A.to_dense(), LAYERS))
    assert np.array_equal(LAMP(A, LAYERS).with_parameters(dense.parameters)(B), dense(B))


def test_probes_estimate_the_columns_of_a_large_operator(rng, monkeypatch):
    monkeypatch.setattr(maps, "EXACT_ENTRIES", 0)
    A = l1jax.operators.PartialDCT(1024, rng.permutation(1024)[:400])
    uneven = l1jax.operators.PartialDCT(1024, range(400)) @ l1jax.operators.Wavelet(1024).H
    for operator in (A, uneven):
        exact = np.sum(operator.to_dense() ** 2, 0)
        error = 1 / maps._inverse_squares(operator) - exact
        assert np.linalg.norm(error) < (0.05 if operator is A else 0.15) * np.linalg.norm(exact)


@pytest.mark.parametrize("kind", [ALISTA, LVAMP, "Unrolled"])
def test_what_was_learned_goes_to_a_new_operator(rng, kind):
    if kind == "Unrolled":
        kind = lambda A, layers: Unrolled(l1jax.Lasso(A, np.zeros(M), 0.1), ISTA(), layers)  # noqa: E731
    (old, _, _), (A, B, _) = data(rng), data(rng)
    net = shaken(rng, kind(old, LAYERS))
    assert_close(net.with_operator(A)(B), kind(A, LAYERS).with_parameters(net.parameters)(B), 1e-12)


def test_a_large_batch_in_parts_has_the_same_output_and_far_less_memory(rng, monkeypatch):
    A, B, _ = data(rng, batch=203)
    net, found = ALISTA(A, 16), []
    for most in (2**23, 2**12):
        monkeypatch.setattr(network, "MOST_ENTRIES", most)
        loss = lambda b: (network.by_parts(net, b, lambda x: x[-1]) ** 2).sum()  # noqa: E731
        compiled = jax.jit(jax.grad(loss)).lower(B).compile()
        found.append((compiled(B), compiled.memory_analysis().temp_size_in_bytes))
    assert_close(found[1][0], found[0][0], 1e-9)
    assert 5 * found[1][1] < found[0][1]


def test_a_fully_damped_lvamp_layer_passes_on_what_it_was_given(rng):
    A, B, _ = data(rng)
    net = LVAMP(A, LAYERS)
    held = {**net.parameters, "log_damping": net.parameters["log_damping"].at[0].set(50)}
    free, late = net.iterates(B), net.with_parameters(held).iterates(B)
    assert_close(late[1:], free[:-1], 1e-9)
    assert np.linalg.norm(free[1] - free[0]) > 0.01 * np.linalg.norm(free[0])


@pytest.mark.parametrize("complex_", usually([False, True]))
def test_lvamp_comes_near_the_oracle_on_an_ill_conditioned_matrix(rng, complex_):
    left, _, right = np.linalg.svd(draw(rng, (100, 200), complex_), full_matrices=False)
    A = 1e3 * left * np.geomspace(1, 1 / 30, 100) @ right
    X = draw(rng, (1000, 200), complex_) * (rng.random((1000, 200)) < 0.08)
    B = l1jax.trials.add_white_noise(jax.random.key(0), X @ A.T, snr=35)
    options = {"key": jax.random.key(1), "steps": 200, "batch_size": 16}
    net, _ = train(LVAMP(A), (B[100:], X[100:]), **options)
    oracle = np.zeros_like(X[:100])
    for row, b, x in zip(oracle, np.asarray(B), X, strict=False):
        row[x != 0] = np.linalg.lstsq(A[:, x != 0], b)[0]
    assert l1jax.trials.nmse_db(net(B[:100]), X[:100]) < l1jax.trials.nmse_db(oracle, X[:100]) + 3.5
