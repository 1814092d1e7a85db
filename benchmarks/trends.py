"""Trend filters and total variation on graphs, beside Clarabel's own solve time."""

import itertools
from typing import Any

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse

import l1jax
from benchmarks import data
from benchmarks.summary import record
from benchmarks.timing import print_table, race
from l1jax import operators as op
from l1jax._linalg.elimination import release_plans

LAM, GRAPH_LAM, HIDDEN = 50.0, 0.5, 0.3


def _clarabel(rows: np.ndarray, b: np.ndarray, lam: float, D: Any) -> tuple[float, float]:
    """Its seconds, without CVXPY's, and its objective; at our default tolerance."""
    x = cp.Variable(D.shape[1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x[rows] - b) / 2 + lam * cp.norm1(D @ x)))
    problem.solve(cp.CLARABEL, tol_gap_rel=1e-6, tol_feas=1e-6)
    return problem.solver_stats.solve_time, problem.value


def _row(name: str, y: np.ndarray, hidden: float, lam: float, D: Any, matrix: Any) -> list[Any]:
    rows = np.flatnonzero(np.random.default_rng(1).random(y.size) >= hidden)

    def solve() -> l1jax.Solution:
        release_plans()  # planning a sparse factorisation counts, as it does for Clarabel
        A = op.Sampling(y.size, rows) if hidden else op.Identity(y.size)
        return l1jax.solve(l1jax.Lasso(A, y[rows], lam, analysis=D), progress=False)

    solution, ours = solve(), race({"l1jax": solve}, 3)["l1jax"]
    theirs, best = min(_clarabel(rows, y[rows], lam, matrix) for _ in range(1 + (y.size < 10**4)))
    x = np.asarray(solution.x)
    objective = np.sum((x - y)[rows] ** 2) / 2 + lam * np.abs(matrix @ x).sum()
    assert solution.converged and objective <= best * (1 + 1e-6), (name, solution)
    family = "total variation on graphs" if "points" in name else "trend filters"
    record(family, f"{name}; {hidden:.0%} unobserved", ours, {"Clarabel": theirs})
    return [
        name,
        f"{hidden:.0%}",
        solution.steps,
        f"{1e3 * ours:.0f}",
        f"{1e3 * theirs:.0f}",
        f"{theirs / ours:.1f}",
    ]


def _trend(n: int, order: int, hidden: float, form: str = "Difference") -> list[Any]:
    taps = np.diff(np.eye(order + 1), order, axis=0)[0]
    matrix = scipy.sparse.diags_array(list(taps), offsets=range(order + 1), shape=(n - order, n))
    D = (
        matrix.toarray()
        if form == "dense"
        else matrix
        if form == "SciPy"
        else op.Difference(n, order)
    )
    return _row(
        f"order {order}, n = {n:,}, {form}", data.random_walk(n), hidden, LAM, D, matrix.tocsr()
    )


def _graph(n: int, dimensions: int, hidden: float) -> list[Any]:
    D, y = data.neighbour_graph(n, dimensions)
    return _row(f"{n:,} points in {dimensions} dimensions", y, hidden, GRAPH_LAM, D, D)


def _growth(n: int) -> list[Any]:
    problem = l1jax.Lasso(op.Identity(n), data.random_walk(n), LAM, analysis=op.Difference(n, 2))
    memory = jax.jit(l1jax.solve).lower(problem).compile().memory_analysis()
    seconds = race({"l1jax": lambda: l1jax.solve(problem)}, 3)["l1jax"]
    return [f"{n:,}", f"{1e3 * seconds:.0f}", f"{memory.temp_size_in_bytes / 2**20:.1f}"]


def main() -> None:
    """Print the tables."""
    header = ["problem", "unobserved", "steps", "l1jax, ms", "Clarabel, ms", "speed-up"]
    cases = [
        *((n, order, 0) for n in (2500, 100_000) for order in (1, 2, 3, 4)),
        *((n, 2, HIDDEN) for n in (2500, 100_000)),
        (2500, 2, 0, "dense"),
        (100_000, 2, 0, "SciPy"),
    ]
    print_table("Trend filters", header, itertools.starmap(_trend, cases))
    graphs = [(n, 2, hidden) for n in (3000, 30_000) for hidden in (0, HIDDEN)] + [
        (3000, 5, HIDDEN)
    ]
    print_table("Graphs", header, itertools.starmap(_graph, graphs))
    print_table("Growth", ["n", "ms", "working MiB"], map(_growth, (1000, 10_000, 100_000, 10**6)))
