"""How solvers take over from each other, and how a batch shares the machine."""

import re
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  # so that its BLAS is among the libraries
import threadpoolctl

import l1jax
from l1jax._compile import device, lapack
from l1jax._compile.programs import program
from l1jax._linalg import tiled
from l1jax._linalg.cholesky import orthonormalise
from l1jax.solvers.primal_dual import PrimalDual
from l1jax.solvers.stage import Limit, Stage
from tests.reference import certificate, draw, random_problem, sparse
from tests.solvers.auto.endings import layouts


@pytest.mark.filterwarnings("ignore::l1jax.ConvergenceWarning")
@pytest.mark.exhaustive
@pytest.mark.parametrize(("m", "batch"), [(150, True), (170, True), (170, False)])
@pytest.mark.usefixtures("optimised")
def test_more_steps_never_give_a_much_worse_answer(m, batch, rng):
    A = (draw(rng, (m, 400)) + 0.5 * draw(rng, (m, 1))).astype(np.float32)
    B = (np.stack([sparse(rng, 400, 60) for _ in range(8)]) @ A.T).astype(np.float32)
    problem = l1jax.Lasso(A, B if batch else B[0], 1e-3 * np.abs(B @ A).max())
    solve = l1jax.solve_batch if batch else l1jax.solve
    found = [
        solve(problem, max_steps=most) for most in (*range(10, 700, 10), *range(700, 1400, 50))
    ]
    gaps, values = np.array([(each.gap, problem.objective(each.x)) for each in found]).swapaxes(
        0, 1
    )
    assert np.all(values <= 1.15 * np.minimum.accumulate(values))
    assert np.all(gaps <= np.maximum(3 * np.minimum.accumulate(gaps), 1e-4))
    assert np.all(gaps[-1] < gaps[0] / 10)


@pytest.mark.parametrize("passable", [True, False])
def test_a_passable_stage_keeps_a_certified_point_that_it_then_spoils(passable):
    class Spoiler(l1jax.solvers.Solver):
        """Solves basis pursuit on the identity in one step, and stalls off it in the next."""

        check_every, first_order, self_checking = 1, False, True

        def list_stages(self, problem, call):
            return [Stage(self, Limit(9, passable=passable)), Stage(PrimalDual(), warm=False)]

        def init(self, problem, x=None, y=None):
            return l1jax.solvers.State.start(0 * problem.b, 0 * problem.b)

        def step(self, problem, state):
            halt = jax.numpy.where(state.steps > 0, l1jax.Status.STALLED, -1)
            x = problem.b * (1 + state.steps)
            return state.advance(x, jax.numpy.sign(problem.b), products=0, halt=halt)

    solution = l1jax.solve(l1jax.BasisPursuit(np.eye(2), [1.0, -2.0]), Spoiler())
    assert solution.converged
    np.testing.assert_allclose(solution.x, [1, -2], rtol=1e-5)
    assert (solution.steps == 2) == passable


def test_a_solver_without_checks_always_ends_with_a_status():
    class Copy(l1jax.solvers.Solver):
        """Claims x = b after two steps, which is basis pursuit's answer if A is the identity."""

        check_every = None

        def init(self, problem, x=None, y=None):
            return l1jax.solvers.State.start(0 * problem.b, 0 * problem.b)

        def step(self, problem, state):
            halt = jax.numpy.where(state.steps > 0, l1jax.Status.CONVERGED, -1)
            return state.advance(problem.b, jax.numpy.sign(problem.b), products=0, halt=halt)

    @jax.jit
    def status(scale, most):
        problem = l1jax.BasisPursuit(scale * np.eye(2), np.ones(2))
        return l1jax.solve(problem, Copy(), max_steps=most).status

    cases = {
        "CONVERGED": (1.0, 9),
        "STALLED": (2.0, 9),
        "MAX_STEPS": (2.0, 1),
        "INVALID": (np.nan, 9),
    }
    for name, case in cases.items():
        assert status(*case) == l1jax.Status[name]


def test_many_cores_leave_a_cheap_solver_its_lanes(monkeypatch):
    monkeypatch.setattr(device, "cores", lambda: 16)
    found = layouts(l1jax.BasisPursuit(np.ones((1000, 4000)), np.ones((128, 1000))))
    cheap, costly = found["ProximalCG"], found["InteriorPoint"]
    assert (cheap.chunks.size, cheap.chunks.threads) == (32, 4)
    assert cheap.lanes >= 16
    assert 1 < costly.chunks.threads <= 2**30 // (4 * 8 * 1000 * 4000)


