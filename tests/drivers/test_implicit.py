import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import l1jax
from l1jax.operators import Diagonal, FunctionOperator, PartialDCT
from l1jax.solvers import FISTA, DualADM, Proximity, SpaRSA
from tests.crosses import usually
from tests.drivers.differences import assert_close, central_difference, direction, pairing
from tests.reference import MODELS, build, draw, random_problem, sparse

# Orthonormal rows spare each compilation the estimate of ‖A‖. They stay declared while A is
# perturbed, which only changes the solver's step, not its fixed point.
TIGHT = {"solver": DualADM(gamma=1.2), "tol": 1e-12, "max_steps": 400_000}


def regular_problem(rng, model, option):
    """A problem whose solution has a derivative in every direction."""
    problem = random_problem(rng, model, option, m=8, n=20, k=2, orthonormal=True)
    if model in ("BasisPursuit", "L1L1"):  # an exact fit by few columns is a kink
        problem = problem._replace(b=problem.b + 0.1 * draw(rng, 8, problem.b.dtype.kind == "c"))
    if option == "weights":  # a weight of zero can only move one way
        problem = problem._replace(weights=jnp.where(problem.weights == 0, 0.3, problem.weights))
    return problem


def answer(problem):
    solution = l1jax.solve(problem, **TIGHT)
    return solution.x, solution.y


def lasso(rng, m=8, n=20):
    A = np.linalg.qr(draw(rng, (n, m)))[0].T
    return l1jax.operators.Dense(A, orthonormal_rows=True), A @ sparse(rng, n, 3) + draw(
        rng, m
    ) / 50


def lasso_jacobian(A, x):
    """dx/db, and dx/dlam, from the normal equations on the support."""
    support = np.abs(x) > 1e-7
    by_b, by_lam = np.zeros(A.shape[::-1]), np.zeros(A.shape[1])
    by_b[support] = np.linalg.pinv(A[:, support])
    by_lam[support] = -np.linalg.solve(A[:, support].T @ A[:, support], np.sign(x[support]))
    return by_b, by_lam


CASES = [(model, option) for model in MODELS for option in ("weights", "complex")]
CASES += [("BasisPursuit", "real"), ("BPDN", "nonneg"), ("L1L1", "nonneg"), ("Lasso", "real")]


@pytest.mark.parametrize(
    ("model", "option"),
    usually(
        CASES,
        ("BasisPursuit", "real"),
        ("BPDN", "complex"),
        ("Lasso", "weights"),
        ("L1L1", "nonneg"),
        ("RelaxedBPDN", "weights"),
    ),
)
def test_both_modes_match_finite_differences(rng, model, option):
    problem = regular_problem(rng, model, option)
    change, weight = direction(rng, problem), direction(rng, answer(problem))
    expected = central_difference(answer, problem, change)
    solution = l1jax.solve(problem, **TIGHT)

    @jax.jit
    def derivatives(problem):
        # Starting at the solution with no steps shows that nothing is taken from the iteration.
        def finished(problem):
            result = l1jax.solve(problem, DualADM(), tol=1e-9, max_steps=0, init=solution)
            return result.x, result.y

        _, linear = jax.linearize(finished, problem)
        return linear(change), jax.linear_transpose(linear, problem)(weight)[0]

    forward, gradient = derivatives(problem)
    assert_close(forward, expected)
    assert_close(pairing(gradient, change), pairing(weight, expected))


@pytest.mark.parametrize("model", usually(["BPDN", "L1L1"], "L1L1"))
def test_vmap_inside_and_outside_grad_and_solve_batch(rng, model):
    problem = regular_problem(rng, model, "complex" if model == "BPDN" else "plain")
    B = problem.b + 0.05 * draw(rng, (3, 8))
    scalar = problem._scalars[0]
    value = getattr(problem, scalar)

    def loss(value, b, solve=l1jax.solve):
        return jnp.sum(jnp.cos(solve(problem._replace(b=b, **{scalar: value}), **TIGHT).x.real))

    def total(arguments):
        return sum(loss(arguments[0], b) for b in arguments[1])

    change = direction(rng, (value, B))
    expected = central_difference(total, (value, B), change)
    inside = jax.grad(lambda v, B: jax.vmap(loss, (None, 0))(v, B).sum(), (0, 1))
    outside = jax.vmap(jax.grad(loss, (0, 1)), (None, 0))
    batched = jax.grad(lambda v, B: loss(v, B, l1jax.solve_batch), (0, 1))
    for gradient in (jax.jit(inside), jax.jit(outside), batched):
        by_value, by_b = gradient(value, B)
        assert_close(pairing((by_value.sum(), by_b), change), expected)


