"""Networks with an operator for each example, with other sizes, and with a real x."""

import jax
import numpy as np
import pytest

import l1jax
from l1jax import trials
from l1jax.learned import ALISTA, LAMP, LISTA, LVAMP, FilterNet, Unrolled, network, train
from l1jax.operators import Diagonal, Gradient, PartialFFT, Sampling, Wavelet, vstack
from l1jax.solvers import ISTA, Proximity
from tests.crosses import usually
from tests.drivers.differences import assert_close
from tests.learned.test_networks import LAYERS, M, N, data, shaken
from tests.reference import draw

SHAPE = 6, 8


def unrolled(A, layers, real=False):
    return Unrolled(l1jax.Lasso(A, np.zeros(A.shape[0]), 0.1, real=real), ISTA(), layers)


def variation(A, layers, shape=SHAPE, **options):
    D = Gradient(shape)
    extras = {"analysis": D, "groups": D.groups, "weights": 2.0, "bounds": (-3, 3)}
    problem = l1jax.Lasso(A, np.zeros(A.shape[0]), 0.1, **extras)
    return Unrolled(problem, Proximity(), layers, **options)


def fourier(rng, m=M, shape=SHAPE):
    return PartialFFT(shape, rng.permutation(np.prod(shape))[:m])


KINDS = [ALISTA, LAMP, LVAMP, FilterNet, unrolled]


@pytest.mark.parametrize("kind", usually(KINDS, ALISTA, unrolled))
def test_each_row_has_its_own_operator_and_images_come_back_as_images(rng, kind):
    net, operators = shaken(rng, kind(fourier(rng), LAYERS, real=True)), []
    X, filled = draw(rng, (3, *SHAPE)), np.zeros((3, N), complex)
    for x, row in zip(X, filled, strict=True):
        operators.append(A := fourier(rng, M + 4))
        row[A.rows] = np.fft.fft2(x, norm="ortho").ravel()[A.rows]
    expected = [
        kind(A, LAYERS, real=True).with_parameters(net.parameters)(A @ x)
        for A, x in zip(operators, X, strict=True)
    ]
    found = net(filled.reshape(X.shape), A=operators)
    assert (found.shape, found.dtype) == (X.shape, np.float64)
    assert_close(found.reshape(3, N), np.array(expected), 1e-9)


@pytest.mark.exhaustive
def test_matrices_for_each_row_in_parts_and_in_a_sweep(rng, monkeypatch):
    monkeypatch.setattr(network, "MOST_ENTRIES", 2 * LAYERS * N)
    key, (old, _, _) = jax.random.key(1), data(rng)
    keys = [jax.random.split(jax.random.fold_in(key, i), 3) for i in range(5)]
    A = np.stack([trials.gaussian(k[0], M, N).matrix for k in keys])
    X = np.stack([trials.sparse_signal(k[1], N, 3) for k in keys])
    B, net = np.einsum("tmn,tn->tm", A, X), ALISTA(old, LAYERS)
    expected = np.stack([ALISTA(one, LAYERS)(b) for one, b in zip(A, B, strict=True)])
    assert_close(net(B, A=A), expected, 1e-9)
    result = trials.sweep({"m": M, "n": N, "k": 3}, 5, key=key, solver=net, progress=False)
    assert_close(result.mean_error[0], trials.relative_error(expected, X).mean(), 1e-9)


@pytest.mark.parametrize("kind", usually([*KINDS, variation], FilterNet, variation))
def test_what_was_learned_goes_to_another_image_size(rng, kind):
    net, A = shaken(rng, kind(fourier(rng), LAYERS)), fourier(rng, 30, (10, 7))
    fresh = variation(A, LAYERS, (10, 7)) if kind is variation else kind(A, LAYERS)
    b = A @ draw(rng, 70)
    assert_close(net.with_operator(A)(b), fresh.with_parameters(net.parameters)(b), 1e-12)


def test_a_dense_network_still_reads_images_and_a_real_x_is_recovered_better(rng):
    A, x = fourier(rng, 14), np.zeros(SHAPE)
    x.flat[[3, 11, 20, 31, 40]] = 1, -1, 2, 1, -2
    filled = np.zeros(SHAPE, complex)
    filled.flat[A.rows] = A @ x
    for kind in (LISTA, LVAMP):
        errors = [np.linalg.norm(kind(A, real=real)(filled) - x) for real in (True, False)]
        assert errors[0] < 0.7 * errors[1]


@pytest.mark.parametrize("source", usually(["function", "data set"], "function"))
def test_training_uses_each_examples_coil_maps(rng, source):
    def coils(maps):
        return vstack(
            [PartialFFT(SHAPE, np.arange(0, N, 2)) @ Diagonal(one, unitary=False) for one in maps]
        )

    def sample(key, count=4):
        maps_key, signal_key = jax.random.split(key)
        A = jax.vmap(coils)(jax.random.normal(maps_key, (count, 2, N), complex))
        x = trials.bernoulli_signal(signal_key, (count, N), 0.1)
        return A @ x, x.reshape(count, *SHAPE), A

    def loss(estimate, x):
        assert estimate.shape[1:] == x.shape[1:] == SHAPE
        return (abs(estimate - x) ** 2).mean()

    start, held = unrolled(coils(draw(rng, (2, N), True)), 2), sample(jax.random.key(1))
    options = {"key": jax.random.key(0), "steps": 30, "loss": loss, "validation": held}
    if source == "function":
        net, log = train(start, jax.jit(sample), **options)
    else:
        net, log = train(start, sample(jax.random.key(2), 20), batch_size=4, **options)
    b, x, A = held
    each = [net.with_operator(jax.tree.map(lambda a, i=i: a[i], A))(b[i]) for i in range(4)]
    assert log.validation.min() == pytest.approx(loss(np.reshape(each, x.shape), x))
    assert log.validation.min() < 0.8 * log.validation[0]


def test_sampling_shares_a_mask_between_colours(rng):
    mask, picture = rng.random(SHAPE) < 0.5, draw(rng, (*SHAPE, 3))
    assert_close(Sampling(picture.shape, mask, axes=(0, 1)) @ picture, picture[mask].ravel())


def test_refusals(rng):
    A, large = fourier(rng), fourier(rng, M, (8, 8))
    net, B = ALISTA(A, LAYERS), np.zeros((3, M))
    weighted = l1jax.Lasso(A, B[0], 1.0, weights=rng.random(N))
    tied = l1jax.Lasso(A, B[0], 1.0, analysis=Wavelet(SHAPE, "haar") @ Diagonal(rng.random(N)))
    for call, message in [
        (lambda: net(B, A=[A, A]), "stack of 2 operators"),
        (lambda: net(B[0], A=[A, A]), "stack of 2 operators"),
        (lambda: net(B, A=[A, A, fourier(rng, 9)]), "built alike"),
        (lambda: net(np.ones(SHAPE)), "not zero outside"),
        (lambda: LISTA(A)(B, A=[A] * 3), "belong to its own A"),
        (lambda: Unrolled(weighted, ISTA()).with_operator(large), "weights is tied"),
        (lambda: Unrolled(tied, Proximity()).with_operator(large), "analysis is tied"),
        (lambda: variation(A, 2, learn="weights").with_operator(large), "learned weights"),
        (lambda: FilterNet(np.ones((M, N))), "shape="),
        (lambda: FilterNet(A, width=4), "odd"),
        (lambda: FilterNet(A).with_operator(Sampling((*SHAPE, 3), [0])), "channels"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