def blas_threads():
    return {each["filepath"]: each["num_threads"] for each in threadpoolctl.threadpool_info()}


def test_blas_has_one_thread_while_a_program_factors_and_is_then_as_it_was(rng):
    during = []

    @program
    def factor(matrix):
        jax.debug.callback(lambda: during.extend(each.num_threads for each in lapack._libraries()))
        return jax.numpy.linalg.cholesky(matrix)

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()
        assert 2 in [each.num_threads for each in lapack._libraries()]
        factor(np.eye(2))
        assert set(during) == {1}
        l1jax.solve(random_problem(rng, "BasisPursuit"), l1jax.solvers.InteriorPoint())
        with pytest.raises(KeyboardInterrupt), lapack.guard(2):
            raise KeyboardInterrupt
        assert blas_threads() == before


def test_one_thread_may_limit_blas_and_another_restore_it():
    guard = lapack.guard(1)
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        before = blas_threads()
        other.submit(guard.__enter__).result()
        assert {each.num_threads for each in lapack._libraries()} == {1}
        guard.__exit__(None, None, None)
        assert blas_threads() == before


@pytest.mark.parametrize(("size", "is_complex"), [(130, False), (70, True)])
def test_tiles_factor_and_whiten_as_lapack_does(size, is_complex, rng):
    A = np.geomspace(1, 1e-4, size) * draw(rng, (size, size), is_complex) @ draw(rng, (size, 200))
    gram = A @ A.T.conj()
    factor, rows = map(np.asarray, tiled.whiten(gram, A))
    assert not np.triu(factor, 1).any()
    np.testing.assert_allclose(factor @ factor.T.conj(), gram, atol=1e-13 * np.abs(gram).max())
    np.testing.assert_allclose(factor @ rows, A, atol=1e-13 * np.abs(A).max())
    assert np.isnan(tiled.whiten(gram * np.sign(np.arange(size) - 2.5), A)[0][-1, -1])


def test_tiles_solve_on_a_submatrix_as_numpy_does(rng):
    A, rhs, order = draw(rng, (251, 300)), draw(rng, 251), rng.permutation(251)
    gram, solve = A @ A.T, jax.jit(tiled.solve_submatrix)
    for used in (0, 1, 63, 64, 130, 251):
        kept, expected = order[:used], np.zeros(251)
        expected[kept] = np.linalg.solve(gram[np.ix_(kept, kept)] + 0.5 * np.eye(used), rhs[kept])
        np.testing.assert_allclose(solve(gram, order, used, 0.5, rhs), expected, rtol=1e-8)


def test_whitening_again_reaches_what_one_factor_cannot(rng):
    left, right = (np.linalg.qr(draw(rng, (n, 12)))[0] for n in (12, 40))
    values = np.geomspace(1, 1e-12, 12)
    factor, rows = orthonormalise(left * values @ right.T)
    np.testing.assert_allclose(np.linalg.svd(factor)[1], values, rtol=1e-3)
    np.testing.assert_allclose(rows @ rows.T, np.eye(12), atol=1e-5)


def test_a_jitted_batch_gives_lapack_nothing_that_waits_for_threads(rng):
    """Stacks of matrices can hang, and a large one starts OpenBLAS's threads."""
    A, X = draw(rng, (4, 130, 160)), np.stack([sparse(rng, 160, 20) for _ in range(4)])
    problem = l1jax.BasisPursuit(A, np.einsum("tmn,tn->tm", A, X))
    solver = l1jax.solvers.InteriorPoint()
    lowered = jax.jit(lambda p: l1jax.solve_batch(p, solver, schedule="wide").x).lower(problem)
    factored = re.findall(r"custom_call @lapack_dpotrf.*\(tensor<(\w+)xf64>\)", lowered.as_text())
    assert set(factored) == {"88x88"}
    solve = lowered.compile()
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: np.asarray(solve(problem)), range(8)):
            np.testing.assert_allclose(found, X, atol=1e-8)


@pytest.mark.parametrize(
    "guard", [lambda: jax.transfer_guard("disallow"), lambda: jax.debug_infs(True)]
)
def test_jaxs_guards_do_not_trip_on_a_healthy_solve(guard, rng):
    A, b = draw(rng, (20, 48)), draw(rng, 20)
    with guard():
        found = l1jax.solve(l1jax.Lasso(A, b, 0.5))
        many = l1jax.solve_batch(l1jax.Lasso(A, np.stack([b, -b]), 0.5))
    assert max(certificate(l1jax.Lasso(A, b, 0.5), found.x, found.y)) <= 1e-6
    np.testing.assert_allclose(many.x, [found.x, -found.x], atol=1e-4)