@pytest.mark.parametrize("solver", [None, DualADM(), Proximity(), FISTA()])
def test_every_solver_gives_the_same_derivative_at_the_default_tol(rng, solver):
    A, b = lasso(rng)
    by_b, by_lam = lasso_jacobian(np.asarray(A.matrix), answer(l1jax.Lasso(A, b, 0.02))[0])
    weight = draw(rng, 20)
    gradient = jax.grad(
        lambda b, lam: weight @ l1jax.solve(l1jax.Lasso(A, b, lam), solver).x, (0, 1)
    )
    assert_close(gradient(b, 0.02), (weight @ by_b, weight @ by_lam))


@pytest.mark.parametrize(("model", "scalars"), [("BasisPursuit", ()), ("BPDN", (0.0,))])
def test_exact_recovery_has_the_derivative_of_least_squares_in_any_units(rng, model, scalars):
    A = draw(rng, (24, 48))
    x, weight = sparse(rng, 48, 3), draw(rng, 48)

    @jax.jit
    def gradient(A, b):
        problem = lambda b: getattr(l1jax, model)(A, b, *scalars)  # noqa: E731
        return jax.grad(lambda b: weight @ l1jax.solve(problem(b), DualADM()).x)(b)

    for A_unit, x_unit in [(1, 1), (1e9, 1), (1e-9, 1e9), (1, 1e-9)]:
        expected = weight @ lasso_jacobian(A, x)[0] / A_unit
        assert_close(gradient(A_unit * A, A_unit * x_unit * A @ x), expected)


def test_a_large_matrix_with_a_small_or_a_large_support(rng):
    A, weight = draw(rng, (1024, 1024)) / 32, draw(rng, 1024)
    weights = rng.uniform(0.5, 2, 1024)

    def case(x):
        """A lasso built to have the solution x, and its gradient in b."""
        columns = A[:, x != 0]
        y = np.linalg.lstsq(columns.T, (weights * np.sign(x))[x != 0])[0]
        bounds = np.where(x != 0, weights, 2 * np.abs(A.T @ y))
        return (A @ x + 0.1 * y, bounds, x), weight[x != 0] @ np.linalg.pinv(columns)

    @jax.grad
    def slope(b, bounds, x, A):
        problem = l1jax.Lasso(A, b, 0.1, weights=bounds)
        return weight @ l1jax.solve(problem, SpaRSA(), init=x, max_steps=0).x

    cases, expected = zip(*(case(sparse(rng, 1024, k)) for k in (20, 200)), strict=True)
    single = jax.jit(slope)
    assert_close([single(*arguments, A) for arguments in cases], expected)
    batch = map(np.stack, zip(*cases, strict=True))
    assert_close(jax.jit(jax.vmap(slope, (0, 0, 0, None)))(*batch, A), np.stack(expected))


def test_single_precision(rng):
    A, b = lasso(rng)
    weight = draw(rng, 20)
    expected = weight @ lasso_jacobian(np.asarray(A.matrix), answer(l1jax.Lasso(A, b, 0.02))[0])[0]
    single = A._in_precision(np.float32)
    gradient = jax.grad(lambda b: weight @ l1jax.solve(l1jax.Lasso(single, b, 0.02), DualADM()).x)
    result = gradient(b.astype(np.float32))
    assert result.dtype == np.float32
    assert_close(result, expected, 1e-4)


def test_matrix_free_operator_with_a_traced_closure(rng):
    transform = PartialDCT(32, np.sort(rng.choice(32, 14, replace=False)))
    gains = rng.uniform(0.8, 1.2, 32)
    b = transform @ sparse(rng, 32, 3) + draw(rng, 14) / 50

    @jax.jit
    def x_of(gains):
        A = FunctionOperator(lambda x: transform @ (Diagonal(gains) @ x), (14, 32), norm=1.3)
        return l1jax.solve(l1jax.BPDN(A, b, 0.1), **TIGHT).x

    change, weight = draw(rng, 32), draw(rng, 32)
    expected = weight @ central_difference(x_of, gains, change)
    assert_close(jax.grad(lambda gains: weight @ x_of(gains))(gains) @ change, expected)


