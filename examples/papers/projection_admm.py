"""Experiments 1–4 and Table 1 of the projection ADMM paper, with exact basis pursuit beside them.

Its PALM and DALM are the primal and dual ADM. Its A = ΨΦ, for a Gaussian Ψ and an orthonormal Φ,
is again Gaussian, and Φ changes no error, so A is drawn directly. It gives no step limit, ρ, lasso
parameter or usable stopping rule. Here each solver has its defaults, and stops at its first
iterate that counts as a success, which favours none of them.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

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
    "FISTA": solvers.FISTA(restart=True),
    "OMP": solvers.OMP(),
}
FALL = 0.99  # FISTA solves the lasso, so its lam falls by this factor at each step
STRETCHES = (300, 600, 1000, 1500, 2200, 3300, MOST_STEPS)
FEW = 16  # trials, which are not worth compiling each stretch for
NOISY = ", noisy"
LARGEST_FOR_OMP = 2000  # n: the paper times it no further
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


class Trial(NamedTuple):
    """A signal, its measurements, their noise level, and the relative error that is a success."""

    x: Array
    b: Array
    sigma: float
    goal: float

    def is_met(self, estimate: Array) -> Array:
        return trials.relative_error(estimate, self.x) <= self.goal


def model(name: str, A: Any, trial: Trial) -> Callable[[Any], l1jax.Problem]:
    """The problem that a method works on, by step."""
    _, b, sigma, goal = trial
    if name == "OMP":
        return lambda _: l1jax.BPDN(A, b, sigma * b.size**0.5)
    if name != "FISTA":
        return lambda _: l1jax.BasisPursuit(A, b)
    peak = jnp.abs(A.H @ b).max()
    return lambda step: l1jax.Lasso(
        A, b, jnp.maximum(peak * jnp.maximum(FALL**step / 2, goal / 100), sigma)
    )


def attempt(name: str, A: Any, trial: Trial, most: Any, earlier: Any = None) -> solvers.State:
    """Step until a success, or until `most` steps have been taken in all."""
    solver, problem = SOLVERS[name], model(name, A, trial)

    def advance(state: solvers.State) -> solvers.State:
        state = dataclasses.replace(state, fixed=start.fixed)  # which `vmap` must not copy
        return dataclasses.replace(solver.step(problem(state.steps), state), fixed=None)

    def unfinished(state: solvers.State) -> Array:
        return ~trial.is_met(state.x) & (state.steps < most) & (state.halt < 0)

    start = solver.init(problem(0))
    first = dataclasses.replace(start, fixed=None) if earlier is None else earlier
    return jax.lax.while_loop(unfinished, advance, first)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def successes(name: str, m: int, n: int, k: int, sigma: float, goal: float, seeds: Array) -> Array:
    """Each trial has a matrix of its own. Every method meets the same trials."""

    def one(seed: Array) -> Array:
        A, x, b = draw(trials.gaussian, m, n, k, seed, sigma)
        if name == "exact BP":
            return trials.recovers(A, x).recovered
        trial = Trial(x, b, sigma, goal)
        return trial.is_met(attempt(name, A, trial, MOST_STEPS).x)

    return jax.lax.map(one, seeds)


@functools.partial(jax.jit, static_argnums=0)
def together(name: str, A: Any, batch: Trial, most: Any, earlier: Any) -> tuple[Any, Array]:
    """`attempt` on trials that share a matrix, and which have succeeded."""
    if name == "OMP":  # whose state is too large to hold for many
        x, steps = jax.lax.map(lambda t: ((end := attempt(name, A, t, most)).x, end.steps), batch)
        return steps, jax.vmap(Trial.is_met)(batch, x)
    states = jax.vmap(lambda trial, old: attempt(name, A, trial, most, old))(batch, earlier)
    return states, jax.vmap(Trial.is_met)(batch, states.x)


def side_by_side(name: str, A: Any, batch: Trial) -> tuple[np.ndarray, np.ndarray, float]:
    """Each trial's success and steps, and the CPU seconds of one trial's step.

    Those that succeed drop out from time to time. The first stretch, with all, is the one timed.
    """
    left, states = np.arange(len(batch.x)), None
    success, steps = np.zeros(left.size, bool), np.zeros(left.size, int)
    for most in STRETCHES if name != "OMP" and len(batch.x) > FEW else (MOST_STEPS,):
        arguments = A, jax.tree.map(lambda a, left=left: a[left], batch), most, states
        compiled, start = together.lower(name, *arguments).compile(), time.process_time()
        states, success[left] = jax.block_until_ready(compiled(*arguments))
        steps[left] = getattr(states, "steps", states)
        if arguments[-1] is None:
            work = steps.sum() if name == "OMP" else steps.max() * steps.size
            pace = (time.process_time() - start) / work
        states = jax.tree.map(lambda a, kept=~success[left]: a[kept], states)
        if not (left := left[~success[left]]).size:
            break
    return success, steps, pace


def rates(run: Run, names: Sequence[str], m: int, k: int, count: int) -> Row:
    """Per cent recovered by each method, without noise and with it."""
    row: Row = {"m": m, "k": k}
    for sigma, goal in SUCCESS.items():
        for name in (name for name in names if not sigma or name != "exact BP"):
            found = successes(name, *run.shape(m, N, k), sigma, goal, np.arange(count))
            printed = None if sigma else PRINTED.get((name, m, k))
            row[name + NOISY * bool(sigma)] = Beside(100 * float(np.mean(found)), printed)
    return row


def rate_figure(
    run: Run, names: Sequence[str], across: str, curves: dict[str, list[tuple[int, int]]]
) -> list[Row]:
    """Success against m or k, along each curve of pairs (m, k), without and with noise."""
    count = run.trials(4, 1000)
    figure, (panels,) = run.panels(1, 2)

    def rows() -> Iterator[Row]:
        for group, (label, pairs) in enumerate(curves.items()):
            points = []
            for m, k in pairs:
                points.append(rates(run, names, m, k, count))
                yield points[-1]
                if across == "m" and run.size == "full":
                    jax.clear_caches()  # of which hundreds of shapes would keep too many
            for column in list(points[0])[2:]:
                name = column.removesuffix(NOISY)
                line = [p[across] for p in points], [p[column].ours for p in points]
                colour = f"C{group if len(curves) > 1 else names.index(name)}"
                style = "x--" if name == "exact BP" else ".-"
                panels[int(name != column)].plot(*line, style, c=colour, label=f"{name}, {label}")

    for sigma, axes in zip(SUCCESS, panels, strict=True):
        axes.set(xlabel=across, ylabel="success, %", title=f"σ = {sigma}")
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
    return rate_figure(run, ("ADMM",), "m", curves)


def experiment_3(run: Run) -> list[Row]:
    sparsities = run.pick((26,), range(11, 52, 10), range(1, 72, 5))
    return rate_figure(
        run, [*SOLVERS, "exact BP"], "k", {"m = 100": [(100, k) for k in sparsities]}
    )


def table_1(run: Run) -> list[Row]:
    names, count = ("ADMM", "PALM", "DALM", "exact BP"), run.trials(8, 1000)
    rows = (rates(run, names, 100, k, count) for k in (26, 31, 36, 41, 56))
    return run.table(f"per cent of {count} trials recovered, n = {N}", rows)


def timed(run: Run, n: int, sigma: float, count: int) -> Iterator[Row]:
    """Each method's successes and their cost. The trials share a matrix, and run side by side."""
    m, n, k = run.shape(n // 2, n, round(n / 6))
    keys = jax.random.split(jax.random.key(n), count + 2)
    A = trials.gaussian(keys[0], m, n)
    X = jax.vmap(lambda key: trials.sparse_signal(key, n, k))(keys[2:])
    B = trials.add_white_noise(keys[1], (A @ X.T).T, sigma)
    batch = Trial(X, B, jnp.full(count, sigma), jnp.full(count, SUCCESS[sigma]))
    for name in (name for name in SOLVERS if name != "OMP" or n <= LARGEST_FOR_OMP):
        success, steps, seconds = side_by_side(name, A, batch)
        steps = steps[success].mean() if success.any() else math.nan
        printed = None if sigma else PRINTED_SECONDS.get(name, {}).get(n)
        row = {"σ": sigma, "method": name, "n": n, "success, %": 100 * success.mean()}
        yield {**row, "steps": steps, "CPU s": Beside(steps * seconds, printed)}


def experiment_4(run: Run) -> list[Row]:
    sizes = run.pick((500,), (256, 500), (500, 1000, 2000, 4000, 8000))
    count = run.trials(3, 1000)
    rows = (row for n in sizes for sigma in SUCCESS for row in timed(run, n, sigma, count))
    table = run.table(f"m = n/2, k = m/3, {count} trials", rows)
    figure, (panels,) = run.panels(1, 2)
    for sigma, axes in zip(SUCCESS, panels, strict=True):
        axes.set(xlabel="n", ylabel="CPU seconds for a success", title=f"σ = {sigma}")
        for name in SOLVERS:
            own = [row for row in table if (row["σ"], row["method"]) == (sigma, name)]
            axes.semilogy([r["n"] for r in own], [r["CPU s"].ours for r in own], ".-", label=name)
    run.save(figure)
    return table


EXPERIMENTS = {
    "admm-experiment-1": experiment_1,
    "admm-experiment-2": experiment_2,
    "admm-experiment-3": experiment_3,
    "admm-experiment-4": experiment_4,
    "admm-table-1": table_1,
}
