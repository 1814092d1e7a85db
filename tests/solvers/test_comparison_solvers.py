import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import l1jax
from l1jax import Status
from l1jax.solvers import CGD, FISTA, FPC, ISTA, NESTA, OMP, SPGL1, Homotopy, Proximity, SpaRSA
from tests.crosses import models_and_options, usually
from tests.reference import (
    OPTIONS,
    assert_optimal,
    build,
    certificate,
    iterate,
    optimum,
    random_problem,
    sparse,
)

# Traced, so that a solve which ends unconverged by design does not warn.
solve = jax.jit(l1jax.solve, static_argnames="stop")

PENALISED = [ISTA(), FISTA(), FPC(), SpaRSA(), CGD()]
FIRST_ORDER = [*PENALISED, SPGL1(), NESTA()]
ALL = [*FIRST_ORDER, OMP(), Homotopy()]


def model_for(solver):
    return "Lasso" if l1jax.Lasso in solver.models else "BasisPursuit"


@pytest.mark.parametrize(
    ("model", "option"), models_and_options("real", "nonneg", "weights", "plain", "complex")
)
def test_every_model_and_option_agrees_with_clarabel(model, option, rng):
    problem = random_problem(rng, model, option)
    # Rows that are orthonormal without saying so share the compilation.
    other = random_problem(rng, model, option, orthonormal=True)
    other = other._replace(A=l1jax.operators.Dense(other.A.matrix))
    able = [s for s in [*PENALISED, SPGL1()] if isinstance(problem, s.models)]
    if option != "complex" and (model, option) != ("L1L1", "real"):
        able.append(Homotopy())
    for case in (problem, other):
        best = optimum(case)
        for solver in able:
            assert_optimal(case, l1jax.solve(case, solver), objective=best)


@pytest.mark.parametrize(
    ("model", "orthonormal", "option"),
    usually(
        [
            (*kind, option)
            for kind in [("BasisPursuit", False), ("BPDN", True)]
            for option in OPTIONS
        ],
        ("BasisPursuit", False, "complex"),
        ("BasisPursuit", False, "nonneg"),
        ("BPDN", True, "weights"),
    ),
)
def test_nesta_is_near_the_optimum_and_says_how_near(model, orthonormal, option, rng):
    problem = random_problem(rng, model, option, orthonormal=orthonormal)
    solution = solve(problem, NESTA())
    np.testing.assert_allclose(problem.objective(solution.x), optimum(problem), rtol=1e-4)
    error = max(certificate(problem, solution.x, solution.y))
    assert error < 1e-2
    assert bool(solution.converged) == (error <= 1e-6)
    assert solution.converged or model == "BPDN"


def backwards(rng, model, dtype, m=40, n=80, k=4):
    """A problem built from its optimality conditions, and its solution."""
    A, y = rng.standard_normal((m, n)), rng.standard_normal(m) / m**0.5
    x = np.zeros(n)
    x[:k] = rng.choice([-1, 1], k) * rng.uniform(1, 2, k)
    g = np.where(x != 0, np.sign(x), rng.uniform(-0.7, 0.7, n))
    A += np.outer(y, g - y @ A) / (y @ y)
    lam = 0.0 if model == "BasisPursuit" else 2.0
    scalars = {"BasisPursuit": (), "BPDN": (lam * np.linalg.norm(y),), "Lasso": (lam,)}[model]
    return getattr(l1jax, model)(A.astype(dtype), (A @ x + lam * y).astype(dtype), *scalars), x


@pytest.mark.parametrize("dtype", usually([np.float64, np.float32], np.float32))
@pytest.mark.parametrize("solver", ALL, ids=repr)
def test_defaults_find_a_known_optimum_in_any_units(solver, dtype, rng):
    problem, x = backwards(rng, model_for(solver), dtype)
    steps = []
    for gain, size in ((1, 1), (2.0**-12, 2.0**10), (2.0**10, 2.0**-20)):
        scalars = (problem.lam * gain**2 * size,) if hasattr(problem, "lam") else ()
        scaled = type(problem)(problem.A.matrix * gain, problem.b * gain * size, *scalars)
        solution = solve(scaled, solver)
        assert solution.x.dtype == dtype
        np.testing.assert_allclose(solution.x / size, x, atol=1e-5 if dtype == np.float64 else 2e-3)
        assert solution.converged or isinstance(solver, NESTA | OMP)
        steps.append(int(solution.steps))
    assert max(steps) <= 1.2 * min(steps)


