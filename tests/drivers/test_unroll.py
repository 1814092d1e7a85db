import jax
import jax.numpy as jnp
import numpy as np
import pytest

import l1jax
from l1jax import solvers
from l1jax.operators import Dense
from l1jax.solvers import FISTA, ISTA, DualADM, PrimalADM, Proximity
from tests.crosses import usually
from tests.drivers.differences import assert_close, central_difference, direction, pairing
from tests.reference import MODELS, certificate, draw, random_problem

FIRST_ORDER = [
    solver
    for solver in (getattr(solvers, name) for name in solvers.__all__)
    if isinstance(solver, type)
    and solver in solvers.base._public_solvers()
    and solver.first_order
    and solver.certifiable
]


def small(rng, model, option="plain", orthonormal=True):
    problem = random_problem(rng, model, option, m=6, n=14, k=2, orthonormal=orthonormal)
    if option == "weights":  # a weight of zero can only move one way
        problem = problem._replace(weights=jnp.where(problem.weights == 0, 1.0, problem.weights))
    return problem


def assert_true_derivative(rng, problem, solver, reverse=True):
    """In the problem, the solver and the start at once; then finite where b and x are zero."""

    def run(point):
        return l1jax.unroll(point[0], point[1], 6, init=point[2], record=nothing).x

    @jax.jit
    def derivatives(point, change, weight):
        if not reverse:
            return *jax.jvp(run, (point,), (change,)), None
        x, linear = jax.linearize(run, point)
        return x, linear(change), jax.linear_transpose(linear, point)(weight)[0]

    start = jnp.asarray(direction(rng, np.zeros(14, problem.x_dtype)))
    point = jax.tree.map(lambda a: jnp.asarray(np.asarray(a)), (problem, solver, start))
    change, weight = direction(rng, point), direction(rng, start)
    expected = central_difference(lambda p: derivatives(p, change, weight)[0], point, change)
    _, forward, gradient = derivatives(point, change, weight)
    assert_close(forward, expected)
    if reverse:
        assert_close(pairing(gradient, change), pairing(weight, expected))
    zero = (problem._replace(b=0 * problem.b), point[1], 0 * start)
    assert all(np.isfinite(a).all() for a in jax.tree.leaves(derivatives(zero, change, weight)))


def nothing(problem, state):
    return None


@pytest.mark.parametrize("solver", FIRST_ORDER)
def test_every_first_order_solver_has_its_true_derivative(rng, solver):
    assert_true_derivative(rng, small(rng, solver.models[0].__name__, "weights"), solver())


@pytest.mark.parametrize("model", usually(MODELS, "BasisPursuit", "BPDN", "L1L1"))
def test_every_model_complex(rng, model):
    assert_true_derivative(rng, small(rng, model, "complex"), DualADM())


@pytest.mark.parametrize("model", usually(MODELS[1:], "Lasso", "RelaxedBPDN"))
def test_every_model_real(rng, model):
    assert_true_derivative(rng, small(rng, model, "nonneg"), Proximity(), reverse=False)


def test_the_derivative_passes_through_the_estimate_of_the_norm(rng):
    assert_true_derivative(rng, small(rng, "Lasso", orthonormal=False), ISTA())


def test_steps_and_history_match_a_numpy_loop(rng):
    problem, taus = small(rng, "Lasso"), rng.uniform(0.5, 1.5, 7)
    A, b, lam = np.asarray(problem.A.matrix), np.asarray(problem.b), float(problem.lam)
    x, objectives, residuals = np.zeros(14), [], []
    for tau in taus:
        point = x + tau * A.T @ (b - A @ x)
        x = np.sign(point) * np.maximum(np.abs(point) - tau * lam, 0)
        residuals.append(np.linalg.norm(A @ x - b))
        objectives.append(residuals[-1] ** 2 / 2 + lam * np.abs(x).sum())
    solution = l1jax.unroll(problem, ISTA(tau=taus), 7)
    assert_close(
        (solution.x, *solution.history[:2]), (x, np.array(objectives), np.array(residuals)), 1e-12
    )
    gap = certificate(problem, solution.x, solution.y)[0]
    assert_close((solution.gap, solution.history.gap[-1]), (gap, gap), 1e-12)
    assert (solution.steps, solution.status) == (7, l1jax.Status.MAX_STEPS)
    assert l1jax.unroll(problem, ISTA(tau=taus), 7, tol=2 * gap).converged


def test_a_new_value_does_not_recompile(rng, compilations):
    problem = small(rng, "Lasso")
    first = l1jax.unroll(problem, ISTA(tau=np.full(7, 1.0)), 7)
    before = compilations()
    wild = l1jax.unroll(problem, ISTA(tau=np.full(7, 5.0)), 7)  # which `solve` would refuse
    assert compilations() == before
    assert wild.history.objective[-1] > 100 * first.history.objective[-1]


