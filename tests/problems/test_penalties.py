"""Bounds, the named penalties and users' own: against Clarabel, scikit-learn and differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import linear_model

import l1jax
from benchmarks import data
from l1jax import Status, learned, solvers, trials
from l1jax.operators import Difference, Gradient, Identity, Sampling
from l1jax.penalties import ElasticNet, Penalty, SparseGroup
from l1jax.solvers import auto
from tests.crosses import usually
from tests.own_penalties import (
    FALLING,
    KINDS,
    LABELS,
    SCALARS,
    A,
    B,
    Huber,
    M,
    N,
    Nuclear,
    SortedL1,
    optimum,
    problem,
)
from tests.reference import draw
from tests.solvers.auto.endings import keep_only

CROSS = list(itertools.product(SCALARS, KINDS))
USUAL = ("Lasso", "bounded elastic net"), ("Lasso", "sparse group"), ("BPDN", "sorted")


@pytest.mark.parametrize(("model", "kind"), usually(CROSS, *USUAL))
def test_the_optimum_is_clarabels(model, kind):
    posed = problem(model, kind)
    solution = l1jax.solve(posed)
    assert solution.converged
    np.testing.assert_allclose(posed.objective(solution.x), optimum(model, kind), 1e-5)
    if posed.bounds is not None:
        assert np.all((solution.x >= posed.bounds[0]) & (solution.x <= posed.bounds[1]))


@pytest.mark.parametrize(("model", "kind"), usually(CROSS, USUAL[0]))
def test_derivatives_match_finite_differences(model, kind, rng):
    weight, change = draw(rng, N), draw(rng, M)

    def value(t, s):
        return (
            l1jax.solve(problem(model, kind, t, b=B + s * change), tol=1e-9, max_steps=10**5).x
            @ weight
        )

    h = 1e-5
    expected = [(value(1 + a, c) - value(1 - a, -c)) / (2 * h) for a, c in ((h, 0.0), (0.0, h))]
    np.testing.assert_allclose(jax.grad(value, (0, 1))(1.0, 0.0), expected, 2e-3, 2e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["bounds", "bounded elastic net", "sparse group"])
def test_the_interior_point_takes_ours_and_finds_their_zeros(kind, monkeypatch):
    posed = problem("BPDN", kind)
    expected = l1jax.solve(posed, tol=1e-9).x
    listed = auto._listed
    monkeypatch.setattr(auto, "_listed", lambda *given: listed(*given)[-1:])
    found = l1jax.solve(posed)
    np.testing.assert_allclose(found.x, expected, atol=1e-5)
    np.testing.assert_array_equal(found.x == 0, expected == 0)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["elastic net", "sparse group", "bounds"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.usefixtures("optimised")
def test_a_large_lasso_takes_a_working_set_and_has_exact_zeros(kind, dtype, monkeypatch):
    matrix, b = (v.astype(dtype) for v in data.correlated(300, 2000, 0.9))
    options = {"bounds": {"bounds": (-0.1, 0.3)}, "sparse group": {"penalty": SparseGroup(5, 0.5)}}
    lam, options = 0.05 * np.abs(b @ matrix).max(), options.get(kind, {"penalty": ElasticNet(2.0)})
    posed = l1jax.Lasso(matrix, b, lam, **options)
    slow = l1jax.solve(posed, solvers.FISTA(restart=True))
    keep_only(monkeypatch, "WorkingSet")
    found = l1jax.solve(posed)
    assert found.converged and np.count_nonzero(found.x) < 500
    np.testing.assert_allclose(posed.objective(found.x), posed.objective(slow.x), 2e-4)
    assert kind != "bounds" or np.max(found.x) == np.dtype(dtype).type(0.3)


def test_the_elastic_net_is_scikit_learns_along_a_path():
    lams = np.array([8.0, 1.0])
    path = l1jax.solve_path(
        l1jax.Lasso(A, B, lams, penalty=ElasticNet(3.0), nonneg=True), tol=1e-12
    )
    for lam, x in zip(lams, path.x, strict=True):
        fit = linear_model.ElasticNet(
            4 * lam / M, l1_ratio=0.25, fit_intercept=False, positive=True, tol=1e-14
        )
        np.testing.assert_allclose(x, fit.fit(A, B).coef_, atol=1e-6)
        np.testing.assert_array_equal(x == 0, fit.coef_ == 0)


@pytest.mark.exhaustive
@pytest.mark.parametrize("share", [0.0, 0.3, 1.0])
def test_the_named_penalties_meet_the_protocol_that_users_must(share):
    class Groups(SparseGroup):
        pass

    class Net(ElasticNet):
        pass

    for penalty in (Groups(LABELS, share), Net(share)):
        posed = l1jax.Lasso(A, B, 1e4, penalty=penalty)
        assert l1jax.certify(posed, np.zeros(N)).error < 1e-12


@pytest.mark.parametrize(
    "groups", [4, np.arange(N) // 4, [range(i, i + 4) for i in range(0, N, 4)]]
)
def test_sparse_group_reads_groups_as_models_do(groups, rng):
    x = draw(rng, N)
    expected = 0.25 * np.abs(x).sum() + 0.75 * np.linalg.norm(x.reshape(-1, 4), axis=1).sum()
    np.testing.assert_allclose(SparseGroup(groups, 0.25).value(x), expected)


@pytest.mark.parametrize("name", usually(["Nuclear", "SortedL1"], "SortedL1"))
def test_a_users_norm_recovers_what_it_is_made_for(name, rng):
    if name == "Nuclear":
        truth = (draw(rng, (20, 2)) @ draw(rng, (2, 25))).ravel()
        operator, penalty = Sampling(500, rng.random(500) < 0.8), Nuclear((20, 25))
        posed = l1jax.BasisPursuit(operator, operator @ truth, penalty=penalty)
    else:
        truth = np.append([1.0, -1, 1], np.zeros(N - 3))
        posed = l1jax.BPDN(A, A @ truth, 0.0, penalty=SortedL1(FALLING))
    solution = l1jax.solve(posed)
    assert solution.converged and l1jax.certify(posed, solution.x, solution.y).error <= 1e-6
    np.testing.assert_allclose(solution.x, truth, atol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["sorted", "bounded elastic net"])
@pytest.mark.parametrize(
    "name", ["ISTA", "FISTA", "SpaRSA", "FPC", "DualADM", "PrimalADM", "Proximity"]
)
def test_first_order_solvers_take_them(name, kind):
    posed = problem("Lasso", kind)
    solution = l1jax.solve(posed, getattr(solvers, name)(), tol=1e-5, max_steps=10**5)
    np.testing.assert_allclose(posed.objective(solution.x), optimum("Lasso", kind), 1e-5)


@pytest.mark.parametrize("name", ["SPGL1", "NESTA", "OMP", "Homotopy", "InteriorPoint"])
def test_other_solvers_say_what_is_missing(name):
    for kind, option in (("sorted", "penalty=SortedL1"), ("bounds", "bounds")):
        with pytest.raises(ValueError, match=f"{name} needs the penalty's .* {option}.*DualADM"):
            l1jax.solve(problem("BasisPursuit", kind), getattr(solvers, name)())


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["bounds", "sparse group", "huber"])
def test_batches_vmap_and_cross_validation(kind, rng):
    bs = B + 0.1 * draw(rng, (3, M))
    batch, best = problem("Lasso", kind, b=bs), [optimum("Lasso", kind, b) for b in bs]
    mapped = jax.jit(jax.vmap(lambda b: l1jax.solve(problem("Lasso", kind, b=b))))
    for found in (l1jax.solve_batch(batch), mapped(bs)):
        assert found.converged.all()
        np.testing.assert_allclose(batch.objective(found.x), best, 1e-5)
    path = l1jax.cross_validate(problem("Lasso", kind, lam=np.array([1.0, 3.0])), folds=2).path
    np.testing.assert_allclose(
        problem("Lasso", kind).objective(path.x[0]), optimum("Lasso", kind), 1e-5
    )


@pytest.mark.exhaustive
def test_each_trial_may_have_its_own_penalty_and_bounds():
    ridges, highs = np.array([0.0, 0.5]), np.outer([np.inf, 1.0], np.ones(N))
    found = l1jax.solve_batch(
        l1jax.Lasso(A, [B, B], 1.0, penalty=ElasticNet(ridges), bounds=(None, highs))
    )
    np.testing.assert_allclose(found.x[0], l1jax.solve(l1jax.Lasso(A, B, 1.0)).x, atol=1e-4)
    assert found.converged.all() and found.x[1].max() == 1


@pytest.mark.exhaustive
def test_a_grid_starts_where_x_vanishes_or_asks_for_a_gauge():
    for kind in ("sorted", "sparse group", "elastic net"):
        path = l1jax.solve_path(problem("Lasso", kind), points=2, ratio=0.99)
        assert np.abs(path.x[0]).max() < 1e-12 < np.abs(path.x[1]).max()
    with pytest.raises(ValueError, match="gauge, which Huber lacks"):
        l1jax.solve_path(problem("Lasso", "huber"), points=2)


@pytest.mark.exhaustive
def test_a_sweep_takes_them_but_verdicts_do_not():
    def bounded(A, b):
        return l1jax.BasisPursuit(A, b, penalty=ElasticNet(1e-3), bounds=(-10, 10))

    options = {"key": jax.random.key(0), "problem": bounded, "progress": False}
    grid = {"n": 48, "m": 20, "k": [2, 18]}
    assert list(trials.sweep(grid, 4, solver=solvers.Auto(), **options).successes) == [4, 0]
    with pytest.raises(ValueError, match="without analysis, bounds or penalty"):
        trials.sweep(grid, 4, solver=trials.recovers, **options)


@pytest.mark.parametrize(
    "kind", usually(["bounded elastic net", "sparse group", "sorted"], "sorted")
)
def test_a_network_is_unrolled_and_saved(kind, tmp_path):
    net = learned.Unrolled(problem("Lasso", kind), solvers.FISTA(), 3)
    learned.save(tmp_path / "net.npz", net)
    expected = l1jax.unroll(problem("Lasso", kind), solvers.FISTA(), 3).x
    np.testing.assert_allclose(learned.load(tmp_path / "net.npz")(B), expected, atol=1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize("analysis", [None, "dense", "banded"])
@pytest.mark.parametrize("b", [0.0, 9.0])
def test_bounds_that_cannot_reach_b_are_infeasible(b, analysis):
    matrix = Identity(N) if analysis == "banded" else np.abs(A) / np.abs(A).sum(1, keepdims=True)
    posed = l1jax.BPDN(
        matrix, np.full(matrix.shape[0], b), 0.5, bounds=(1, 2), analysis=analysis and Difference(N)
    )
    with pytest.warns(l1jax.ConvergenceWarning, match="within bounds"):
        assert l1jax.solve(posed).status == Status.INFEASIBLE


@pytest.mark.exhaustive
def test_a_large_image_stays_in_its_range(rng):
    image, D = np.kron(rng.random((4, 4)) < 0.5, np.ones((12, 12))), Gradient((48, 48))
    b = image + 0.3 * draw(rng, image.shape)
    posed = l1jax.Lasso(Identity((48, 48)), b, 0.1, analysis=D, bounds=(0, np.ones((48, 48))))
    free = l1jax.solve(l1jax.Lasso(Identity((48, 48)), b, 0.1, analysis=D))
    # For anisotropic total variation, bounds just clip the answer.
    np.testing.assert_allclose(l1jax.solve(posed).x, np.clip(free.x, 0, 1), atol=2e-3)


def test_a_point_outside_the_bounds_is_not_certified():
    posed = l1jax.Lasso(A, B, 1e4, bounds=(1, 2))
    assert l1jax.certify(posed, np.zeros(N)).infeasibility > 0.5
    assert l1jax.certify(posed, np.ones(N)).error < 1e-12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "bounds cross"),
        ({"bounds": (np.nan, 1)}, "NaN"),
        ({"bounds": (None, -1), "nonneg": True}, "nonneg makes low 0"),
        ({"bounds": 1}, "pair"),
        ({"bounds": [(0, 1)] * N}, "zip"),
        ({"bounds": (np.zeros(5), None)}, "48 entries"),
        ({"bounds": (1, 2), "weights": np.inf}, "infinite weight"),
        ({"weights": 2, "penalty": Huber(1.0)}, "goes with one ℓ1 norm or elastic net"),
        ({"penalty": SparseGroup(5, 0.5)}, "do not fit"),
        ({"penalty": "l1"}, "instance"),
        ({"penalty": Penalty()}, "no method value or prox"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        l1jax.Lasso(A, B, 1.0, **options)


@pytest.mark.exhaustive
def test_traced_faults_are_invalid():
    def status(high, ridge):
        posed = l1jax.Lasso(A, B, 1.0, bounds=(0, high), penalty=ElasticNet(ridge))
        return l1jax.solve(posed, solvers.FISTA(restart=True)).status

    found = jax.vmap(status)(jnp.array([1.0, -1, 1]), jnp.array([1.0, 1, -1]))
    assert list(found) == [Status.CONVERGED, Status.INVALID, Status.INVALID]


class Forgetful(Huber):
    def prox(self, v, step):
        return super().prox(v, 1.0)


class Cheap(Huber):
    def conjugate(self, g):
        return super().conjugate(g) / 2


class Unbounded(Huber):
    def conjugate(self, g):
        return self.width * jnp.sum(g**2) / 2


class Lenient(SortedL1):
    def gauge(self, g):
        return jnp.max(jnp.abs(g)) / self.weights[0]


class NoNorm(Huber):
    def gauge(self, g):
        return jnp.max(jnp.abs(g))


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        (Forgetful(0.3), "prox or value is wrong"),
        (Cheap(0.3), "conjugate does not agree"),
        (Lenient(FALLING), "gauge does not agree"),
        (Unbounded(0.3), "conjugate does not agree"),
        (NoNorm(0.3), "not a norm"),
    ],
)
def test_a_slip_is_named(penalty, message):
    with pytest.raises(ValueError, match=f"{type(penalty).__name__} .*{message}"):
        l1jax.solve(l1jax.Lasso(A, B, 1.0, penalty=penalty))


def _denoise(matrix, v, threshold):
    return v / (1 + threshold) - threshold * jnp.tanh(matrix @ v) / 10


@pytest.mark.parametrize(
    ("model", "name"),
    usually(
        [("Lasso", "ISTA"), ("BPDN", "DualADM"), ("BasisPursuit", "Proximity")], ("Lasso", "ISTA")
    ),
)
def test_a_denoisers_fixed_point_has_the_derivative_of_many_steps(model, name, rng):
    matrix, weight = draw(rng, (N, N)) / N**0.5, draw(rng, N)

    def value(matrix, b, run):
        solver = solvers.PlugAndPlay(
            getattr(solvers, name)(), jax.tree_util.Partial(_denoise, matrix)
        )
        return run(getattr(l1jax, model)(A, b, **SCALARS[model]), solver).x @ weight

    found = jax.grad(value, (0, 1))(
        matrix, B, lambda *pair: l1jax.solve(*pair, tol=1e-12, max_steps=10**5)
    )
    expected = jax.grad(value, (0, 1))(matrix, B, lambda *pair: l1jax.unroll(*pair, 5000))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-5 * np.abs(other).max())
