"""AMP and VAMP, against plain NumPy, the support oracle and their state evolution."""

import jax
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import l1jax
from l1jax import Status, learned, trials
from l1jax.operators import FunctionOperator, PartialDCT, PartialFFT
from l1jax.solvers import AMP, HTP, NIHT, VAMP, CoSaMP
from l1jax.trials.evolution import vamp_threshold
from tests.crosses import usually
from tests.drivers.differences import assert_close, central_difference, direction, pairing
from tests.reference import MODELS, build, draw, sparse

M, N, K = 100, 200, 14
BOTH = pytest.mark.parametrize("solver", [AMP(), VAMP()], ids=repr)
USUALLY_VAMP = pytest.mark.parametrize(
    "solver", [pytest.param(AMP(), marks=pytest.mark.exhaustive), VAMP()], ids=repr
)


def instance(rng, complex_=False):
    A, x = draw(rng, (M, N), complex_), sparse(rng, N, K, complex_)
    return A, x, A @ x


def iterates(problem, state):
    return state.x


def batch(rng, m, n, density, snr, count):
    A = (draw(rng, (m, n)) / m**0.5).astype(np.float32)
    x = draw(rng, (count, n)) * (rng.random((count, n)) < density)
    b = x @ A.T
    if snr is not None:
        b += draw(rng, b.shape) * (density * n / m) ** 0.5 * 10 ** (-snr / 20)
    return l1jax.BasisPursuit(A, b.astype(np.float32)), x


def test_amp_takes_the_papers_steps(rng):
    A, x, _ = instance(rng)
    A /= np.linalg.norm(A, axis=0)
    b = A @ x
    found = l1jax.unroll(l1jax.BasisPursuit(A, b), AMP(1.2), 8, record=iterates).history
    x, v = np.zeros(N), b
    for ours in found:
        q = x + A.T @ v
        x = np.sign(q) * np.maximum(np.abs(q) - 1.2 * np.sqrt(np.mean(v**2)), 0)
        v = b - A @ x + np.count_nonzero(x) / M * v
        np.testing.assert_allclose(ours, x, atol=1e-12)


def test_vamp_with_a_given_prior_takes_the_papers_steps(rng):
    """In the paper's own form, with precisions and matrix inverses. τ is refitted too."""
    (A, x, b), density, variance, noise = instance(rng), 0.07, 1.3, 0.5
    b = b + noise**0.5 * draw(rng, M)
    solver = VAMP(density, variance, noise, damping=0)
    found = l1jax.unroll(l1jax.BasisPursuit(A, b), solver, 8, record=iterates).history
    r, gamma = np.zeros(N), np.sum(A**2) / (b @ b)
    for ours in found:
        inverse = np.linalg.inv(A @ A.T / gamma + noise * np.eye(M))
        gamma *= np.trace(A.T @ inverse @ A) / np.sum((A.T @ inverse @ (b - A @ r)) ** 2)
        covariance = np.linalg.inv(A.T @ A / noise + gamma * np.eye(N))
        linear, eta = covariance @ (A.T @ b / noise + gamma * r), N / np.trace(covariance)
        q, t = (eta * linear - gamma * r) / (eta - gamma), 1 / (eta - gamma)
        on = density * scipy.stats.norm.pdf(q, scale=(variance + t) ** 0.5)
        chance = on / (on + (1 - density) * scipy.stats.norm.pdf(q, scale=t**0.5))
        mean, spread = q * variance / (variance + t), variance * t / (variance + t)
        x = chance * mean
        eta = 1 / np.mean(chance * (mean**2 + spread) - x**2)
        r, gamma = (eta * x - q / t) / (eta - 1 / t), eta - 1 / t
        np.testing.assert_allclose(ours, x, atol=1e-9)


@BOTH
@pytest.mark.parametrize("complex_", usually([False, True], False))
def test_they_recover_x_in_any_units_and_never_say_converged(rng, solver, complex_):
    A, x, b = instance(rng, complex_)
    for left, right in [(1, 1), (1e9, 1e-9), (1e-9, 1e5), (10 ** rng.uniform(-3, 3, N), 1)]:
        found = l1jax.solve(l1jax.BasisPursuit(left * A, right * b), solver)
        assert (found.status, found.converged, found.gap) == (Status.SMALL_CHANGE, False, np.inf)
        assert trials.relative_error(found.x * left / right, x) < 1e-4
    for A_, b_ in [(A, 0 * b), (0 * A, b)]:
        found = l1jax.solve(l1jax.BasisPursuit(A_, b_), solver)
        assert (found.status, found.x.any()) == (Status.SMALL_CHANGE, False)


