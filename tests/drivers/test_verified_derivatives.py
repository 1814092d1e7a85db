"""Derivatives under default settings, where a point that only meets `tol` has the wrong support."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt.data

import l1jax
from benchmarks.stress import derivatives
from benchmarks.stress.problems import Setting
from l1jax.drivers.derivatives import newton
from l1jax.operators import Difference, FunctionOperator, Identity
from l1jax.penalties import L1, ElasticNet, TotalVariation
from l1jax.solvers.semismooth import iteration
from tests.crosses import usually
from tests.drivers.differences import assert_close, central_difference
from tests.reference import draw, sparse

M, N = 50, 100


def hard_lasso(seed):
    """Columns that are correlated, a blur, or over four decades; or x with nearly m nonzeros."""
    rng = np.random.default_rng(seed)
    A, kind = draw(rng, (M, N)), seed % 4
    if kind == 0:
        A = A @ np.linalg.cholesky(0.99 ** np.abs(np.subtract.outer(*[np.arange(N)] * 2))).T
    elif kind == 1:
        A = np.exp(-(np.subtract.outer(2 * np.arange(M), np.arange(N)) ** 2) / 18)
    elif kind == 2:
        A *= 10 ** rng.uniform(-2, 2, N)
    b = A @ sparse(rng, N, 45 if kind == 3 else 8) + 0.01 * draw(rng, M)
    lam = np.abs(A.T @ b).max() * 10 ** rng.uniform(-3.5, -1.5)
    return A.astype(np.float32), b.astype(np.float32), np.float32(lam), draw(rng, N)


def exact_gradient(A, b, lam, weight):
    """In A, b and lam, on a support whose optimality conditions NumPy confirms."""
    A, b, lam = A.astype(float), b.astype(float), float(lam)
    signs = np.sign(l1jax.solve(l1jax.Lasso(A, b, lam), tol=1e-12).x)
    x, pull, on = np.zeros(N), np.zeros(N), np.flatnonzero(signs)
    gram = A[:, on].T @ A[:, on]
    x[on], pull[on] = np.linalg.solve(gram, np.c_[b @ A[:, on] - lam * signs[on], weight[on]]).T
    assert np.all(np.sign(x) == signs)
    assert np.abs((b - A @ x) @ A).max() <= lam * (1 + 1e-7)
    return np.outer(b - A @ x, pull) - np.outer(A @ pull, x), A @ pull, -pull @ signs


FORMS = {
    "dense": l1jax.Lasso,
    "closure": lambda A, *rest: l1jax.Lasso(FunctionOperator(lambda x: A @ x, (M, N)), *rest),
    "bounds": lambda *given: l1jax.Lasso(*given, bounds=(-1e6, 1e6)),
}


@pytest.mark.parametrize("form", usually(FORMS, "dense"))
@pytest.mark.usefixtures("optimised")
def test_hard_lassos_in_single_precision(form):
    def loss(A, b, lam, weight):
        return weight @ l1jax.solve(FORMS[form](A, b, lam)).x

    gradient = jax.grad(loss, (0, 1, 2))
    gradient = jax.jit(gradient) if form == "closure" else gradient
    for seed in range(60):
        with jax.enable_x64(False):
            found = gradient(*hard_lasso(seed))
        assert_close(found, exact_gradient(*hard_lasso(seed)), 1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "setting",
    [
        Setting("L1L1", "weights", "float32", "wide"),
        Setting("BPDN", "plain", "float32", "elastic net"),
    ],
)
def test_hostile_problems(setting):
    outcomes = [outcome for outcome, *_ in derivatives.results(setting, 12)]
    assert set(outcomes) <= {"right", "no reference", "unconverged"}
    assert outcomes.count("right") >= 6


@pytest.mark.parametrize("name", usually(["bounds", "penalty"], "bounds"))
def test_an_entry_at_zero_or_at_a_bound_stays_there(rng, name):
    A, b = draw(rng, (20, 40)).astype(np.float32), draw(rng, 20).astype(np.float32)

    def x(lam, high):
        options = {"bounds": (-9, high), "penalty": ElasticNet(0.1) if name == "penalty" else None}
        return l1jax.solve(l1jax.Lasso(A, b, lam, **options)).x

    found, change = jax.jvp(x, (np.float32(1), np.float32(0.1)), (np.float32(1), np.float32(0.5)))
    zero, held = found == 0, found == np.float32(0.1)
    assert zero.any() and held.any()
    assert np.all(change[zero] == 0) and np.all(change[held] == 0.5)
    assert np.all(change[~zero & ~held] != 0)


@pytest.mark.exhaustive
def test_an_entry_stays_at_zero_in_a_sum_too(rng):
    A, b, penalty = draw(rng, (20, 40)), draw(rng, 20), L1() + 0.1 * L1() @ Difference(40)
    found, change = jax.jvp(
        lambda lam: l1jax.solve(l1jax.Lasso(A, b, lam, penalty=penalty)).x, (1.0,), (1.0,)
    )
    zero = np.abs(l1jax.solve(l1jax.Lasso(A, b, 1.0, penalty=penalty), tol=1e-11).x) < 1e-8
    assert zero.any() and not np.any(found[zero]) and not np.any(change[zero])
    assert np.all(change[~zero] != 0)


def test_total_variation_in_a_picture_and_a_map_of_weights(rng):
    side = 24
    picture = np.cumsum(np.cumsum(draw(rng, (side, side)), 0), 1) / 30
    arrays = picture + 0.1 * draw(rng, (side, side)), rng.uniform(0.5, 1.5, (side, side))

    def x(arrays, tol=None):
        problem = l1jax.Lasso(
            Identity((side, side)),
            arrays[0],
            0.1,
            weights=arrays[1],
            penalty=TotalVariation((side, side)),
        )
        return l1jax.solve(problem, tol=tol).x

    with jax.enable_x64(False):
        gradients = jax.grad(lambda arrays: jnp.sum((x(arrays) - picture.ravel()) ** 2))(arrays)
    # The Jacobian in b is symmetric, so one difference gives the whole of that gradient.
    miss = 2 * (x(arrays, 1e-11) - picture.ravel())
    by_b = central_difference(
        lambda b: x((b, arrays[1]), 1e-11), arrays[0], miss.reshape(side, side), 1e-4
    )
    assert np.linalg.norm(gradients[0].ravel() - by_b) < 0.02 * np.linalg.norm(by_b)
    along = np.asarray(gradients[1], float)
    change = central_difference(lambda w: x((arrays[0], w), 1e-11), arrays[1], along, 1e-3)
    np.testing.assert_allclose(np.sum(along**2), miss @ change, 0.02)


@pytest.mark.parametrize("seed", [254, 1286, 3005])
def test_total_variation_whose_tangent_oscillates_slowly(seed):
    rng, picture = np.random.default_rng(seed), pywt.data.aero()[:64:2, :64:2] / 255
    b, weights = picture + 0.1 * rng.standard_normal((32, 32)), rng.uniform(0.03, 0.09, (32, 32))

    def loss(weights, tol=None):
        penalty = TotalVariation(b.shape)
        problem = l1jax.Lasso(Identity(b.shape), b, 1.0, penalty=penalty, weights=weights)
        return jnp.sum((l1jax.solve(problem, tol=tol).x - picture.ravel()) ** 2)

    with jax.enable_x64(False):
        gradient = np.asarray(jax.grad(loss)(weights), float)
    change = central_difference(lambda w: loss(w, 1e-11), weights, gradient, 1e-5)
    np.testing.assert_allclose(np.sum(gradient**2), change, 0.02)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:STALLED")
def test_slack_bounds_do_not_change_a_trend_filters_gradient(rng):
    b, weight = np.cumsum(draw(rng, 200)) / 10, draw(rng, 200)

    def x(b, bounds, tol=None):
        return l1jax.solve(
            l1jax.Lasso(Identity(200), b, 30.0, analysis=Difference(200, 3), bounds=bounds), tol=tol
        ).x

    # x lies in the splines with its own knots, and moves as the projection of b on them.
    knots = np.abs(np.diff(x(b, None, 1e-11), 3)) > 1e-8
    flat = np.linalg.qr(np.diff(np.eye(200), 3, axis=0)[~knots].T)[0]
    with jax.enable_x64(False):
        found = jax.grad(lambda b: weight @ x(b, (-99, 99)))(b)
    assert_close(found, weight - flat @ (weight @ flat), 1e-3)


@pytest.mark.parametrize(
    ("module", "limit", "message"),
    usually(
        [
            (iteration, "MOST_STEPS", "active set could not be"),
            (newton, "MOST_PASSES", "could not be solved"),
        ],
    ),
)
def test_what_is_not_verified_is_nan_and_says_why(monkeypatch, module, limit, message):
    A, b, lam, weight = hard_lasso(0)
    monkeypatch.setattr(module, limit, 1)
    l1jax.clear_caches()
    with pytest.warns(l1jax.ConvergenceWarning, match=message):
        found = jax.grad(lambda b: weight @ l1jax.solve(l1jax.Lasso(A, b, lam)).x)(b)
    l1jax.clear_caches()
    assert np.isnan(found).all()


def test_nearly_dependent_free_columns_do_not_move_with_epsilon():
    """Only unpenalised entries are nonzero, so x is their least-squares fit for any epsilon."""
    setting = Setting("RelaxedBPDN", "weights", "float64", "larger")
    posed = derivatives.draw(setting, (0, 33, *"".join(setting).encode()))
    A, b, epsilon = (posed.arrays[name] for name in ("A", "b", "epsilon"))

    def solution(epsilon):
        return l1jax.solve(posed.problem(posed.arrays | {"epsilon": epsilon})).x

    lengths = np.linalg.norm(A, axis=0)
    x, change = (lengths * np.asarray(v) for v in jax.jvp(solution, (epsilon,), (epsilon,)))
    assert not posed.arrays["weights"][x != 0].any()
    fit = np.linalg.lstsq((A / lengths)[:, x != 0], b)[0]
    assert np.linalg.norm(x[x != 0] - fit) < 5e-7 * np.linalg.norm(fit)
    assert np.linalg.norm(change) < 1e-5 * np.linalg.norm(fit)
