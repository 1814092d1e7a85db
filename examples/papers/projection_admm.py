"""Experiments 1–4 and Table 1 of the projection ADMM paper, with exact basis pursuit beside them.

Its PALM and DALM are the primal and dual ADM. Its A = ΨΦ, for a Gaussian Ψ and an orthonormal Φ,
is again Gaussian, and Φ changes no error, so A is drawn directly. It gives no step limit, ρ or
lasso parameter: each solver has its defaults and the same limit here.
"""

import functools
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import l1jax
from examples.papers.harness import Beside, Row, Run, draw
from l1jax import solvers, trials

N, MOST_STEPS = 256, 5000
SUCCESS = {0.0: 1e-6, 1e-4: 1e-3}  # for each σ, the relative error that counts as a success
SOLVERS = {
    "ADMM": solvers.ProjectionADMM(),
    "PALM": solvers.PrimalADM(),
    "DALM": solvers.DualADM(),
    "FISTA": solvers.FISTA(),
    "OMP": solvers.OMP(),
    "exact BP": solvers.Homotopy(),
}
# The printed success rates without noise, in per cent, by method, m and k.
PRINTED = {
    (name, m, k): rate
    for name, ms, ks, rates in [
        ("ADMM", [128] * 6, (36, 41, 46, 51, 56, 61), (100, 97, 72, 32, 9, 0)),
        ("ADMM", (65, 75, 85, 95), [20] * 4, (35, 63, 78, 90)),
        ("ADMM", [100] * 5, (26, 31, 36, 41, 56), (99, 82, 33, 10, 5)),
        ("PALM", [100] * 5, (26, 31, 36, 41, 56), (98, 69, 24, 3, 0)),
        ("DALM", [100] * 5, (26, 31, 36, 41, 56), (99, 76, 27, 3, 0)),
    ]
    for m, k, rate in zip(ms, ks, rates, strict=True)
}
PRINTED_SECONDS = {
    "ADMM": {500: 0.0585, 1000: 0.276, 2000: 0.891, 4000: 6.44, 8000: 47.9},
    "FISTA": {500: 0.21, 1000: 3.62, 2000: 10.9, 4000: 37.1, 8000: 168},
    "OMP": {500: 0.0234, 1000: 0.14, 2000: 2.03},
}


