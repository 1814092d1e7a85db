import gc
import io
import os
import signal
import subprocess
import sys
import weakref

import jax
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import l1jax
from l1jax import Status, operators, solvers
from tests.reference import certificate, draw, random_problem, sparse

PAPERS = [solvers.Proximity(), solvers.PrimalADM(), solvers.DualADM(), solvers.ProjectionADMM()]


@pytest.mark.parametrize("solver", [solvers.Auto(), *PAPERS], ids=str)
def test_warm_starts_and_running_out_of_steps(solver, rng):
    problem = random_problem(rng, "BasisPursuit")
    with pytest.warns(l1jax.ConvergenceWarning, match="MAX_STEPS.*Raise max_steps"):
        short = l1jax.solve(problem, solver, max_steps=7)
    assert (short.status, short.steps, short.converged) == (Status.MAX_STEPS, 7, False)
    np.testing.assert_allclose(
        certificate(problem, short.x, short.y), (short.gap, short.infeasibility), atol=1e-12
    )
    cold = l1jax.solve(problem, solver)
    assert l1jax.solve(problem, solver, init=cold).steps == 0
    nearby = problem._replace(b=problem.b * 1.0001)
    assert l1jax.solve(nearby, solver, init=cold).steps < cold.steps


def test_a_vector_is_a_start(rng):
    problem = random_problem(rng, "Lasso")
    x = l1jax.solve(problem, solvers.DualADM(), tol=1e-9).x
    assert l1jax.solve(problem, solvers.DualADM(), init=np.asarray(x)).steps == 0


def test_the_papers_stopping_rule_stops_at_the_first_small_change(rng):
    problem, solver = random_problem(rng, "BPDN", orthonormal=True), solvers.Proximity()
    solution = l1jax.solve(problem, solver, tol=1e-3, stop="change")
    old, new = None, solver.init(problem)
    while old is None or np.linalg.norm(new.x - old.x) >= 1e-3 * np.linalg.norm(old.x):
        old, new = new, solver.step(problem, new)
    assert (solution.status, solution.converged) == (Status.SMALL_CHANGE, False)
    assert solution.steps == new.steps
    np.testing.assert_allclose(solution.x, new.x, atol=1e-12)


@pytest.mark.parametrize("solver", [solvers.Auto(), *PAPERS], ids=str)
def test_products_are_counted_truly(solver, rng):
    matrix, calls = draw(rng, (10, 20)), []
    A = LinearOperator(
        (10, 20),
        lambda x: (calls.append(0), matrix @ x)[1],
        lambda y: (calls.append(0), y @ matrix)[1],
        dtype=float,
    )
    problem = l1jax.BasisPursuit(A, matrix @ sparse(rng, 20, 6))
    calls.clear()
    assert l1jax.solve(problem, solver, tol=1e-3).products == len(calls)


def test_new_matrices_rows_and_parameters_do_not_compile(rng, compilations):
    def solve_all(scale):
        rows, matrix = rng.permutation(64)[:20], draw(rng, (20, 64))
        for A in (matrix, scale * operators.PartialDCT(64, rows)):
            problem = l1jax.Lasso(A, draw(rng, 20), scale, weights=rng.uniform(1, 2, 64))
            solver = solvers.DualADM(beta=scale, gamma=scale)
            l1jax.solve(problem, solver, tol=0.1 * scale, max_steps=1000 * scale)

    solve_all(1)
    before = compilations()
    assert before > 0
    solve_all(0.5)
    solve_all(np.float64(0.75))
    assert compilations() == before


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.exhaustive
def test_a_thousand_solves_compile_once_and_do_not_grow(rng, compilations):
    def solve(count):
        for _ in range(count):
            A = draw(rng, (20, 48))
            assert l1jax.solve(l1jax.BasisPursuit(A, A @ sparse(rng, 48, 6))).converged
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * os.sysconf("SC_PAGE_SIZE"), len(jax.live_arrays())

    hard = l1jax.BasisPursuit(draw(rng, (20, 48)), draw(rng, 20))
    assert l1jax.solve(hard).converged  # so that the last stage has been reached too
    memory, arrays = solve(50)
    before = compilations()
    later_memory, later_arrays = solve(1000)
    assert compilations() == before
    assert later_arrays <= arrays
    assert later_memory - memory < 4e6  # the matrices alone would be 7.7 MB


