"""Independent answers: CVXPY with Clarabel, HiGHS, and the certificate in plain NumPy."""

import warnings

import cvxpy as cp
import jax
import numpy as np
from scipy.optimize import linprog

import l1jax

MODELS = ("BasisPursuit", "BPDN", "Lasso", "L1L1", "RelaxedBPDN")
OPTIONS = ("plain", "weights", "nonneg", "complex", "real")


def draw(rng, shape, complex_=False):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if complex_ else values


def sparse(rng, n, k, complex_=False):
    x = np.zeros(n, complex if complex_ else float)
    x[rng.choice(n, k, replace=False)] = draw(rng, k, complex_)
    return x


def build(model, A, b, noise=None, **options):
    """The named model, with scalars that suit the data. `noise` is the norm of b's noise."""
    matrix = np.asarray(A.to_dense() if hasattr(A, "to_dense") else A)
    epsilon = 0.05 * np.linalg.norm(b) if noise is None else noise
    lam = 0.05 * np.abs(matrix.conj().T @ b).max()
    scalars = {
        "BasisPursuit": (),
        "BPDN": (epsilon,),
        "Lasso": (lam,),
        "L1L1": (0.25 * np.abs(matrix).sum(0).mean(),),
        "RelaxedBPDN": (epsilon / 2, lam),
    }[model]
    return getattr(l1jax, model)(A, b, *scalars, **options)


def random_problem(rng, model, option="plain", m=20, n=48, k=4, orthonormal=False):
    """A Gaussian instance of a model with one of `OPTIONS`, noisy unless it is basis pursuit."""
    complex_ = option in ("complex", "real")
    A = draw(rng, (m, n), complex_)
    if orthonormal:
        A = np.linalg.qr(A.T)[0].T
    x = sparse(rng, n, k, option == "complex")
    x = np.abs(x) if option == "nonneg" else x
    b = A @ x
    if model != "BasisPursuit":
        b = b + 0.02 * np.linalg.norm(b) / np.sqrt(m) * draw(rng, m, complex_)
    options = {"nonneg": option == "nonneg", "real": option == "real"}
    if option == "weights":
        weights = rng.uniform(0.5, 2, n)
        weights[np.flatnonzero(x)[0]], weights[np.flatnonzero(x == 0)[0]] = 0, np.inf
        options["weights"] = weights
    return build(model, l1jax.operators.Dense(A, orthonormal_rows=orthonormal), b, **options)


def iterate(solver, problem, steps):
    """The state after some steps of a user's own loop."""
    state, step = jax.jit(solver.init)(problem), jax.jit(solver.step)
    for _ in range(steps):
        state = step(problem, state)
    return state


def data(problem):
    """A, b and the weights in double precision, with epsilon, lam and nu (0 where absent)."""
    A, b = np.asarray(problem.A.to_dense()) * np.ones(1), np.asarray(problem.b) * np.ones(1)
    w = np.ones(A.shape[1]) * (1 if problem.weights is None else np.asarray(problem.weights))
    return A, b, w, *(float(getattr(problem, name, 0)) for name in ("epsilon", "lam", "nu"))


def optimum(problem):
    """The optimal `problem.objective`, by Clarabel."""
    A, b, w, epsilon, lam, nu = data(problem)
    A, w = A[:, np.isfinite(w)], w[np.isfinite(w)]
    x = cp.Variable(A.shape[1], complex=np.iscomplexobj(b) and not problem.real)
    constraints = [x >= 0] if problem.nonneg else []
    return conic_minimum(w @ cp.abs(x), A @ x - b, constraints, epsilon, lam, nu)


def conic_minimum(penalty, r, constraints, epsilon=0, lam=0, nu=0, **settings):
    """Clarabel's least objective for the model with these scalars, from CVXPY expressions."""
    if nu:
        objective = penalty + cp.sum(cp.abs(r)) / nu
    elif lam:
        objective = cp.square(cp.pos(cp.norm(r) - epsilon)) / 2 + lam * penalty
    else:
        objective = penalty
        constraints = [*constraints, cp.norm(r) <= epsilon if epsilon else r == 0]
    with warnings.catch_warnings(action="ignore"):
        return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **settings)


def highs(A, b):
    """The basis pursuit solution of real data, by HiGHS."""
    n = A.shape[1]
    parts = linprog(np.ones(2 * n), A_eq=np.hstack([A, -A]), b_eq=b, method="highs").x
    return parts[:n] - parts[n:]


def certificate(problem, x, y):
    """The gap and the infeasibility of x and y as they are: y is not rescaled."""
    A, b, w, epsilon, lam, nu = data(problem)
    x, y = np.asarray(x) * np.ones(1), np.asarray(y) * np.ones(1)
    finite = np.isfinite(w)
    assert not x[~finite].any()
    assert not problem.real or np.isrealobj(x)
    assert not problem.nonneg or x.min() >= 0
    g = A.conj().T @ y
    pull = np.maximum(g.real, 0) if problem.nonneg else np.abs(g.real if problem.real else g)
    positive = finite & (w > 0)
    excess = (pull[positive] / w[positive]).max(initial=0) - 1
    free = pull[w == 0].max(initial=0) / (w[positive].min() if positive.any() else 1)
    r = b - A @ x
    distance = max(np.linalg.norm(r) - epsilon, 0)
    primal, violation = w[finite] @ np.abs(x[finite]), 0
    if nu:
        primal += np.abs(r).sum() / nu
        excess = max(excess, nu * np.abs(y).max() - 1)
    elif lam:
        primal += distance**2 / (2 * lam)
    else:
        violation = distance / (np.linalg.norm(b) or 1)
    dual = np.vdot(b, y).real - epsilon * np.linalg.norm(y) - lam / 2 * np.linalg.norm(y) ** 2
    return abs(primal - dual) / (primal or 1), max(violation, free, excess)


def assert_optimal(problem, solution, tol=1e-6, objective=None):
    """Converged, with a certificate that NumPy confirms, at Clarabel's objective."""
    assert solution.converged, solution
    assert solution.status == l1jax.Status.CONVERGED
    gap, infeasibility = certificate(problem, solution.x, solution.y)
    assert max(gap, infeasibility) <= 1.05 * tol, (gap, infeasibility)
    objective = optimum(problem) if objective is None else objective
    np.testing.assert_allclose(problem.objective(solution.x), objective, rtol=max(1e-5, 10 * tol))