@functools.partial(jax.jit, static_argnums=0)
def recover(name: str, A: Any, b: Array, sigma: float, tol: float) -> tuple[Array, Array]:
    """A method's estimate of x, and its steps."""
    solver, noise = SOLVERS[name], sigma * b.size**0.5
    if name == "FISTA":
        # It solves the lasso, so lam falls tenfold at a time towards basis pursuit.
        def stage(x: Array, lam: Array) -> tuple[Array, Array]:
            problem = l1jax.Lasso(A, b, lam)
            solution = l1jax.solve(problem, solver, tol=1e-3, max_steps=MOST_STEPS // 8, init=x)
            return solution.x, solution.steps

        lams = jnp.maximum(jnp.abs(A.H @ b).max() * 0.1 ** jnp.arange(1, 9), noise)
        x, steps = jax.lax.scan(stage, jnp.zeros(A.shape[1]), lams)
        return x, steps.sum()
    problem = l1jax.BPDN(A, b, noise) if name == "OMP" else l1jax.BasisPursuit(A, b)
    solution = l1jax.solve(problem, solver, tol=tol, max_steps=MOST_STEPS)
    return solution.x, solution.steps


def attempts(run: Run, name: str, m: int, n: int, k: int, sigma: float, count: int) -> Any:
    """Whether each trial succeeded, its steps and its seconds. Every method meets the same ones."""
    results = []
    for seed in range(count):
        A, x, b = jax.block_until_ready(draw(trials.gaussian, *run.shape(m, n, k), seed, sigma))
        start = time.perf_counter()
        estimate, steps = jax.block_until_ready(recover(name, A, b, sigma, SUCCESS[sigma] / 100))
        seconds = time.perf_counter() - start
        success = np.linalg.norm(np.subtract(estimate, x)) <= SUCCESS[sigma] * np.linalg.norm(x)
        results.append((success, int(steps), seconds))
    return np.array(results, float).T


def rates(run: Run, names: Sequence[str], m: int, k: int, sigma: float, count: int) -> Row:
    row: Row = {"σ": sigma, "m": m, "k": k}
    for name in names:
        rate = 100 * attempts(run, name, m, N, k, sigma, count)[0].mean()
        row[name] = Beside(rate, None if sigma else PRINTED.get((name, m, k)))
    return row


def rate_figure(
    run: Run, names: Sequence[str], across: str, curves: dict[str, list[tuple[int, int]]]
) -> list[Row]:
    """Success against m or k, along each curve of pairs (m, k), without and with noise."""
    count = run.trials(4, 1000)
    figure, (panels,) = run.panels(1, 2)

    def rows() -> Iterator[Row]:
        for sigma, axes in zip(SUCCESS, panels, strict=True):
            axes.set(xlabel=across, ylabel="success, %", title=f"σ = {sigma}")
            for group, (label, pairs) in enumerate(curves.items()):
                points = [rates(run, names, m, k, sigma, count) for m, k in pairs]
                for index, name in enumerate(names):
                    line = [p[across] for p in points], [p[name].ours for p in points]
                    colour = f"C{group if len(curves) > 1 else index}"
                    style = "x--" if name == "exact BP" else ".-"
                    axes.plot(*line, style, color=colour, label=f"{name}, {label}")
                yield from points

    table = run.table(f"per cent of {count} trials recovered, n = {N}", rows())
    run.save(figure)
    return table


def experiment_1(run: Run) -> list[Row]:
    curves = {
        f"m = {m}": [(m, k) for k in range(1, math.ceil(0.75 * m) + 1, run.pick(50, 15, 5))]
        for m in run.pick((128,), (52, 128), (26, 52, 78, 94, 128))
    }
    return rate_figure(run, ("ADMM", "exact BP"), "k", curves)


def experiment_2(run: Run) -> list[Row]:
    curves = {
        f"k = {k}": [(m, k) for m in run.pick((65,), (52, 75, 100, 128), range(k, N + 1, 5))]
        for k in run.pick((20,), (12, 20), (4, 12, 20, 28, 36))
    }
    return rate_figure(run, ("ADMM", "exact BP"), "m", curves)


def experiment_3(run: Run) -> list[Row]:
    sparsities = run.pick((26,), range(11, 52, 10), range(1, 72, 5))
    return rate_figure(run, list(SOLVERS), "k", {"m = 100": [(100, k) for k in sparsities]})


def table_1(run: Run) -> list[Row]:
    names, count = ("ADMM", "PALM", "DALM", "exact BP"), run.trials(8, 1000)
    rows = (rates(run, names, 100, k, 0.0, count) for k in (26, 31, 36, 41, 56))
    return run.table(f"per cent of {count} trials recovered, n = {N}", rows)


def experiment_4(run: Run) -> list[Row]:
    sizes = run.pick((500,), (256, 500), (500, 1000, 2000, 4000, 8000))
    count = run.trials(3, 1000)
    figure, (panels,) = run.panels(1, 2)

    def rows() -> Iterator[Row]:
        for sigma, axes in zip(SUCCESS, panels, strict=True):
            axes.set(xlabel="n", ylabel="seconds for a success", title=f"σ = {sigma}")
            for name in SOLVERS:
                times = []
                for n in sizes:
                    case = functools.partial(attempts, run, name, n // 2, n, round(n / 6))
                    case(0.0, 1)  # compiles
                    success, steps, seconds = case(sigma, count)
                    times.append(seconds[success > 0].mean() if success.any() else math.nan)
                    printed = None if sigma else PRINTED_SECONDS.get(name, {}).get(n)
                    row = {"σ": sigma, "method": name, "n": n, "success, %": 100 * success.mean()}
                    yield {**row, "steps": steps.mean(), "s": Beside(times[-1], printed)}
                axes.semilogy(sizes, times, ".-", label=name)

    table = run.table(f"m = n/2, k = m/3, {count} trials", rows())
    run.save(figure)
    return table


EXPERIMENTS = {
    "admm-experiment-1": experiment_1,
    "admm-experiment-2": experiment_2,
    "admm-experiment-3": experiment_3,
    "admm-experiment-4": experiment_4,
    "admm-table-1": table_1,
}
