"""Bounds, the elastic net and sparse groups, on the correlated 500×5000 matrices."""

import functools
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import skglm
from sklearn import linear_model

import l1jax
from benchmarks import data
from benchmarks.timing import print_table, race
from l1jax.penalties import ElasticNet, SparseGroup

RIDGE, WIDTH, SHARE, GAP = 1.0, 5, 0.5, 1e-6


def _peer(kind: Any, A: np.ndarray, b: np.ndarray, lam: float) -> Any:
    """At the loosest tolerance that reaches the gap."""
    problem = l1jax.Lasso(A, b, lam, penalty=ElasticNet(RIDGE))
    alpha, ratio = lam * (1 + RIDGE) / len(b), 1 / (1 + RIDGE)
    for tol in 10.0 ** -np.arange(2, 14):
        model = kind(alpha=alpha, l1_ratio=ratio, fit_intercept=False, tol=tol, max_iter=10**4)
        with warnings.catch_warnings(action="ignore"):
            if l1jax.certify(problem, model.fit(A, b).coef_).gap <= GAP:
                break
    return lambda: model.fit(A, b).coef_


def _row(rho: float, share: float) -> list[Any]:
    A, b = data.correlated(500, 5000, rho)
    lam, matrix, columns = (
        share * np.abs(b @ A).max(),
        l1jax.operators.Dense(A),
        np.asfortranarray(A),
    )

    def solve(level: float, **options: Any) -> Any:
        solution = l1jax.solve(l1jax.Lasso(matrix, b, level, **options), progress=False)
        assert solution.converged
        return solution.x

    bound = 0.3 * float(np.abs(solve(lam)).max())
    ours = {
        "lasso": {},
        "bounded": {"bounds": (-bound, bound)},
        "groups": {"groups": WIDTH},
        "sparse groups": {"penalty": SparseGroup(WIDTH, SHARE)},
        "elastic net": {"penalty": ElasticNet(RIDGE)},
    }
    rivals = {}
    for name, options in ours.items():  # each at that share of the lam that makes its own x zero
        largest = l1jax.Lasso(matrix, b, 1.0, **options).penalty.gauge(jnp.asarray(b @ A))
        rivals[name] = functools.partial(solve, share * float(largest), **options)
    for kind in (linear_model.ElasticNet, skglm.ElasticNet):
        rivals[kind.__module__] = _peer(kind, columns, b, lam)
    return [f"{rho}; {share}", *(f"{1e3 * seconds:.0f}" for seconds in race(rivals, 3).values())]


def main() -> None:
    """Print the table."""
    header = [
        "lasso",
        "bounded",
        "groups",
        "sparse groups",
        "elastic net",
        "scikit-learn's",
        "skglm's",
    ]
    rows = (_row(rho, share) for rho in (0.6, 0.95) for share in (0.1, 0.02))
    print_table("Other penalties, ms", ["correlation; lam over its largest", *header], rows)
