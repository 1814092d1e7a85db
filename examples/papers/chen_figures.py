"""Figures 1–4 of Chen et al. (2015), and the run at n = 2¹⁷ of their 2013 preprint."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import l1jax
from examples.papers.chen_tables import SIGMA, trial
from examples.papers.harness import Beside, Row, Run, average, draw, trace
from l1jax import solvers, trials

COLOURS = {1: "tab:red", 3: "tab:blue", 5: "goldenrod"}
MARKERS = "sDv"


def _half_sampled(run: Run, theta: float) -> tuple[l1jax.Problem, Any]:
    n = run.pick(0, 2**13, 2**15)
    A, x, b = draw(trials.partial_dct, *run.shape(n // 2, n, round(0.05 * n)), 0, 0.0, theta)
    return l1jax.BasisPursuit(A, b), x


def _first_below(curve: Any, level: float) -> int | None:
    steps = np.flatnonzero(np.asarray(curve) < level)
    return int(steps[0]) + 1 if steps.size else None


def figure_1(run: Run) -> list[Row]:
    """The ratio β/α. The text does not give the fixed α, so this is the library's default."""
    problem, x = _half_sampled(run, 1.0)
    m, n = problem.A.shape
    alpha = 20 * m / n / float(np.abs(problem.A.H @ problem.b).max())
    figure, ((axes,),) = run.panels(1, 1)
    rows = []
    for divisor in (1, 2, 4):
        solver = solvers.Proximity(alpha, 0.999 * alpha / divisor, continuation=False)
        curve = trace(problem, x, solver, run.pick(50, 1000, 1000))["relative error"]
        axes.semilogy(curve, label=f"β/α = 0.999/{divisor}")
        rows.append({"β/α": 0.999 / divisor, "steps to 1e-12": _first_below(curve, 1e-12)})
    axes.set(xlabel="step", ylabel="relative ℓ2 error", title=f"Algorithm 2, n = {n}, θ = 1")
    run.save(figure)
    return run.table("the paper finds the largest ratio best", rows)


def figure_2(run: Run) -> list[Row]:
    """A fixed α against Algorithm 3's schedule."""
    problem, x = _half_sampled(run, 5.0)
    methods = {
        f"α = {alpha}": solvers.Proximity(alpha, 0.999 * alpha, continuation=False)
        for alpha in (0.0025, 0.005, 0.01, 0.02, 0.04, 0.08)
    }
    methods["Algorithm 3"] = solvers.Proximity(updates=6)
    figure, ((fixed, scheduled),) = run.panels(1, 2)
    rows = []
    for name, solver in methods.items():
        steps = run.pick(50, *[400 if solver.continuation else 2000] * 2)
        curve = trace(problem, x, solver, steps)["relative ℓ1 error"]
        axes = scheduled if solver.continuation else fixed
        axes.semilogy(np.maximum(curve, 1e-16), label=name, linewidth=0.8)
        axes.set(xlabel="step", ylabel="relative ℓ1 error")
        reached = Beside(_first_below(curve, 1e-14), 200 if solver.continuation else None)
        rows.append({"method": name, "steps to 1e-14": reached})
    run.save(figure)
    return run.table(f"n = {problem.A.shape[1]}, θ = 5, one trial", rows)


def scatter(ensemble: Any, names: tuple[str, ...], tol: float, run: Run) -> list[Row]:
    """Figures 3 and 4: each trial's error against its steps, at n = 2048."""
    shape, count = run.shape(512, 2048, 41), run.trials(2, 50)
    figure, (panels,) = run.panels(1, 2)

    def rows() -> Iterator[Row]:
        for noisy, axes in zip((False, True), panels, strict=True):
            axes.set(xlabel="steps", ylabel="relative ℓ2 error", yscale="log")
            axes.set_title("with noise" if noisy else "no noise")
            for theta, colour in COLOURS.items():
                for name, marker in zip(names, MARKERS, strict=False):
                    special = (name, theta, noisy) == ("NESTA", 5, False)
                    method = solvers.NESTA(mu=1e-8, variation=1e-13) if special else name
                    one = functools.partial(trial, ensemble, shape, theta, noisy, method)
                    results = [one(seed, tol) for seed in range(count)]
                    points = [[result[key] for result in results] for key in ("steps", "l2")]
                    axes.plot(
                        *points, marker, color=colour, mfc="none", label=f"{name}, θ = {theta}"
                    )
                    mean = average(results)
                    labels = {"σ": SIGMA[theta] * noisy, "θ": theta, "method": name}
                    yield {**labels, "ℓ2 error": mean["l2"], "steps": mean["steps"]}

    table = run.table(f"{ensemble.__name__}, mean of {count} trials", rows())
    run.save(figure)
    return table


def preprint(run: Run) -> list[Row]:
    """The preprint's Figure 4.2: three errors against time, at n = 2¹⁷."""
    n, count = run.pick(0, 2**13, 2**17), run.trials(2, 20)
    shape = run.shape(n // 4, n, round(0.02 * n))
    methods: dict[bool, dict[str, Any]] = {
        False: {
            "Algorithm 3": "Algorithm 3",
            "NESTA, μ = 1e-2": solvers.NESTA(mu=1e-2, variation=1e-8),
            "NESTA, μ = 1e-7": solvers.NESTA(mu=1e-7, variation=1e-12),
        },
        True: {"Algorithm 3": "Algorithm 3", "NESTA": "NESTA"},
    }
    errors = {"l2": "ℓ2 error", "l1": "ℓ1 error", "max": "ℓ∞ error"}
    figure, panels = run.panels(2, 3)

    def rows() -> Iterator[Row]:
        for noisy, named in methods.items():
            for theta, colour in COLOURS.items():
                for (name, method), marker in zip(named.items(), MARKERS, strict=False):
                    one = functools.partial(trial, trials.partial_dct, shape, theta, noisy, method)
                    if theta == 1:
                        one(0)  # compiles
                    mean = average([one(seed) for seed in range(count)])
                    for (key, label), axes in zip(errors.items(), panels[int(noisy)], strict=True):
                        style = {"color": colour, "mfc": "none", "label": f"{name}, θ = {theta}"}
                        axes.semilogy(mean["seconds"], mean[key], marker, **style)
                        axes.set(xlabel="seconds", ylabel=label)
                        axes.set_title("with noise" if noisy else "no noise")
                    labels = {"σ": SIGMA[theta] * noisy, "θ": theta, "method": name}
                    cells = {label: mean[key] for key, label in errors.items()}
                    yield {**labels, **cells, "s": mean["seconds"], "steps": mean["steps"]}

    table = run.table(f"partial DCT, n = {shape[1]}, mean of {count} trials", rows())
    run.save(figure)
    return table


EXPERIMENTS = {
    "chen-figure-1": figure_1,
    "chen-figure-2": figure_2,
    "chen-figure-3": functools.partial(
        scatter, trials.partial_wht, ("Algorithm 3", "DADM", "NESTA"), 1e-15
    ),
    "chen-figure-4": functools.partial(
        scatter, trials.orthonormal_gaussian, ("Algorithm 3", "DADM"), 1e-14
    ),
    "chen-preprint": preprint,
}
