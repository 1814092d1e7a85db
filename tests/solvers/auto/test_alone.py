"""Each solver on Auto's list, by its `init` and `step` alone, with no driver."""

import inspect
import re

import jax
import numpy as np
import pytest
import scipy.sparse

import l1jax
from l1jax import Status, solvers
from l1jax.operators import Convolution, Gradient, Identity
from l1jax.problems.stacked import restate
from l1jax.solvers import auto
from l1jax.solvers.exchange.solver import Exchange
from l1jax.solvers.interior_point import AnalysisInteriorPoint
from l1jax.solvers.primal_dual import PrimalDual
from l1jax.solvers.proximal_cg import ProximalCG, WhitenedCG
from l1jax.solvers.refit import Refit
from l1jax.solvers.semismooth.solver import SemismoothNewton
from l1jax.solvers.splitting import RoughSplitting, Splitting
from l1jax.solvers.working_set import WorkingSet, WorkingSetPath
from tests.reference import certificate, draw, optimum, random_problem, sparse
from tests.structured import Case, differences


def run(solver, problem, most, tol=1e-9):
    """The state once the solver halts, or has taken `most` steps."""
    state = jax.jit(solver.init)(problem)
    state = state._replace(tol=np.float64(tol), max_steps=np.int32(most))
    going = lambda state: (state.halt < 0) & (state.steps < most)  # noqa: E731
    state = jax.lax.while_loop(going, lambda state: solver.step(problem, state), state)
    return jax.jit(solver.finish)(problem, state)


def plain(model, **options):
    def make(rng):
        problem = random_problem(rng, model, **options)
        return problem, optimum(problem)

    return make


def stored_sparsely(rng):
    problem = random_problem(rng, "Lasso")
    A = scipy.sparse.csc_array(np.asarray(problem.A.matrix))
    return l1jax.Lasso(A, problem.b, problem.lam), optimum(problem)


def blurred(rng):
    A = Convolution([0.5, 1, 0.5], 48, "valid")
    problem = l1jax.BasisPursuit(A, A @ sparse(rng, 48, 4))
    return problem, optimum(problem)


def refitting(rng):
    problem = l1jax.Lasso(draw(rng, (20, 48)), draw(rng, 20), 1.0, weights=[0] * 6 + [np.inf] * 42)
    return problem, np.linalg.lstsq(problem.A.matrix[:, :6], problem.b)[1][0] / 2


def denoising(rng):
    b = np.repeat([0.0, 2.0, 1.0], 8) + 0.3 * draw(rng, 24)
    given, options = (Identity(24), b), {"analysis": Gradient(24)}
    case = Case(
        "Lasso", given, {"lam": 0.5}, options, np.eye(24), b, differences((24,)), np.arange(24)
    )
    return restate(case.problem), case.optimum()


# The solver, its problem and steps, and how close it comes to the optimum.
CASES = {
    "Exchange": (Exchange(), plain("BPDN", k=12), 120, 1e-7),
    "ProximalCG": (ProximalCG(), plain("Lasso"), 200, 1e-7),
    "WorkingSet": (WorkingSet((64,), 64), plain("BasisPursuit", k=12), 2000, 1e-7),
    "SparseWorkingSet": (WorkingSet((512,), 512, True), stored_sparsely, 2000, 1e-7),
    "WorkingSetPath": (WorkingSetPath((64,), 64), plain("Lasso"), 2000, 1e-7),
    "Refit": (Refit(), refitting, 200, 1e-7),
    "FISTA": (solvers.FISTA(restart=True), plain("RelaxedBPDN"), 2000, 1e-7),
    "PrimalDual": (PrimalDual(), plain("BasisPursuit", k=12), 20_000, 1e-7),
    "PrimalDual on L1L1": (PrimalDual(), plain("L1L1", k=12), 20_000, 1e-7),
    "WhitenedCG": (WhitenedCG(), blurred, 200, 1e-7),
    "InteriorPoint": (solvers.InteriorPoint(), plain("BasisPursuit", k=12), 30, 1e-7),
    "AnalysisInteriorPoint": (AnalysisInteriorPoint(), denoising, 30, 1e-7),
    "SemismoothNewton": (SemismoothNewton(), plain("Lasso"), 200, 1e-7),
    "Splitting": (Splitting(), denoising, 1000, 1e-7),
    "RoughSplitting": (RoughSplitting(direct=True), denoising, 250, 1e-3),
}


def test_every_solver_on_the_list_has_a_case():
    built = set(re.findall(r"(\w+)\(", inspect.getsource(auto))) - {"Auto"}
    classes = {name: cls for name in built if inspect.isclass(cls := getattr(auto, name, None))}
    listed = {name for name, cls in classes.items() if issubclass(cls, solvers.Solver)}
    assert listed == {type(case[0]).__name__ for case in CASES.values()}


@pytest.mark.parametrize("name", CASES)
def test_it_reaches_clarabels_optimum(name, rng):
    solver, make, most, accuracy = CASES[name]
    problem, best = make(rng)
    state = run(solver, problem, most, max(accuracy / 100, 1e-4 * (name == "RoughSplitting")))
    assert problem.objective(state.x) == pytest.approx(best, rel=accuracy)
    if solver.self_checking:
        assert state.halt == Status.CONVERGED
    if solver.self_checking and make not in (denoising, refitting):
        assert max(certificate(problem, state.x, state.y)) <= accuracy


def test_proximal_cg_proves_an_easy_problem_and_abandons_a_hard_one(rng):
    easy, hard = (random_problem(rng, "BasisPursuit", m=60, n=200, k=k) for k in (5, 50))
    state = run(ProximalCG(), easy, 1000)
    assert state.halt == Status.CONVERGED
    assert max(certificate(easy, state.x, state.y)) < 1e-9
    state = run(ProximalCG(), hard, 1000)
    assert state.halt == Status.STALLED
    assert state.steps < 200


def test_auto_has_an_init_and_a_step_too(rng):
    problem = random_problem(rng, "BasisPursuit", k=12)
    state = solvers.Auto().step(problem, solvers.Auto().init(problem))
    assert state.halt == Status.CONVERGED
    assert max(certificate(problem, state.x, state.y)) <= 1e-6
