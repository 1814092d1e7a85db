"""Each stage, however it is run; and what is compiled."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import l1jax
from l1jax._compile import programs as _programs
from l1jax.solvers.stage import Call
from tests.crosses import usually
from tests.reference import certificate, draw, sparse
from tests.solvers.auto.endings import ANALYSIS_ENDINGS, ENDINGS, solve_noting_stages

_jitted = jax.jit(l1jax.solve)


@jax.jit
def _mapped(problem, B):
    return jax.vmap(lambda b: l1jax.solve(problem._replace(b=b)))(B)


@pytest.mark.parametrize("stages", usually(ENDINGS, *list(ENDINGS)[:-1]))
def test_each_route_is_taken(stages, rng):
    problem = ENDINGS[stages](rng)
    solution, route = solve_noting_stages(problem)
    assert route == stages
    assert solution.converged
    assert max(certificate(problem, solution.x, solution.y)) <= 1.05e-6


@pytest.mark.parametrize("stages", usually(ENDINGS, "ProximalCG, InteriorPoint"))
def test_eager_jit_and_vmap_agree(stages, rng):
    problem = ENDINGS[stages](rng)
    staged = l1jax.solve(problem)
    best = float(problem.objective(staged.x))
    pair = _mapped(problem, jnp.stack([0 * problem.b, problem.b]))
    assert not pair.x[0].any()
    for solution in (staged, _jitted(problem), jax.tree.map(lambda a: a[1], pair)):
        assert solution.converged
        assert max(certificate(problem, solution.x, solution.y)) <= 1.05e-6
        assert problem.objective(solution.x) == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("stages", usually(ANALYSIS_ENDINGS, "RoughSplitting"))
def test_eager_and_vmap_under_jit_agree_with_analysis(stages, rng):
    make, tol = ANALYSIS_ENDINGS[stages]
    problem = make(rng)
    staged, route = solve_noting_stages(problem, tol)
    best = float(problem.objective(staged.x))
    assert route == stages
    mapped = jax.jit(jax.vmap(lambda b: l1jax.solve(problem._replace(b=b), tol=tol)))
    pair = mapped(jnp.stack([0 * problem.b, problem.b]))
    assert staged.converged & pair.converged.all()
    assert not pair.x[0].any()
    assert problem.objective(pair.x[1]) == pytest.approx(best, rel=2 * tol)


@pytest.mark.manual
def test_each_stage_as_users_compile_it():
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-m", "tests.solvers.auto.endings"]
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[3], check=True)


def test_a_stage_compiles_when_it_is_first_reached_and_never_again(rng, compilations):
    def programs(k):
        A, before = draw(rng, (200, 661)), compilations()
        assert l1jax.solve(l1jax.BasisPursuit(A, A @ sparse(rng, 661, k))).converged
        return compilations() - before

    first, easy, hard, hard_again = map(programs, (5, 5, 180, 180))
    assert min(first, hard) > 0
    assert easy == hard_again == 0


def test_small_matrices_of_other_shapes_compile_nothing(rng, compilations):
    def solve(m, n):
        A = draw(rng, (m, n))
        return l1jax.solve(l1jax.Lasso(A, A[:, 0], 10.0)).x

    solve(100, 256)
    before = compilations()
    assert [solve(m, 2 * m).shape for m in (90, 110, 130)] == [(180,), (220,), (260,)]
    assert compilations() == before


def test_the_least_recently_used_programs_are_released(monkeypatch, compilations):
    monkeypatch.setattr(_programs, "_entries", type(_programs._entries)())
    monkeypatch.setattr(_programs, "CAPACITY", 3)
    double = _programs.program(lambda x: 2 * x)

    def compiles(n):
        before = compilations()
        np.testing.assert_array_equal(double(np.ones(n)), 2)
        return compilations() > before

    assert [compiles(n) for n in (1, 2, 3, 1, 4, 1, 2)] == [1, 1, 1, 0, 1, 0, 1]
    l1jax.clear_caches()
    assert compiles(2)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_mappings_level_off(monkeypatch):
    monkeypatch.setattr(_programs, "_entries", type(_programs._entries)())
    monkeypatch.setattr(_programs, "CAPACITY", 15)

    def mappings_after(sides):
        for m in sides:
            l1jax.solve(l1jax.Lasso(np.eye(m, 700), np.ones(m), 0.5))
        return Path("/proc/self/maps").read_text().count("\n")

    start, warm, later = map(mappings_after, ([], range(2, 5), range(5, 11)))
    assert later - warm < (warm - start) / 2


@pytest.mark.parametrize("rows", [300, 500, 1000, 2000])
def test_a_jitted_working_set_at_most_doubles(rows):
    problem = l1jax.Lasso(np.ones((rows, 5000)), np.ones(rows), 1.0)
    sizes = l1jax.solvers.Auto().list_stages(problem, Call(on_demand=False))[0].solver.sizes
    assert sizes[0] <= 240 < rows <= sizes[-1]
    assert np.all(np.diff(sizes) <= sizes[:-1])