def test_a_solve_lets_go_of_its_matrix_without_the_garbage_collector(rng):
    """Otherwise each call's copy takes fresh pages, which can cost as much as the solve."""
    gc.disable()
    try:
        problem = random_problem(rng, "BPDN")
        matrix = weakref.ref(problem.A.matrix)
        l1jax.solve(problem)
        del problem
        assert matrix() is None
    finally:
        gc.enable()


def test_the_default_path_has_no_host_callback(rng):
    text = jax.jit(l1jax.solve).lower(random_problem(rng, "BPDN")).as_text()
    assert "while" in text
    assert "callback" not in text


@pytest.mark.filterwarnings("ignore:IProgress not found")
def test_a_progress_bar_shows_the_gap_and_changes_nothing(rng, capsys):
    problem = random_problem(rng, "Lasso")
    shown = l1jax.solve(problem, solvers.DualADM(), progress=True)
    assert "gap=" in capsys.readouterr().err
    plain = l1jax.solve(problem, solvers.DualADM())
    assert (shown.steps, shown.products) == (plain.steps, plain.products)
    np.testing.assert_allclose(shown.x, plain.x, atol=1e-14)


ENDLESS = """
import numpy as np, l1jax
rng = np.random.default_rng(0)
problem = l1jax.BasisPursuit(rng.standard_normal((500, 2000)), rng.standard_normal(500))
l1jax.solve(problem, l1jax.solvers.DualADM(beta=1e-4), tol=1e-9, max_steps=10**8, progress=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_stops_a_solve_with_a_progress_bar():
    # A test run in the background would pass on an ignored SIGINT.
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        try:
            seen = b""
            while b"gap=" not in seen and process.poll() is None:
                seen += process.stderr.read1()
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_displays_are_brief_and_say_what_matters(rng):
    problem = random_problem(rng, "BPDN", "nonneg")
    assert repr(problem).startswith("BPDN(A=<Dense: 20×48 float64>, epsilon=")
    assert repr(problem).endswith(", nonneg)")
    assert repr(l1jax.solve(problem, solvers.DualADM())).startswith("Solution(CONVERGED, x: ")
    assert repr(l1jax.Lasso(draw(rng, (3, 4, 5)), draw(rng, (3, 4)), [1, 2, 3])) == (
        "Lasso(3 trials, A=<Dense: stack of 3, 4×5 float64>, lam)"
    )
    assert repr(solvers.DualADM(beta=2)) == "DualADM(beta=2.0)"
    assert repr(operators.PartialDCT(8, [1]) @ operators.Wavelet(8, "haar").H) == (
        "<PartialDCT @ Wavelet.H: 1×8 float64, orthonormal rows>"
    )


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "quiet_seconds", "shown"),
    [
        (Terminal, None, 0.001, True),
        (Terminal, None, 1000, False),
        (Terminal, False, 0.001, False),
        (io.StringIO, None, 0.001, False),
    ],
)
def test_a_slow_solve_says_that_it_is_compiling(
    stream, progress, quiet_seconds, shown, monkeypatch
):
    class Fresh(solvers.FISTA):
        """A class that nothing has compiled yet."""

    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr("l1jax.drivers.progress.QUIET_SECONDS", quiet_seconds)
    monkeypatch.setattr("l1jax._compile.disk_cache.is_enabled", lambda: False)  # tests have one
    monkeypatch.setattr("l1jax.drivers.progress.REFRESH_SECONDS", 0.01)
    l1jax.solve(l1jax.Lasso(np.eye(2), np.ones(2), 0.5), Fresh(), progress=progress)
    text = sys.stderr.getvalue()
    assert "compiling Fresh" in text if shown else not text
    assert ("enable_cache()" in text) == (shown and quiet_seconds < 1)
