"""Users' solvers, written with public names as release 5161109 describes, keep working.

A solver shows that it ran by adding multiples of `MARK` to its count of products. Unlike a note
made while tracing, that reaches the solution whatever has been compiled before.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.custom_batching import custom_vmap

import l1jax
from l1jax import Status
from l1jax.solvers import Auto, Solver, Stage, State
from tests.crosses import usually

MARK, LAM, TOL = 10_000, 0.1, 1e-9
# Enough for every core to get several.
TRIALS = 4 * os.cpu_count()
RNG = np.random.default_rng(0)
A = np.linalg.qr(RNG.standard_normal((12, 8)))[0].T  # of norm 1, so that a step of 1 converges
B = np.resize(RNG.standard_normal((4, 8)), (TRIALS, 8))
B[:, 0] = np.resize([0.5, -0.5], TRIALS)
EASY = B[:, 0] > 0  # the trials that the quick methods below take on


def descend(B, steps=3000):
    X = np.zeros((len(B), 12))
    for _ in range(steps):
        V = X + (B - X @ A.T) @ A
        X = np.sign(V) * np.maximum(np.abs(V) - LAM, 0)
    return X


X = descend(B)


def one(solver, b):
    return l1jax.solve(l1jax.Lasso(A, b, LAM), solver, tol=TOL)


def many(solver, B):
    return l1jax.solve_batch(l1jax.Lasso(A, B, LAM), solver, tol=TOL)


WAYS = {
    "solve": lambda solver: one(solver, B[0]),
    "jit": lambda solver: jax.jit(one)(solver, B[0]),
    "vmap": lambda solver: jax.vmap(one, (None, 0))(solver, B),
    "solve_batch": lambda solver: many(solver, B),
}


def solved(solver, way):
    """The solution in NumPy's arrays, once it has been found right."""
    solution = jax.device_get(WAYS[way](solver))
    assert np.all(solution.converged)
    np.testing.assert_allclose(solution.x, X if solution.x.ndim == 2 else X[0], atol=1e-6)
    return solution


def marks(solution):
    return solution.products // MARK


class Descent(Solver):
    """Proximal gradient steps, which keep b − Ax and Aᴴy."""

    size: float = 1.0

    models = (l1jax.Lasso,)

    def init(self, problem, x=None, y=None):
        x = jnp.zeros(problem.A.shape[1], problem.x_dtype) if x is None else x
        y, work = self.measure(problem, x)
        return State.start(x, y, work=work, products=2)

    def step(self, problem, state):
        tau = self.size * problem.lam
        x = problem.penalty.prox(state.x + tau * state.work[1], tau)
        y, work = self.measure(problem, x)
        return state.advance(x, y, work=work, products=2 + MARK * self.mark(x))

    def measure(self, problem, x):
        residual = problem.b - problem.A @ x
        y = problem.fidelity.gradient(residual)
        return y, (residual, problem.adjoint(y))

    def mark(self, x):
        return 0

    def images(self, state):
        return state.work


@pytest.mark.parametrize("way", WAYS)
def test_images_spare_the_checks_every_product(way):
    solution = solved(Descent(), way)
    assert np.all(solution.steps > 10)
    np.testing.assert_array_equal(solution.products, 2 + 2 * solution.steps)


@custom_vmap
def width(x):
    """How many trials run side by side, or 0 for one alone."""
    return jnp.int32(0)


@width.def_vmap
def _(size, batched, x):
    return jnp.full(size, size, jnp.int32), True


class Together(Descent):
    first_order = False  # so that without the hook it would run alone

    def mark(self, x):
        return width(x)

    vectorizes = True


class Alone(Together):
    first_order = True
    vectorizes = False


class Hungry(Together):
    def workspace(self, problem):
        return 2**40


def test_a_solver_may_ask_to_run_alone():
    assert not marks(solved(Alone(), "solve_batch")).any()


def test_a_solver_may_ask_to_run_side_by_side():
    solution = solved(Together(), "solve_batch")
    assert np.all(marks(solution) > solution.steps)


def test_a_large_workspace_leaves_room_for_one_trial_at_a_time():
    solution = solved(Hungry(), "solve_batch")
    assert np.all(marks(solution) <= solution.steps)


class Marked(Descent):
    def mark(self, x):
        return 1


class Quitter(Marked):
    """Gives up on the trials that are not easy."""

    def step(self, problem, state):
        new = super().step(problem, state)
        halt = jnp.where(problem.b[0] > 0, new.halt, Status.STALLED)
        return state.advance(new.x, new.y, work=new.work, products=2 + MARK, halt=halt)


class Delegating(Descent):
    def list_stages(self, problem, call):
        return [Stage(Quitter(self.size)), *super().list_stages(problem, call)]


def test_what_a_cheaper_solver_leaves_goes_on_with_the_solver_itself():
    solution = solved(Delegating(), "solve_batch")
    np.testing.assert_array_equal(marks(solution), np.where(EASY, solution.steps, 1))
    assert np.all(solution.steps > 10)


class Hooked(Descent):
    """Defines the hooks that only saved time, and that nothing reads now."""

    staged = True
    first_order = False

    def step(self, problem, state):
        return jax.lax.fori_loop(0, 50, lambda _, state: Descent.step(self, problem, state), state)

    def opening(self):
        return Quitter(), self

    def side_by_side(self, problem):
        return Quitter()

    def shortcut(self, problem):
        return lambda batch, count, max_steps: (0 * X, 0 * B, jnp.ones(TRIALS, int))


@pytest.mark.parametrize("way", WAYS)
def test_the_hooks_work_together(way):
    assert np.all(solved(Hooked(), way).steps % 50 == 0)


class Empty(Auto):
    pass


@pytest.mark.parametrize("way", ["solve", "solve_batch"])
def test_an_empty_subclass_of_auto_is_auto(way):
    jax.tree.map(np.testing.assert_array_equal, solved(Empty(), way), solved(Auto(), way))


class Counted(Auto):
    """Auto with a step of its own, which no quick path may go round."""

    def step(self, problem, state):
        new = super().step(problem, state)
        return jax.tree.map(lambda a: a + MARK if a is new.products else a, new)


@pytest.mark.parametrize("way", usually(WAYS, "solve"))
def test_a_subclass_of_auto_takes_its_own_steps(way):
    assert np.all(marks(solved(Counted(), way)) > 0)