@pytest.mark.parametrize("solver", [SPGL1(), NESTA(), Homotopy()], ids=repr)
def test_defaults_find_a_known_optimum_under_noise(solver, rng):
    problem, x = backwards(rng, "BPDN", np.float64)
    np.testing.assert_allclose(solve(problem, solver).x, x, atol=1e-3)


@pytest.mark.parametrize("solver", ALL, ids=repr)
def test_products_are_counted_truly(solver, rng):
    matrix, calls = rng.standard_normal((12, 30)), []

    def apply(M, v):
        calls.append(1)
        return M @ v

    forward, adjoint = functools.partial(apply, matrix), functools.partial(apply, matrix.T)
    A = LinearOperator(matrix.shape, forward, adjoint, dtype=float)
    problem = build(model_for(solver), l1jax.BasisPursuit(A, np.ones(12)).A, rng.normal(size=12))
    calls.clear()
    solution = jax.block_until_ready(solve(problem, solver, max_steps=40))
    assert solution.steps >= 10
    assert solution.products == len(calls)


# `unroll` differentiates the others in a plain run.
@pytest.mark.parametrize("solver", [*usually(FIRST_ORDER), Proximity(gauss_seidel=True)], ids=repr)
def test_reverse_derivatives_through_the_steps(solver, rng):
    model = "Lasso" if l1jax.Lasso in solver.models else "BPDN"
    problem = random_problem(rng, model, m=8, n=16, k=2)
    target, dA, db = (rng.standard_normal(shape) for shape in (16, (8, 16), 8))

    @jax.jit
    @jax.value_and_grad
    def loss(t, size):
        A = l1jax.operators.Dense(problem.A.matrix + t * dA)
        moved = problem._replace(A=A, b=size * (problem.b + t * db))
        step = lambda state, _: (solver.step(moved, state), None)  # noqa: E731
        return jax.lax.scan(step, solver.init(moved), length=12)[0].x @ target

    slope = (loss(1e-7, 1.0)[0] - loss(-1e-7, 1.0)[0]) / 2e-7
    np.testing.assert_allclose(loss(0.0, 1.0)[1], slope, rtol=1e-4)
    assert np.isfinite(loss(0.0, 0.0)[1])


@pytest.mark.parametrize("solver", [SpaRSA(), SPGL1(), NESTA(), OMP(), Homotopy()], ids=repr)
def test_vmap_gives_each_trial_its_own_answer(solver, rng):
    problem, x = backwards(rng, model_for(solver), np.float64)
    signs = jnp.array([[1.0], [0.0], [-1.0]])
    solutions = jax.vmap(lambda s: l1jax.solve(problem._replace(b=s * problem.b), solver))(signs)
    np.testing.assert_allclose(solutions.x, signs * x, atol=1e-5)
    assert solutions.steps[1] == 0


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


@pytest.mark.parametrize("accelerated", [False, True])
def test_ista_and_fista_are_the_published_iterations(accelerated, rng):
    problem = random_problem(rng, "Lasso", orthonormal=True)
    A, b, lam = np.asarray(problem.A.matrix), np.asarray(problem.b), float(problem.lam)
    x, z, t = np.zeros(48), np.zeros(48), 1
    for _ in range(15):
        x, old = soft(z + A.T @ (b - A @ z), lam), x
        t, old_t = (1 + (1 + 4 * t * t) ** 0.5) / 2, t
        z = x + accelerated * (old_t - 1) / t * (x - old)
    solver = FISTA() if accelerated else ISTA()
    np.testing.assert_allclose(iterate(solver, problem, 15).x, x, atol=1e-12)


def test_restarts_save_steps(rng):
    problem = random_problem(rng, "Lasso")
    restarted = l1jax.solve(problem, FISTA(restart=True))
    assert_optimal(problem, restarted)
    assert restarted.steps < l1jax.solve(problem, FISTA()).steps / 2


def test_monotone_sparsa_never_rises(rng):
    problem = random_problem(rng, "Lasso", k=8)

    def rises(memory):
        solver = SpaRSA(memory, continuation=False)
        values = [problem.objective(solve(problem, solver, max_steps=k).x) for k in range(30)]
        return np.diff(values).max() > 1e-12

    assert rises(5)
    assert not rises(1)


