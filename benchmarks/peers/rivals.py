"""Each solver as a function from a case and a tolerance to x and its count of products.

Imports are local, so that a first call's memory is that of one package.
"""

import functools
from collections.abc import Callable

import numpy as np

from benchmarks.peers.cases import Case, dct_operator

Answer = tuple[np.ndarray, int | None]


def ours(case: Case, tol: float, copy: bool = False) -> Answer:
    """Building the operator and the problem, with their checks, and solving it.

    Like each peer, it is handed a matrix in its own layout, unless it is to `copy` NumPy's.
    """
    import l1jax

    if case.rows is None:
        A = case.matrix if copy else case.on_device
    else:
        A = l1jax.operators.PartialDCT(case.n, case.rows)
    if case.lam:
        problem: l1jax.Problem = l1jax.Lasso(A, case.b, case.lam)
    else:
        problem = (
            l1jax.BPDN(A, case.b, case.epsilon) if case.epsilon else l1jax.BasisPursuit(A, case.b)
        )
    solution = l1jax.solve(problem, tol=tol)
    return np.asarray(solution.x), int(solution.products)


def _spgl1(case: Case, tol: float) -> Answer:
    import spgl1

    A = case.matrix if case.rows is None else dct_operator(case.n, case.rows)
    x, _, _, info = spgl1.spgl1(
        A, case.b, sigma=case.epsilon, opt_tol=tol, bp_tol=tol, iter_lim=5000
    )
    return x, info["nprodA"] + info["nprodAt"]


def _lars(case: Case, tol: float) -> Answer:
    from sklearn.linear_model import lars_path

    # Its path ends at an absolute correlation of about 1e-7, so b's scale sets the accuracy.
    scale = 1e-7 / tol
    options = {"alpha_min": scale * case.level / case.b.size, "max_iter": 10**4}
    path = lars_path(case.by_columns, scale * case.b, method="lasso", return_path=False, **options)
    return path[2] / scale, None


def _highs(case: Case, tol: float) -> Answer:
    from scipy.optimize import linprog

    A, options = case.by_columns, {"presolve": False, "time_limit": case.time_limit}
    parts = linprog(np.ones(2 * case.n), A_eq=np.hstack([A, -A]), b_eq=case.b, options=options).x
    return np.zeros(case.n) if parts is None else parts[: case.n] - parts[case.n :], None


def _scikit_learn(case: Case, tol: float) -> Answer:
    from sklearn.linear_model import Lasso

    model = Lasso(
        case.lam / case.b.size, fit_intercept=False, tol=tol, max_iter=10**5, copy_X=False
    )
    return model.fit(case.by_columns, case.b, check_input=False).coef_, None


def _celer(case: Case, tol: float) -> Answer:
    from celer import Lasso

    model = Lasso(case.lam / case.b.size, fit_intercept=False, tol=tol)
    return model.fit(case.by_columns, case.b).coef_, None


def _skglm(case: Case, tol: float) -> Answer:
    from skglm import Lasso

    model = Lasso(case.lam / case.b.size, fit_intercept=False, tol=tol)
    return model.fit(case.by_columns, case.b).coef_, None


RIVALS: dict[str, Callable[[Case, float], Answer]] = {
    "l1jax": ours,
    "l1jax from NumPy": functools.partial(ours, copy=True),
    "spgl1": _spgl1,
    "LARS": _lars,
    "HiGHS": _highs,
    "scikit-learn": _scikit_learn,
    "celer": _celer,
    "skglm": _skglm,
}