def test_record_takes_the_users_function(rng):
    problem, truth = small(rng, "Lasso"), draw(rng, 14)
    record = jax.tree_util.Partial(lambda truth, _, s: {"error": s.x - truth, "k": s.steps}, truth)
    solution = l1jax.unroll(problem, ISTA(), 3, record=record)
    assert solution.history["k"].tolist() == [1, 2, 3]
    assert_close(solution.history["error"][-1], solution.x - truth, 1e-12)


def test_vmap_inside_and_outside_grad_with_parameters_for_each_step(rng):
    problem = small(rng, "BPDN")
    point = (rng.uniform(0.8, 1.1, 5), problem.b + 0.1 * draw(rng, (3, 6)))

    def loss(gamma, b):
        solution = l1jax.unroll(problem._replace(b=b), PrimalADM(gamma=gamma), 5)
        return jnp.sum(solution.x**2) + solution.history.residual.sum() + solution.gap

    total = jax.jit(jax.value_and_grad(lambda p: jax.vmap(loss, (None, 0))(*p).sum()))
    change = direction(rng, point)
    expected = central_difference(lambda p: total(jax.device_put(p))[0], point, change)
    assert_close(pairing(total(jax.device_put(point))[1], change), expected)
    by_gamma, by_b = jax.jit(jax.vmap(jax.grad(loss, (0, 1)), (None, 0)))(*point)
    assert_close(pairing((by_gamma.sum(0), by_b), change), expected)


def test_gradients_are_finite_at_the_kinks():
    A = Dense(np.eye(2, 3, dtype=complex), orthonormal_rows=True)

    @jax.jit
    @jax.grad
    def gradient(point):
        solution = l1jax.unroll(point[0], Proximity(), 3, init=point[1])
        return sum(jnp.sum(a.real) for a in (solution.x, solution.y, *solution.history))

    for b, epsilon, start in [
        ([0, 0], 0.0, [0, 0, 0]),  # b = 0
        ([1, 1j], 5.0, [0, 0, 0]),  # inside the ball, where x = 0
        ([1, 1j], 0.0, [1, 1j, 0]),  # a zero residual
    ]:
        point = (l1jax.BPDN(A, b, epsilon), jnp.asarray(start, complex))
        assert all(np.isfinite(a).all() for a in jax.tree.leaves(gradient(point)))


def test_deep_unrolling_approaches_the_implicit_derivative(rng):
    problem, weight = small(rng, "Lasso"), draw(rng, 14)

    def gradient(run):
        return jax.jit(jax.grad(lambda problem: weight @ run(problem).x))(problem)

    implicit = gradient(lambda problem: l1jax.solve(problem, FISTA(), tol=1e-11))
    assert_close(gradient(lambda problem: l1jax.unroll(problem, ISTA(), 3000)), implicit, 1e-7)
    with pytest.raises(AssertionError):
        assert_close(gradient(lambda problem: l1jax.unroll(problem, ISTA(), 5)), implicit, 1e-2)


def test_remat_gives_the_same_gradient_in_far_less_memory(rng):
    problem = random_problem(rng, "Lasso", m=64, n=256, orthonormal=True)
    taus = rng.uniform(0.5, 1.5, 1000)  # 32 segments of 31 steps, and 8 more

    def compiled(remat):
        def loss(b, taus):
            solution = l1jax.unroll(problem._replace(b=b), ISTA(taus), 1000, remat=remat)
            return jnp.sum(solution.x**2), solution.history

        return jax.jit(jax.grad(loss, (0, 1), has_aux=True)).lower(problem.b, taus).compile()

    plain, lean = compiled(False), compiled(True)
    assert_close(lean(problem.b, taus), plain(problem.b, taus), 1e-9)
    assert (
        5 * lean.memory_analysis().temp_size_in_bytes < plain.memory_analysis().temp_size_in_bytes
    )


def test_a_bad_traced_value_is_invalid(rng):
    problem = small(rng, "Lasso")
    run = jax.vmap(lambda lam: l1jax.unroll(problem._replace(lam=lam), ISTA(), 3))
    solutions = run(jnp.array([0.01, -1.0]))
    assert solutions.status.tolist() == [l1jax.Status.MAX_STEPS, l1jax.Status.INVALID]
    assert solutions.x.any(axis=1).tolist() == [True, False]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solver": solvers.Auto()}, "Auto is not a first-order solver"),
        ({"solver": ISTA(tau=np.ones(4))}, "tau has shape .4,.*each of the 3 steps"),
        ({"solver": solvers.ProjectionADMM()}, "cannot solve Lasso"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"record": "gap"}, "record must be a function"),
        ({"init": np.ones((3, 2))}, "the problem has none"),
    ],
)
def test_refusals(arguments, message):
    usual = {"problem": l1jax.Lasso(np.eye(2), np.ones(2), 1.0), "solver": ISTA(), "steps": 3}
    with pytest.raises((TypeError, ValueError), match=message):
        l1jax.unroll(**usual | arguments)