def test_nesta_is_the_published_iteration(rng):
    problem = random_problem(rng, "BPDN", orthonormal=True)
    A, b, mu = np.asarray(problem.A.matrix), np.asarray(problem.b), 0.05

    def project(q):
        r = b - A @ q
        return q + A.T @ r * max(0, 1 - float(problem.epsilon) / np.linalg.norm(r))

    x = start = project(np.zeros(48))
    total = 0
    for k in range(15):
        gradient = np.clip(x / mu, -1, 1)
        total = total + (k + 1) / 2 * gradient
        x = (2 * project(start - mu * total) + (k + 1) * project(x - mu * gradient)) / (k + 3)
    np.testing.assert_allclose(iterate(NESTA(mu, stages=1), problem, 15).x, x, atol=1e-12)
    ended = solve(problem, NESTA(mu, variation=1e-5))
    assert ended.status == Status.STALLED
    assert ended.steps < 300
    assert ended.gap > 1e-3
    last = iterate(NESTA(mu, variation=1e-5), problem, int(ended.steps))
    np.testing.assert_allclose(ended.x, last.x, atol=1e-9)


def test_spgl1_certifies_past_the_phase_transition(rng):
    A = rng.standard_normal((20, 48))
    for _ in range(4):
        problem = l1jax.BasisPursuit(A, A @ sparse(rng, 48, 10))
        assert_optimal(problem, l1jax.solve(problem, SPGL1(), max_steps=100_000))


@pytest.mark.parametrize("option", ["weights", "real"])
def test_gauss_seidel_reaches_the_optimum(option, rng):
    problem = random_problem(rng, "BPDN", option)
    assert_optimal(problem, l1jax.solve(problem, Proximity(gauss_seidel=True), max_steps=100_000))


def test_gauss_seidel_is_algorithm_1_entry_by_entry(rng):
    problem = random_problem(rng, "BasisPursuit", orthonormal=True)
    A, b, u, v = np.asarray(problem.A.matrix), np.asarray(problem.b), np.zeros(48), np.zeros(20)
    for _ in range(10):
        for i in range(48):
            u[i] = soft(u[i] - 7 / 8 * A[:, i] @ (A @ u + v - b), 1 / 8)
        v = A @ u + v - b
    solver = Proximity(8, 7, continuation=False, gauss_seidel=True)
    np.testing.assert_allclose(iterate(solver, problem, 10).x, u, atol=1e-12)


@pytest.mark.parametrize(
    ("solver", "model", "option", "message"),
    [
        (FISTA(), "BasisPursuit", "plain", "cannot solve BasisPursuit.*SPGL1"),
        (SPGL1(), "Lasso", "plain", "cannot solve Lasso.*FISTA"),
        (OMP(), "BPDN", "nonneg", "nonnegative.*Homotopy"),
        (Homotopy(), "Lasso", "complex", "real x.*Auto"),
        (Homotopy(), "L1L1", "real", "real data.*Auto"),
        (Homotopy(max_bytes=1000), "Lasso", "plain", "max_bytes.*Auto"),
        (OMP(max_bytes=1000), "BPDN", "plain", "max_bytes.*Auto"),
        (NESTA(max_bytes=1000), "BPDN", "plain", "max_bytes.*Auto"),
        (ISTA(tau=1), "Lasso", "plain", "needs 0 < tau"),
        (FISTA(tau=1), "Lasso", "plain", "needs 0 < tau"),
        (FPC(growth=1), "Lasso", "plain", "needs growth"),
        (NESTA(mu=0), "BasisPursuit", "plain", "needs mu"),
    ],
)
def test_refusals(solver, model, option, message, rng):
    with pytest.raises(ValueError, match=message):
        l1jax.solve(random_problem(rng, model, option), solver)


def test_gauss_seidel_needs_a_matrix():
    problem = l1jax.BasisPursuit(l1jax.operators.PartialDCT(8, [1, 2]), [1.0, 2.0])
    with pytest.raises(ValueError, match="to_dense"):
        l1jax.solve(problem, Proximity(gauss_seidel=True))


@pytest.mark.parametrize("solver", [SPGL1(), NESTA(), OMP(), Homotopy()], ids=repr)
def test_an_inconsistent_system_is_infeasible(solver, rng):
    A = rng.standard_normal((20, 5)) @ rng.standard_normal((5, 48))
    solution = solve(l1jax.BasisPursuit(A, rng.standard_normal(20)), solver)
    assert solution.status == Status.INFEASIBLE
    assert solution.steps < 1000
