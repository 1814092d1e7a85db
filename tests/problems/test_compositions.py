"""Sums of penalties and other fidelities, against Clarabel and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import l1jax
from benchmarks.stress import compositions
from benchmarks.stress.compositions import Nuclear, Quantile, Ridge, Setting
from l1jax.fidelities import Fidelity, Huber, Norm, Poisson
from l1jax.operators import Convolution, Difference, Gradient, Identity, Wavelet
from l1jax.penalties import L1, ElasticNet, L1Ball, SparseGroup, TotalVariation
from l1jax.solvers import FISTA, DualADM, Homotopy
from tests.crosses import usually
from tests.drivers.differences import assert_close, central_difference, direction, pairing
from tests.reference import conic_minimum, draw

SETTINGS = [
    Setting("BPDN", "nonneg", "float64", "ElasticNet@matrix+SparseGroup+TotalVariation"),
    Setting("Quantile", "joint", "float64", "Nuclear+L1Ball@Gradient"),
    Setting("Poisson", "nonneg", "float32", "weights+groups@matrix"),
    Setting("Norm", "complex", "float64", "L1+groups"),
    Setting("Huber", "bounds", "float64", "L1+ElasticNet"),
    Setting("L1L1", "bounds", "float64", "L1Ball"),
    Setting("Lasso", "joint", "float64", "ElasticNet"),
    Setting("BasisPursuit", "bounds", "float64", "groups"),
    Setting("RelaxedBPDN", "plain", "float64", "SparseGroup"),
]
_rng = np.random.default_rng(0)
A, D = draw(_rng, (18, 24)) / 4, draw(_rng, (30, 24)) / 5
B = A @ np.repeat([1.0, 0, 2, 0.5], 6) + 0.05 * draw(_rng, 18)
COUNTS = _rng.poisson(np.abs(A) @ np.repeat([8.0, 0, 20, 5], 6)) * 1.0


@pytest.mark.parametrize(
    "setting", usually([(s,) for s in SETTINGS], *[(s,) for s in SETTINGS[:2]])
)
def test_a_composition_is_solved_as_clarabel_solves_it(setting):
    assert list(compositions.results(setting, 2)) == 2 * [(True, "CONVERGED", "right")]


def test_the_judge_refutes_a_point_that_is_off():
    problem = compositions.draw(SETTINGS[0], 0)
    x = np.asarray(l1jax.solve(l1jax.BPDN(**problem.arrays, **problem.options)).x)
    assert compositions.verdict(problem, x, 1e-6) == "right"
    assert compositions.verdict(problem, 1.001 * x, 1e-6) == "wrong"


def test_terms_become_the_options_that_they_stand_for():
    G, weights = Gradient((4, 6)), np.linspace(1, 2, 24)
    variation = {"analysis": G, "groups": G.groups}
    for new, old in [
        ({"penalty": L1()}, {}),
        ({"penalty": L1(weights[:8], 3)}, {"weights": weights[:8], "groups": 3}),
        ({"penalty": np.float32(2) * L1() + L1() * 1}, {"weights": 3}),
        (
            {"penalty": (L1() @ D) @ np.eye(24)},
            {"analysis": l1jax.operators.Dense(D) @ l1jax.operators.Dense(np.eye(24))},
        ),
        ({"penalty": TotalVariation((4, 6), isotropic=False)}, {"analysis": G}),
        ({"penalty": TotalVariation((4, 6)) / 2}, {**variation, "weights": 0.5}),
        (
            {"penalty": TotalVariation((4, 6)), "weights": weights.reshape(4, 6)},
            {**variation, "weights": weights},
        ),
        (
            {"penalty": sum([0.25 * L1(), 0.75 * L1(groups=3)])},
            {"penalty": 1 * SparseGroup(3, 0.25)},
        ),
    ]:
        (ours, structure), (theirs, expected) = (
            jax.tree.flatten(l1jax.Lasso(A, B, 1, **o)) for o in (new, old)
        )
        assert structure == expected
        jax.tree.map(np.testing.assert_allclose, ours, theirs)


def test_a_sum_has_the_value_of_its_terms(rng):
    x, penalty = draw(rng, 24), 2 * L1() @ D + 0.5 * (Ridge() + TotalVariation((4, 6), axes=1))
    expected = 2 * np.abs(D @ x).sum() + x @ x / 4 + np.abs(np.diff(x.reshape(4, 6))).sum() / 2
    np.testing.assert_allclose(penalty.value(x), expected)
    objective = l1jax.Lasso(A, B, 3.0, penalty=penalty, fidelity=Norm()).objective(x)
    np.testing.assert_allclose(objective, 3 * expected + np.linalg.norm(A @ x - B))


@pytest.mark.exhaustive
def test_weights_multiply_both_parts_of_an_elastic_net():
    weights, x = np.append([0, 0], np.linspace(0.5, 2, 22)), cp.Variable(24)
    value = weights @ (cp.abs(x) + cp.square(x) / 4)
    for model, scalars in ((l1jax.Lasso, {"lam": 0.1}), (l1jax.BasisPursuit, {})):
        problem = model(A, B, **scalars, weights=weights, penalty=ElasticNet(0.5))
        expected = conic_minimum(value, A @ x - B, [], **scalars)
        np.testing.assert_allclose(problem.objective(l1jax.solve(problem).x), expected, 1e-5)


def test_the_l1_ball_is_the_lasso_in_its_other_form():
    lasso = l1jax.solve(l1jax.Lasso(A, B, 0.1), tol=1e-12).x
    found = l1jax.solve(l1jax.Lasso(A, B, 1.0, penalty=L1Ball(np.abs(lasso).sum())), tol=1e-10)
    np.testing.assert_allclose(found.x, lasso, atol=1e-6)
    loose = l1jax.solve(l1jax.Lasso(A, B, 1.0, penalty=L1Ball(1e3)))
    assert loose.converged
    np.testing.assert_allclose(A @ loose.x, B, atol=1e-10)


DIFFERENTIATED = {
    "sum": (
        {"c": np.array([0.002, 0.004]), "D": D, "radius": 10.0, "delta": 0.05},
        lambda c, D, radius, delta: l1jax.Lasso(
            A,
            B,
            1.0,
            fidelity=Huber(delta),
            bounds=(0, None),
            penalty=c[0] * L1() @ D + c[1] * TotalVariation((4, 6)) + L1Ball(radius),
        ),
    ),
    "counts": (
        {"c": 0.3, "background": 0.5, "A": np.abs(A)},
        lambda c, background, A: l1jax.Lasso(
            A, COUNTS + 1, 1.0, penalty=c * Nuclear(), fidelity=Poisson(background)
        ),
    ),
    "own": (
        {"c": 0.3, "share": 0.3},
        lambda c, share: l1jax.Lasso(
            A, B, 1.0, penalty=c * Ridge() + 0.1 * L1() @ D, fidelity=Quantile(share)
        ),
    ),
    "square root": (
        {"c": 0.4, "b": B},
        lambda c, b: l1jax.Lasso(A, b, 1.0, penalty=c * ElasticNet(0.1), fidelity=Norm()),
    ),
}


@pytest.mark.parametrize("name", usually(DIFFERENTIATED, "sum"))
def test_gradients_reach_every_array(rng, name):
    (arrays, build), weight = DIFFERENTIATED[name], draw(rng, 24)
    gradient = jax.grad(lambda arrays: weight @ l1jax.solve(build(**arrays)).x)(arrays)
    for key, value in arrays.items():
        change = direction(rng, value)

        def tight(value, key=key):
            return weight @ l1jax.solve(build(**arrays | {key: value}), tol=1e-12).x

        expected = central_difference(tight, value, change, 1e-5)
        assert_close(pairing(gradient[key], change), expected, 1e-2)


@pytest.mark.exhaustive
def test_a_fidelity_may_close_over_what_is_differentiated():
    def x(share, closes):
        class Closed(Fidelity):
            def value(self, u, b):
                return Quantile(share).value(u, b)

            def prox(self, u, b, step):
                return Quantile(share).prox(u, b, step)

            def conjugate(self, y, b):
                return Quantile(share).conjugate(y, b)

        fidelity = Closed() if closes else Quantile(share)
        return l1jax.solve(l1jax.Lasso(A, B, 1.0, penalty=Ridge(), fidelity=fidelity)).x

    assert_close(jax.jacfwd(x)(0.3, True), jax.jacfwd(x)(0.3, False))


def _robust(lam, c=0.5, delta=0.1, b=B):
    return l1jax.Lasso(A, b, lam, penalty=c * L1() + L1() @ Difference(24), fidelity=Huber(delta))


def _least(lam, c=0.5, delta=0.1, rows=slice(None)):
    x = cp.Variable(24)
    misfit = cp.sum(cp.huber(A[rows] @ x - B[rows], delta)) / 2
    return cp.Problem(cp.Minimize(misfit + lam * (c * cp.norm1(x) + cp.tv(x)))).solve(
        cp.CLARABEL
    ), x.value


@pytest.mark.exhaustive
def test_batches_paths_and_jit():
    cs, deltas = np.array([0.0, 0.5, 2.0]), np.array([0.05, 0.1, 1.0])
    batch = _robust(0.02, cs, deltas)
    expected = [_least(0.02, *pair)[0] for pair in zip(cs, deltas, strict=True)]
    np.testing.assert_allclose(batch.objective(l1jax.solve_batch(batch).x), expected, 1e-5)
    mapped = jax.jit(jax.vmap(lambda c, delta: l1jax.solve(_robust(0.02, c, delta))))
    np.testing.assert_allclose(batch.objective(mapped(cs, deltas).x), expected, 1e-5)
    statuses = mapped(cs - 0.1, deltas * [1, -1, 1]).status
    assert statuses.tolist() == [l1jax.Status.INVALID, l1jax.Status.INVALID, 0]
    path = l1jax.solve_path(_robust(1.0), points=3)
    assert np.abs(path.x[0]).max() < 1e-5 < np.abs(path.x[1]).max()
    expected = [_least(float(lam))[0] for lam in path.values]
    np.testing.assert_allclose(_robust(path.values).objective(path.x), expected, 1e-5)


@pytest.mark.exhaustive
def test_folds_are_scored_by_the_fidelity():
    kept, held = np.arange(12), np.arange(12, 18)
    found = l1jax.cross_validate(_robust(np.array([0.02, 0.05])), folds=[(kept, held)], tol=1e-9)
    misses = [A[held] @ _least(lam * 12 / 18, rows=kept)[1] - B[held] for lam in found.values]
    np.testing.assert_allclose(
        found.errors[0], [cp.huber(r, 0.1).value.mean() / 2 for r in misses], 1e-3
    )


@pytest.mark.exhaustive
def test_unrolled_steps_reach_the_solution():
    found = l1jax.unroll(_robust(0.02), DualADM(), 3000)
    np.testing.assert_allclose(found.history.objective[-1], _least(0.02)[0], 1e-4)


@pytest.mark.exhaustive
def test_a_picture_from_counts_with_wavelets_and_total_variation(rng):
    picture = np.kron(rng.choice([0.0, 20, 60], (4, 4)), np.ones((6, 6)))
    blur, W = (
        Convolution(np.full((3, 3), 1 / 9), picture.shape),
        Wavelet(picture.shape, "haar", level=2),
    )
    counts = rng.poisson(np.maximum(blur @ picture, 0)) * 1.0

    def solve(c, tol=None):
        penalty = c[0] * L1() @ W + c[1] * TotalVariation(picture.shape)
        return l1jax.solve(
            l1jax.Lasso(blur, counts, 1.0, penalty=penalty, fidelity=Poisson(0.1), nonneg=True),
            tol=tol,
            max_steps=10**5,
        )

    c, x = np.array([0.02, 0.05]), cp.Variable(picture.size, nonneg=True)
    K, G = np.asarray(blur.to_dense()), np.asarray(Gradient(picture.shape).to_dense())
    variation = cp.sum(cp.norm(cp.reshape(G @ x, (2, -1), "C"), axis=0))
    objective = (
        cp.sum(cp.kl_div(counts, K @ x + 0.1))
        + c[0] * cp.norm1(np.asarray(W.to_dense()) @ x)
        + c[1] * variation
    )
    least, found = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL), solve(c)
    x.value = np.asarray(found.x)
    assert found.converged
    np.testing.assert_allclose(objective.value, least, 3e-6)

    def error(c, tol=None):
        return jnp.sum((solve(c, tol).x - picture.ravel()) ** 2)

    expected = [central_difference(lambda c: error(c, 1e-9), c, unit, 1e-4) for unit in np.eye(2)]
    assert_close(jax.grad(error)(c), np.array(expected), 1e-2)


class Careless(Quantile):
    def conjugate(self, y, b):
        return super().conjugate(y, b) / 2


class Unfinished(Fidelity):
    def value(self, u, b):
        return jnp.sum(u - b)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: -1 * L1(), ValueError, "coefficient must be zero or positive"),
        (lambda: np.nan * L1(), ValueError, "coefficient has NaN"),
        (lambda: L1() * Identity(3), TypeError, "P @ D"),
        (lambda: L1() + 1, TypeError, "Only a penalty"),
        (lambda: L1() - L1(), TypeError, "not convex"),
        (lambda: (L1() @ D).prox(B, 1), NotImplementedError, "no proximity operator"),
        (
            lambda: l1jax.Lasso(A, B, 1, penalty=L1() @ D.T),
            ValueError,
            "must have 24 columns.*transpose",
        ),
        (lambda: l1jax.Lasso(A, B, 1, penalty=L1(groups=5)), ValueError, "blocks of 5"),
        (
            lambda: l1jax.Lasso(A, B, 1, penalty=L1() + Ridge(), weights=2),
            ValueError,
            r"L1\(weights=",
        ),
        (
            lambda: l1jax.Lasso(A, B, 1, penalty=[1, 2] * L1() @ D + [1, 2, 3] * L1()),
            ValueError,
            "batch axes",
        ),
        (lambda: l1jax.Lasso(A, B, 1, fidelity=Huber), TypeError, "must be an instance"),
        (lambda: l1jax.Lasso(A, B, 1, fidelity=Unfinished()), TypeError, "no method prox"),
        (lambda: l1jax.Lasso(A, B, 1, fidelity=Poisson()), ValueError, "negative entries"),
        (lambda: l1jax.Lasso(1j * A, COUNTS, 1, fidelity=Poisson()), TypeError, "real counts"),
        (
            lambda: l1jax.Lasso(A, COUNTS, 1, fidelity=Poisson(np.ones(5))),
            ValueError,
            "background has shape",
        ),
        (lambda: Poisson(-1), ValueError, "background has negative"),
        (lambda: Huber(0), ValueError, "delta must be positive"),
        (
            lambda: l1jax.solve(l1jax.Lasso(A, B, 1, fidelity=Careless(0.3))),
            ValueError,
            "conjugate does not agree",
        ),
        (
            lambda: l1jax.solve(l1jax.Lasso(A, B, 1, fidelity=Norm()), FISTA()),
            ValueError,
            "fidelity=Norm.*Auto",
        ),
        (
            lambda: l1jax.solve(l1jax.Lasso(A, B, 1, fidelity=Huber(1)), Homotopy()),
            ValueError,
            "fidelity=Huber.*FISTA",
        ),
        (lambda: l1jax.solve(_robust(1), FISTA()), ValueError, "a sum of penalties"),
    ],
)
def test_what_cannot_work_is_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