@pytest.mark.exhaustive
@BOTH
def test_the_model_makes_no_difference_even_if_it_is_infeasible(rng, solver):
    A, x = draw(rng, (60, 20)), sparse(rng, 20, 3)
    b = A @ x + 0.3 * draw(rng, 60)
    found = [l1jax.unroll(build(model, A, b), solver, 20).x for model in MODELS]
    np.testing.assert_allclose(found, [found[0]] * 5, atol=1e-12)
    assert l1jax.solve(l1jax.BasisPursuit(A, b), solver, tol=1e-2).status == Status.SMALL_CHANGE
    assert trials.relative_error(found[0], x) < trials.relative_error(np.linalg.pinv(A) @ b, x)


@USUALLY_VAMP
@pytest.mark.parametrize(
    "kind", usually(["DCT", "FFT", "FFT of real x", "real x", "function"], "FFT of real x")
)
def test_operators_and_real_x(rng, solver, kind):
    rows, real = rng.permutation(N)[:M], "real" in kind
    x, matrix = sparse(rng, N, K, kind == "FFT"), draw(rng, (M // 2, N), True)
    A = {
        "DCT": 3 * PartialDCT(N, rows),
        "FFT": PartialFFT(N, rows),
        "FFT of real x": PartialFFT(N, rows[: M // 2]),
        "real x": matrix,
        "function": FunctionOperator(lambda v, B: B @ v, (M, N), args=(draw(rng, (M, N)),)),
    }[kind]
    found = l1jax.solve(l1jax.BasisPursuit(A, A @ x, real=real), solver)
    assert found.x.dtype == x.dtype
    assert trials.relative_error(found.x, x) < 1e-4


def test_vamp_forms_no_matrix_of_orthogonal_rows_and_refuses_a_huge_one():
    n = 2**20
    A = PartialDCT(n, np.arange(0, n, 4))
    state = jax.eval_shape(VAMP().init, l1jax.BasisPursuit(A, np.ones(n // 4)))
    assert max(leaf.size for leaf in jax.tree.leaves(state)) == n
    with pytest.raises(ValueError, match="max_bytes"):
        l1jax.solve(l1jax.BasisPursuit(A + A, np.ones(n // 4)), VAMP())


def test_amp_says_that_it_diverged_on_a_matrix_with_a_mean_and_vamp_does_not(rng):
    A, x, _ = instance(rng)
    problem = l1jax.BasisPursuit(A + 1, (A + 1) @ x)
    with pytest.warns(l1jax.ConvergenceWarning, match="DIVERGED.*diverged.*mean zero"):
        solved = l1jax.solve(problem, AMP())
    for found in (solved, l1jax.unroll(problem, AMP(), 500)):
        assert found.status == Status.DIVERGED
        assert trials.relative_error(found.x, x) <= 1.5
    assert trials.relative_error(l1jax.solve(problem, VAMP()).x, x) < 1e-4


@pytest.mark.parametrize(
    "option",
    [
        {"weights": np.ones(4)},
        {"nonneg": True},
        {"groups": 2},
        {"bounds": (0, 1)},
        {"analysis": np.eye(4)},
        {"penalty": l1jax.penalties.ElasticNet(1.0)},
    ],
    ids=min,
)
def test_an_option_that_would_be_ignored_is_refused(option):
    with pytest.raises(ValueError, match=f"would ignore {min(option)}"):
        l1jax.solve(l1jax.BasisPursuit(np.eye(2, 4), np.ones(2), **option), VAMP())


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [AMP(-1.0), VAMP(density=1.5), VAMP(noise=-1.0)], ids=repr)
def test_a_parameter_out_of_range_is_refused(rng, solver):
    A, _, b = instance(rng)
    with pytest.raises(ValueError, match="needs"):
        l1jax.solve(l1jax.BasisPursuit(A, b), solver)
    with pytest.raises(ValueError, match="needs"):
        trials.state_evolution(solver, delta=0.5, density=0.1)


@pytest.mark.exhaustive
def test_vamp_nears_the_support_oracle_in_a_batch_in_single_precision(rng):
    problem, x = batch(rng, 250, 1000, 0.05, 40, 100)
    found = l1jax.solve_batch(problem, VAMP())
    assert found.x.dtype == np.float32
    assert trials.nmse_db(found.x, x) < -44.5


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::l1jax.ConvergenceWarning")
def test_vamp_recovers_where_basis_pursuit_cannot(rng):
    assert 1.3 * trials.donoho_tanner(0.42) < 0.2 / 0.42
    problem, x = batch(rng, 420, 1000, 0.2, None, 50)
    assert np.mean(trials.relative_error(l1jax.solve_batch(problem, VAMP()).x, x) < 1e-2) >= 0.9


@USUALLY_VAMP
@pytest.mark.parametrize(("m", "snr"), usually([(1000, 30), (600, 20), (2400, 10)], (1000, 30)))
def test_state_evolution_predicts_every_step(rng, solver, m, snr):
    problem, x = batch(rng, m, 2000, 0.08, snr, 24)
    found = l1jax.unroll(problem, solver, 12, record=iterates).history
    measured = [trials.nmse_db(found[:, step], x) for step in range(12)]
    theory = trials.state_evolution(solver, delta=m / 2000, density=0.08, snr=snr, steps=12)
    np.testing.assert_allclose(theory, measured, atol=1)


def test_amps_state_evolution_matches_an_integral_with_a_threshold_for_each_step():
    thresholds, error, expected = np.linspace(1.8, 1.2, 12), 1, []
    for alpha in thresholds:
        sigma = (0.1 * (error + 0.01) / 0.4) ** 0.5

        def risk(x, sigma=sigma, alpha=alpha):
            u, normal = x / sigma, scipy.stats.norm
            inside = (u**2 - alpha**2 - 1) * (normal.cdf(alpha - u) - normal.cdf(-alpha - u))
            edges = (alpha - u) * normal.pdf(alpha + u) + (alpha + u) * normal.pdf(alpha - u)
            return sigma**2 * (1 + alpha**2 + inside - edges)

        nonzero = scipy.integrate.quad(lambda x: 2 * risk(x) * scipy.stats.norm.pdf(x), 0, 9)[0]
        expected.append(error := nonzero + 9 * risk(0))
    found = trials.state_evolution(AMP(thresholds), delta=0.4, density=0.1, snr=20, steps=12)
    np.testing.assert_allclose(found, 10 * np.log10(expected), atol=1e-3)


@pytest.mark.parametrize(
    ("density", "delta"), usually([(0.1, 0.208), (0.2, 0.356), (0.3, 0.481)], (0.2, 0.356))
)
def test_the_thresholds_of_state_evolution(density, delta):
    def last(solver, delta, density):
        return trials.state_evolution(solver, delta=delta, density=density, steps=400)[-1]

    assert last(VAMP(), delta - 0.003, density) > -15 > -100 > last(VAMP(), delta + 0.003, density)
    assert vamp_threshold(delta) * delta == pytest.approx(density, abs=0.002)
    limit = delta * trials.donoho_tanner(delta)
    assert last(AMP(), delta, 1.05 * limit) > -25 > -50 > last(AMP(), delta, 0.9 * limit)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solver": l1jax.solvers.FISTA()}, "AMP"),
        ({"delta": 0}, "delta"),
        ({"density": 50}, "Divide"),
        ({"snr": [20, 40]}, "one concrete number"),
        ({"solver": AMP([1.0, 2.0])}, "one value, or 16"),
    ],
)
def test_state_evolution_refuses_bad_input(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trials.state_evolution(**{"solver": AMP(), "delta": 0.5, "density": 0.1, **change})


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "solver",
    [VAMP(0.2), AMP(1.0), HTP(2), NIHT(2), CoSaMP(2)],
    ids=repr,
)
@pytest.mark.parametrize("complex_", [False, True])
def test_unrolled_steps_have_their_true_derivative(rng, solver, complex_):
    A = draw(rng, (10, 14), complex_)
    point = A, A @ sparse(rng, 14, 2, complex_) + 0.1 * draw(rng, 10, complex_)

    @jax.jit
    def derivatives(point, change, weight):
        def run(point):
            return l1jax.unroll(l1jax.BasisPursuit(*point), solver, 4, record=iterates).x

        x, linear = jax.linearize(run, point)
        return x, linear(change), jax.linear_transpose(linear, point)(weight)[0]

    change, weight = direction(rng, point), direction(rng, A[0])
    expected = central_difference(lambda p: derivatives(p, change, weight)[0], point, change)
    _, forward, gradient = derivatives(point, change, weight)
    assert_close(forward, expected)
    assert_close(pairing(gradient, change), pairing(weight, expected))
    zero = derivatives((A, 0 * point[1]), change, weight)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(zero))


@pytest.mark.exhaustive
def test_amps_thresholds_can_be_trained_and_saved(rng, tmp_path):
    problem, x = batch(rng, 30, 60, 0.08, 30, 400)
    untrained = learned.Unrolled(l1jax.BasisPursuit(problem.A, problem.b[0]), AMP(), 4)
    net, _ = learned.train(untrained, (problem.b, x), key=jax.random.key(0), steps=40)
    assert trials.nmse_db(net(problem.b), x) < trials.nmse_db(untrained(problem.b), x) - 1
    learned.save(tmp_path / "net", net)
    np.testing.assert_array_equal(learned.load(tmp_path / "net")(problem.b), net(problem.b))
