"""For each of Auto's stages, a problem that ends in it. Run as a script, it solves them all."""

import jax
import numpy as np
import scipy.sparse

import l1jax
from l1jax._compile.programs import observer
from l1jax.drivers import cascade
from l1jax.drivers.batching.plan import Plan
from l1jax.drivers.request import read_request
from l1jax.operators import Convolution, Gradient, Identity, PartialDCT
from tests.matrices import blur
from tests.reference import certificate, draw, sparse


def _lasso(A, x, share, rng):
    b = np.asarray(A @ x)
    b = b + 0.02 * np.std(b) * draw(rng, b.size)
    return l1jax.Lasso(A, b, share * np.abs(A.T @ b).max())


def ricker(width):
    t = np.arange(-5 * width, 5 * width + 1) / width
    return (1 - t**2) * np.exp(-(t**2) / 2)


def _close_spikes(rng):
    A, x = Convolution(ricker(4), 600), np.zeros(600)
    x[[100, 101, 103, 300, 302, 303, 500]] = 1, -1, 1, 1, -2, 1, 1
    return l1jax.BasisPursuit(A, A @ x)


def _words(rng):
    A = scipy.sparse.random_array((400, 1500), density=0.02, rng=rng, format="csc")
    return _lasso(A, sparse(rng, 1500, 20), 0.05, rng)


# The stages that run, and the problem.
ENDINGS = {
    "ProximalCG": lambda rng: _lasso(draw(rng, (40, 100)), sparse(rng, 100, 4), 0.1, rng),
    "WorkingSet": lambda rng: _lasso(draw(rng, (100, 20)), sparse(rng, 20, 4), 0.01, rng),
    "SparseWorkingSet": _words,
    "ProximalCG, WorkingSet": lambda rng: _lasso(blur(3), sparse(rng, 100, 6), 1e-3, rng),
    "ProximalCG, InteriorPoint": lambda rng: l1jax.BasisPursuit(
        draw(rng, (40, 100)), draw(rng, 40)
    ),
    "ProximalCG, PrimalDual": lambda rng: l1jax.BasisPursuit(
        PartialDCT(64, rng.permutation(64)[:24]), draw(rng, 24)
    ),
    "ProximalCG, FISTA": lambda rng: _lasso(
        Convolution([1.0, 1.6, 1.0], 600), draw(rng, 600), 0.004, rng
    ),
    "ProximalCG, FISTA, WorkingSet": lambda rng: _lasso(
        Convolution(ricker(4), 600), sparse(rng, 600, 20), 0.005, rng
    ),
    "ProximalCG, PrimalDual, WorkingSet, WhitenedCG": _close_spikes,
}


def _variation(rng, side, lam):
    D, image = Gradient((side, side)), np.kron(draw(rng, (2, 2)), np.ones((side // 2, side // 2)))
    b = image.ravel() + 0.1 * draw(rng, image.size)
    return l1jax.Lasso(Identity(b.size), b, lam, analysis=D)


def _trend(rng):
    b, D = np.abs(np.linspace(-1, 2, 200)) + 0.1 * draw(rng, 200), np.diff(np.eye(200), 3, axis=0)
    return l1jax.Lasso(Identity(200), b, 100.0, analysis=D)


def _mixed_trend(rng):
    problem, A = _trend(rng), np.linalg.qr(draw(rng, (200, 200)))[0]
    return l1jax.Lasso(A, A @ problem.b, problem.lam, analysis=problem.analysis)


# Likewise with `analysis`, and the tolerance.
ANALYSIS_ENDINGS = {
    "RoughSplitting": (lambda rng: _variation(rng, 48, 0.1), 1e-2),
    "Splitting": (lambda rng: _variation(rng, 8, 0.1), 1e-6),
    "Splitting, AnalysisInteriorPoint": (_mixed_trend, 1e-6),
    "AnalysisInteriorPoint": (_trend, 1e-6),
}


def keep_only(monkeypatch, *names):
    """Fail if a trial reaches any other of Auto's solvers."""
    for_stage = cascade.for_stage

    def watched(request, stage, last, found):
        assert stage.name in names, f"{stage.name} was needed"
        return for_stage(request, stage, last, found)

    monkeypatch.setattr(cascade, "for_stage", watched)


def layouts(problem, **options):
    """Each stage's, for a batch."""
    request, plan = read_request(problem, None, None, None, "gap", None), Plan.read(**options)
    stages = cascade.Cascade.of(request, plan).stages(request, batch=True)
    requests = {each.name: cascade.for_stage(request, each, False, None) for each in stages}
    return {name: cascade.lay_out(each, plan, None) for name, each in requests.items()}


class Route(list):
    """Notes the stages that an eager solve enters."""

    entered = list.append

    def compiling(self, active):
        pass

    def advanced(self, steps, error):
        pass


def solve_noting_stages(problem, tol=None):
    route, request = Route(), read_request(problem, None, tol, None, "gap", None)
    token = observer.set(route)
    try:
        return cascade.Cascade.of(request, Plan.read())(request), ", ".join(route)
    finally:
        observer.reset(token)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for stages, make in ENDINGS.items():
        problem = make(np.random.default_rng(0))
        solution, route = solve_noting_stages(problem)
        assert route == stages, (route, stages)
        assert max(certificate(problem, solution.x, solution.y)) <= 1.05e-6, stages
