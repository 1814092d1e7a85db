"""`Unrolled` with `learn`."""

import jax
import numpy as np
import pytest

import l1jax
from l1jax.learned import Unrolled, train
from l1jax.operators import Convolution, Difference, Gradient, PartialDCT, Wavelet
from l1jax.penalties import L1, ElasticNet, SparseGroup, TotalVariation
from l1jax.solvers import FISTA, ISTA, Proximity
from tests.crosses import usually
from tests.drivers.differences import assert_close, central_difference, direction, pairing
from tests.learned.test_networks import LAYERS, M, N, data, soft

OPTIONS = {
    "gradient": lambda: {"analysis": (D := Gradient((6, 8))), "groups": D.groups},
    "wavelet": lambda: {"analysis": Wavelet((6, 8), "haar", 1)},
    "difference": lambda: {"analysis": Difference(N, 2)},
    "convolution": lambda: {"analysis": Convolution([[1.0, -1], [1, -1]], (6, 8))},
    "ridge": lambda: {"penalty": ElasticNet(0.5)},
    "share": lambda: {"penalty": SparseGroup(4, 0.5)},
}


@pytest.mark.parametrize("name", usually(OPTIONS, "gradient", "ridge"))
def test_it_starts_as_the_solver_and_every_array_moves_it(rng, name):
    (A, B, X), options = data(rng), OPTIONS[name]()
    learn = ("weights", "analysis") if "analysis" in options else "penalty"
    problem = l1jax.Lasso(A, B[0], 0.5, **options)
    net = Unrolled(problem, Proximity(), LAYERS, learn=learn)
    assert_close(net(B[0]), l1jax.unroll(problem, Proximity(), LAYERS).x, 1e-9)
    own = {k: v for k, v in net.parameters.items() if k.startswith("problem.")}
    gradient = jax.jit(
        jax.grad(lambda p: ((net.with_parameters(net.parameters | p)(B) - X) ** 2).sum())
    )(own)
    assert own
    assert all(np.isfinite(v).all() and v.any() for v in gradient.values())


def test_learned_weights_and_matrix_are_those_of_a_numpy_loop(rng):
    A, B, X = data(rng)
    weights = np.r_[0, np.inf, np.ones(N - 2)]
    problem = l1jax.Lasso(A, B[0], 0.5, weights=weights)
    net = Unrolled(problem, ISTA(0.005), LAYERS, learn=("A", "weights"))
    change = {k: v * k.startswith("problem") for k, v in direction(rng, net.parameters).items()}
    net = net.with_parameters(change)
    A = A + 0.3 * np.sqrt(np.mean(A**2)) * change["problem.A.matrix"]
    weights, x = weights * np.exp(change["problem.log_weights"]), np.zeros(N)
    for _ in range(LAYERS):
        x = soft(x + 0.005 * A.T @ (B[0] - A @ x), 0.005 * 0.5 * weights)
    assert_close(net(B[0]), x, 1e-12)
    assert_close(net.trained_problem.A.to_dense(), A, 1e-12)
    loss = jax.jit(jax.value_and_grad(lambda p: ((net.with_parameters(p)(B) - X) ** 2).sum()))
    expected = central_difference(lambda p: loss(p)[0], change, change)
    assert_close(pairing(loss(change)[1], change), expected)
    with pytest.raises(ValueError, match="belong to its own A"):
        net.with_operator(A)


def test_changed_arrays_claim_nothing_false(rng):
    A, B, _ = data(rng)
    problem = l1jax.Lasso(A, B[0], 0.5, analysis=Wavelet((6, 8), "haar", 1))
    net = Unrolled(problem, Proximity(), 2, learn="analysis")
    D = net.with_parameters(direction(rng, net.parameters)).trained_problem.analysis
    assert not D.orthonormal_rows
    matrix = np.asarray(D.to_dense())
    assert_close(D.H.to_dense(), matrix.T, 1e-12)
    assert D.norm() == pytest.approx(np.linalg.norm(matrix, 2), rel=0.01)
    for penalty, field, most in (
        (ElasticNet(0.5), "ridge", np.inf),
        (SparseGroup(4, 0.5), "share", 1),
    ):
        net = Unrolled(l1jax.Lasso(A, B[0], 0.5, penalty=penalty), ISTA(), 2, learn="penalty")
        for far in (-9, 9):
            moved = net.with_parameters(jax.tree.map(lambda v, far=far: v + far, net.parameters))
            assert 0 < getattr(moved.trained_problem.own_penalty, field) < most


@pytest.mark.parametrize(("height", "width"), usually([(6, 8), (10, 6)], (10, 6)))
def test_each_term_of_a_sum_has_its_own_coefficient_at_any_size(height, width):
    def problem(shape, first=0.3, second=0.1, ridge=0.5):
        A, W = PartialDCT(shape, range(M)), Wavelet(shape, "haar", 1)
        penalty = first * ElasticNet(ridge) @ W + second * TotalVariation(shape) + 0.01 * L1()
        return l1jax.Lasso(A, np.linspace(-1, 1, M), 1.0, penalty=penalty)

    net = Unrolled(problem((6, 8)), Proximity(), LAYERS, learn="penalty")
    own = {k: v for k, v in net.parameters.items() if k.startswith("problem.")}
    logarithms = {k: np.log([2, 3, 1]) if v.ndim else np.log(4) for k, v in own.items()}
    net, expected = (
        net.with_parameters(net.parameters | logarithms),
        problem((height, width), 0.6, 0.3, 2.0),
    )
    assert_close(net(expected.b, A=expected.A), l1jax.unroll(expected, Proximity(), LAYERS).x, 1e-9)


def test_training_finds_the_entries_that_are_always_zero(rng):
    A, X = data(rng)[0], rng.standard_normal((200, N)) * (np.arange(N) < 10)
    net = Unrolled(l1jax.Lasso(A, np.zeros(M), 1.0), FISTA(), LAYERS, learn="weights")
    net, _ = train(net, (X @ A.T, X), key=jax.random.key(0), steps=100, batch_size=16)
    weights = net.trained_problem.weights
    assert weights[:10].max() < weights[10:].min()


@pytest.mark.parametrize(
    ("options", "learn", "message"),
    [
        ({}, "lam", "learn must be one of"),
        ({}, "analysis", "the problem has none"),
        ({}, "penalty", "no array that can be learned"),
        ({}, "A", "no array that can be learned"),
        ({"penalty": SparseGroup(4, 0.1)}, "weights", 'Learn "penalty"'),
    ],
)
def test_refusals(options, learn, message):
    problem = l1jax.Lasso(PartialDCT(N, range(M)), np.zeros(M), 1.0, **options)
    with pytest.raises(ValueError, match=message):
        Unrolled(problem, ISTA(), learn=learn)