def test_second_derivative(rng):
    A, b = lasso(rng)
    slope = jax.jit(jax.grad(lambda epsilon: jnp.sum(answer(l1jax.BPDN(A, b, epsilon))[0] ** 2)))
    assert_close(jax.jit(jax.grad(slope))(0.1), central_difference(slope, 0.1, 1.0))


@pytest.mark.parametrize("model", usually(MODELS, "BPDN", "Lasso"))
def test_a_zero_solution_stays_zero(rng, model):
    problem = random_problem(rng, model, "complex", m=8, n=20, orthonormal=True)

    @jax.jit
    @jax.grad
    def gradient(problem):
        solution = l1jax.solve(problem, DualADM())
        return jnp.sum(solution.x.real)

    # b = 0; then b inside the ball, or lam and nu too large for any entry to be worth its cost.
    large = {name: 100 * getattr(problem, name) for name in problem._scalars}
    for case in [problem._replace(b=0 * problem.b), *[problem._replace(**large)] * bool(large)]:
        assert not any(np.any(leaf) for leaf in jax.tree.leaves(gradient(case)))


def test_dependent_columns_on_the_support(rng):
    A, b = lasso(rng)
    A = np.asarray(A.matrix)
    x = np.asarray(answer(build("Lasso", A, b))[0])
    twice = np.hstack([A, A[:, [np.abs(x).argmax()]]])
    weight = draw(rng, 21)
    problem = build("Lasso", twice, b)
    x_of = jax.jit(lambda b: answer(problem._replace(b=b))[0])
    expected = weight @ np.linalg.pinv(twice * (np.abs(x_of(b)) > 1e-7))
    assert_close(jax.grad(lambda b: weight @ x_of(b))(b), expected)


def test_failed_trials_add_nothing_to_a_shared_gradient(rng):
    A = np.linalg.qr(draw(rng, (8, 3)))[0]
    good = A @ draw(rng, 3) + draw(rng, 8) / 100
    B = np.stack([good, np.full(8, np.nan), 5 * draw(rng, 8)])

    @jax.jit
    def run(A, epsilon, B):
        def loss(A, epsilon):
            solution = l1jax.solve_batch(
                l1jax.BPDN(A, B, epsilon), DualADM(), schedule="sequential"
            )
            return jnp.sum(solution.x**2), solution.status

        return jax.grad(loss, (0, 1), has_aux=True)(A, epsilon)

    gradient, status = run(A, 0.2, B)
    assert [l1jax.Status(s).name for s in status.tolist()] == ["CONVERGED", "INVALID", "INFEASIBLE"]
    thrice, _ = run(A, 0.2, np.stack([good] * 3))
    assert_close(gradient, jax.tree.map(lambda g: g / 3, thrice))


def test_the_start_and_the_solver_have_no_effect(rng):
    problem = l1jax.Lasso(*lasso(rng), 0.02)
    gradient = jax.grad(lambda s, x: l1jax.solve(problem, s, init=x).x.sum(), (0, 1))
    assert not any(np.any(g) for g in jax.tree.leaves(gradient(DualADM(), jnp.ones(20))))


def test_memory_does_not_depend_on_the_steps(rng):
    A, b = lasso(rng)

    def residual_sizes(max_steps):
        def x_of(b):
            return l1jax.solve(l1jax.Lasso(A, b, 0.02), DualADM(), tol=1e-12, max_steps=max_steps).x

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", l1jax.ConvergenceWarning)
            return sum(np.size(a) for a in jax.tree.leaves(jax.vjp(x_of, b)[1]))

    assert 0 < residual_sizes(10) == residual_sizes(10_000) < 1000


def test_a_host_operator_solves_under_jit_but_is_not_differentiated(rng):
    A, b = lasso(rng)
    host = aslinearoperator(np.asarray(A.matrix))

    def x_of(b):
        return l1jax.solve(l1jax.Lasso(host, b, 0.02), DualADM()).x

    assert_close(jax.jit(x_of)(b), answer(l1jax.Lasso(A, b, 0.02))[0], 1e-4)
    with pytest.raises(TypeError, match=r"LinearOperator.*cannot be differentiated"):
        jax.eval_shape(jax.grad(lambda b: x_of(b).sum()), b)
