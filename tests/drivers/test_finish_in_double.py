"""What stalls in single precision is finished in double, and rounded."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import l1jax
from benchmarks.data import random_walk
from l1jax import Status
from l1jax._compile import device
from l1jax.drivers import cascade
from l1jax.operators import Difference, FunctionOperator, Identity, Operator
from l1jax.operators.convert import can_take_precision
from tests.reference import draw

pytestmark = pytest.mark.filterwarnings("ignore::l1jax.ConvergenceWarning")


def table(offset, seed=0):
    """A lasso in single precision with a free intercept, and how far an x is above its optimum."""
    rng, weights = np.random.default_rng(seed), np.arange(12) > 0
    A = np.column_stack([np.ones(40), draw(rng, (40, 11))]).astype(np.float32)
    b = (offset + A[:, 1:4] @ [3, 2, 1] + draw(rng, 40)).astype(np.float32)
    fit = Lasso(5 / 40, tol=1e-14).fit(A[:, 1:].astype(float), b.astype(float))

    def objective(x):
        x = np.asarray(x, float)
        return np.sum((A @ x - b) ** 2) / 2 + 5 * np.abs(x[1:]).sum()

    best = objective(np.append(fit.intercept_, fit.coef_))
    return l1jax.Lasso(A, b, 5.0, weights=weights), lambda x: objective(x) / best - 1


def test_a_stalled_solve_converges_and_leaves_the_settings_alone(monkeypatch):
    with jax.enable_x64(False):
        problem, excess = table(3e4)
        solution = l1jax.solve(problem)
        assert not jax.config.jax_enable_x64
        assert {a.dtype.name for a in jax.tree.leaves(solution)} == {"float32", "int32", "bool"}
        assert solution.converged
        assert excess(solution.x) <= solution.gap + 1e-7 <= 1e-4
        monkeypatch.setattr(device, "CPU", device.CPU._replace(double=False))
        assert l1jax.solve(problem).status == Status.STALLED


def test_it_converges_inside_jit_too():
    with jax.enable_x64(False):
        problem, excess = table(3e4)
        solution = jax.jit(l1jax.solve)(problem)
    assert solution.converged
    assert solution.x.dtype == np.float32
    assert excess(solution.x) <= 1e-4


def test_it_is_the_rounded_x_that_is_judged():
    """Rounding y moves ⟨b, y⟩ up for some seeds, and down for others."""
    with jax.enable_x64(False):
        tables = [table(1e7, seed) for seed in range(12)]
        found = [(l1jax.solve(problem), excess) for problem, excess in tables]
    assert found[0][0].status == Status.STALLED
    assert found[0][1](found[0][0].x) > 1e-4
    for solution, excess in found:
        assert excess(solution.x) / (1 + excess(solution.x)) <= float(solution.gap) * 1.01


@pytest.mark.exhaustive
def test_only_the_stalled_trials_of_a_batch_pay(monkeypatch):
    counts, run = [], cascade._run_chunk

    def counted(chunk, count, **options):
        counts.extend([int(count)] * (chunk.precision == np.float64))
        return run(chunk, count, **options)

    monkeypatch.setattr(cascade, "_run_chunk", counted)
    with jax.enable_x64(False):
        problems, excesses = zip(*(table(v) for v in (0, 3e4, 1, 1e7)), strict=True)
        found = l1jax.solve_batch(problems[0]._replace(b=np.stack([p.b for p in problems])))
    assert sum(counts) == 2
    assert list(found.converged) == [True, True, True, False]
    assert found.x.dtype == np.float32
    assert max(excess(x) for excess, x in zip(excesses[:3], found.x, strict=False)) <= 1e-4


@pytest.mark.exhaustive
@pytest.mark.parametrize("blurred", [True, False])
def test_fourth_differences_are_as_good_as_the_rounded_double_answer(blurred):
    t, D = np.arange(150), np.diff(np.eye(150), 4, axis=0)
    A = np.exp(-((t[:, None] - t) ** 2) / 50) if blurred else np.eye(150)
    A, b = A.astype(np.float32), (A @ random_walk(150)).astype(np.float32)
    exact = l1jax.Lasso(A.astype(float), b.astype(float), 1e5, analysis=D)
    with jax.enable_x64(False):
        given = (A, D) if blurred else (Identity(150), Difference(150, 4))
        x = np.asarray(l1jax.solve(l1jax.Lasso(given[0], b, 1e5, analysis=given[1])).x, float)
    # How an entry rounds moves the objective by percents, so the reference must be exact.
    rounded = np.asarray(l1jax.solve(exact, tol=1e-9).x, np.float32).astype(float)
    assert exact.objective(x) <= 1.001 * exact.objective(rounded)


@pytest.mark.exhaustive
def test_an_operator_of_a_fixed_type_just_stalls():
    problem, _ = table(1e7)
    matrix = np.asarray(problem.A.matrix)

    class Single(Operator):
        shape, dtype = matrix.shape, matrix.dtype

        def forward(self, x):
            return matrix @ x

        def adjoint(self, y):
            return y @ matrix

    with jax.enable_x64(False):
        assert l1jax.solve(problem._replace(A=Single())).status == Status.STALLED


@pytest.mark.exhaustive
def test_a_function_of_single_precision_arguments_is_finished_too():
    with jax.enable_x64(False):
        problem, excess = table(3e4)
        A = FunctionOperator(lambda x, M: M @ x, (40, 12), args=(problem.A.matrix,))
        solution = l1jax.solve(problem._replace(A=A))
    assert solution.converged
    assert excess(solution.x) <= 1e-4


@pytest.mark.parametrize(
    ("function", "can"),
    [
        (lambda x, d: 0.5 * d * x, True),
        (lambda x, d: jax.lax.mul(d, x), False),
        (lambda x, d: d * x.astype(d.dtype), False),
    ],
)
def test_a_function_that_insists_on_single_precision_is_not_taken_for_double(function, can):
    with jax.enable_x64(False):
        A = FunctionOperator(function, (3, 3), args=(np.ones(3),))
    assert can_take_precision(A, np.float64) == can


@pytest.mark.exhaustive
def test_banded_problems_start_in_double_alone_in_a_batch_and_under_jit():
    series = np.stack([random_walk(200, seed) for seed in range(3)] + [np.arange(200) / 7]).astype(
        np.float32
    )

    def problem(b):
        return l1jax.Lasso(Identity(200), b, 0.05, analysis=Difference(200, 2))

    exact = problem(series.astype(float))
    best = exact.objective(l1jax.solve_batch(exact).x)[:3]
    mapped = jax.jit(jax.vmap(lambda b: l1jax.solve(problem(b))))
    answers = [mapped(series)]
    with jax.enable_x64(False):
        answers.append(l1jax.solve_batch(problem(series)))
        answers.append(mapped(series))
    for found in answers:
        assert found.x.dtype == np.float32
        assert found.converged[3]  # a line, but for its rounding
        np.testing.assert_allclose(exact.objective(np.asarray(found.x, float))[:3], best, 1e-3)
