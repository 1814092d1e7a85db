"""Figures 4.2–4.5 and Tables 4.1–4.3 of Yang and Zhang: the two ADMs against other solvers."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import l1jax
from examples.papers.harness import Beside, Row, Run, average, draw, measure, trace
from l1jax import solvers, trials

N, SIGMA = 8192, 1e-3
SOLVERS = {
    "PADM": solvers.PrimalADM(),
    "DADM": solvers.DualADM(),
    "SpaRSA": solvers.SpaRSA(memory=1),
    "FPC-BB": solvers.FPC(),
    "IST": solvers.ISTA(),
    "FISTA": solvers.FISTA(),
    "CGD": solvers.CGD(),
    "SPGL1": solvers.SPGL1(),
    "NESTA": solvers.NESTA(mu=0.1 * SIGMA, variation=1e-6),
}
SETTINGS = [(0.3, 0.1), (0.3, 0.2), (0.2, 0.1), (0.2, 0.2), (0.1, 0.1), (0.1, 0.2)]  # m/n, k/m

# For each table and method, the printed cost and relative error at each of SETTINGS.
# fmt: off
PRINTED = {
    "4.1": {
        "PADM": [(67.4, 3.93e-3), (76.4, 4.03e-3), (102.2, 6.34e-3), (103.3, 7.90e-3),
                 (154.2, 1.23e-2), (252.4, 1.09e-1)],
        "DADM": [(55.6, 3.96e-3), (68.3, 4.09e-3), (100.4, 6.17e-3), (96.2, 7.72e-3),
                 (167.5, 1.22e-2), (239.4, 1.10e-1)],
        "SpaRSA": [(103.3, 5.70e-3), (139.4, 7.12e-3), (114.2, 7.47e-3), (178.4, 1.59e-2),
                   (136.8, 1.30e-2), (210.2, 1.65e-1)],
        "FPC-BB": [(55.1, 5.88e-3), (93.1, 7.37e-3), (69.8, 7.56e-3), (121.3, 2.32e-2),
                   (83.5, 1.37e-2), (126.2, 2.00e-1)],
    },
    "4.2": {
        "PADM": [(107.9, 6.40e-3), (118.1, 6.05e-3), (124.9, 8.01e-3), (122.6, 1.05e-2),
                 (167.3, 1.29e-2), (161.2, 9.86e-2)],
        "DADM": [(97.8, 6.35e-3), (108.2, 6.26e-3), (112.7, 7.92e-3), (110.0, 1.05e-2),
                 (152.2, 1.26e-2), (145.0, 1.06e-1)],
        "SPGL1": [(120.8, 5.39e-3), (160.1, 7.26e-3), (149.7, 7.35e-3), (168.2, 1.62e-2),
                  (171.9, 1.29e-2), (184.0, 1.49e-1)],
        "NESTA": [(300.6, 5.83e-3), (303.6, 8.33e-3), (316.9, 6.85e-3), (311.5, 6.41e-2),
                  (340.6, 1.73e-2), (326.4, 2.96e-1)],
    },
    "4.3": {
        "DADM": [(258.8, 7.29e-5), (431.4, 7.70e-5), (388.2, 4.26e-5), (681.8, 7.04e-5),
                 (698.2, 4.17e-5)],
        "SPGL1": [(114.9, 1.55e-5), (333.4, 2.50e-5), (146.7, 3.39e-5), (791.0, 1.40e-4),
                  (207.9, 1.25e-4)],
    },
}
# fmt: on
# Table 4.3's relative residuals and seconds.
PRINTED_4_3 = {
    "DADM": [
        (4.41e-16, 0.44),
        (4.65e-16, 0.78),
        (4.54e-16, 0.66),
        (4.85e-16, 1.15),
        (4.86e-16, 1.11),
    ],
    "SPGL1": [(9.19e-6, 0.39), (6.77e-6, 1.11), (1.51e-5, 0.45), (1.03e-5, 2.50), (3.26e-5, 0.64)],
}
# The bound on the change in x. For the ADMs it is the paper's. The others had rules of their own
# there, and get the paper's number for those: SPGL1 its default of 1e-4 or, without noise, 1e-6.
CHANGE = {"PADM": 5e-4, "DADM": 5e-4, "SpaRSA": 1e-4, "FPC-BB": 1e-4, "SPGL1": 1e-4, "NESTA": 1e-20}


def instance(
    run: Run, model: str, setting: tuple[float, float], seed: int, lam: float = 1e-4
) -> tuple[l1jax.Problem, Any]:
    """A partial Walsh–Hadamard problem, and its signal."""
    m = round(setting[0] * N)
    shape = run.shape(m, N, round(setting[1] * m))
    A, x, b = draw(trials.partial_wht, *shape, seed, SIGMA * (model != "BP"), None)
    if model == "lasso":
        return l1jax.Lasso(A, b, lam), x
    return l1jax.BPDN(A, b, np.linalg.norm(b - A @ x) if model == "BPDN" else 0.0), x


def table(number: str, run: Run) -> list[Row]:
    model = {"4.1": "lasso", "4.2": "BPDN", "4.3": "BP"}[number]
    cost, count = "steps" if number == "4.1" else "products", run.trials(5, 50)

    def rows() -> Iterator[Row]:
        for index, setting in enumerate(SETTINGS[: len(PRINTED[number]["DADM"])]):
            cases = [instance(run, model, setting, seed) for seed in range(count)]
            for name, printed in PRINTED[number].items():
                options = {"tol": 1e-6 if model == "BP" else CHANGE[name], "stop": "change"}
                mean = average([measure(*case, SOLVERS[name], **options) for case in cases])
                row = {"m/n": setting[0], "k/m": setting[1], "method": name}
                row[cost] = Beside(mean[cost], printed[index][0])
                row["relative error"] = Beside(mean["l2"], printed[index][1])
                if model == "BP":
                    row["residual"] = Beside(mean["residual"], PRINTED_4_3[name][index][0])
                    row["s"] = Beside(mean["seconds"], PRINTED_4_3[name][index][1])
                yield row

    return run.table(f"{model}, partial Walsh–Hadamard, mean of {count} trials", rows())


def looser_stop(run: Run) -> list[Row]:
    """Table 4.2's ADMs, stopped at four times the stated change."""
    count = run.trials(5, 50)

    def rows() -> Iterator[Row]:
        for index, setting in enumerate(SETTINGS):
            cases = [instance(run, "BPDN", setting, seed) for seed in range(count)]
            for name in ("PADM", "DADM"):
                options = {"tol": 4 * CHANGE[name], "stop": "change"}
                mean = average([measure(*case, SOLVERS[name], **options) for case in cases])
                products, error = PRINTED["4.2"][name][index]
                row = {"m/n": setting[0], "k/m": setting[1], "method": name}
                row["products"] = Beside(mean["products"], products)
                yield row | {"relative error": Beside(mean["l2"], error)}

    return run.table(f"BPDN, stopped at a change of 2e-3, mean of {count} trials", rows())


def curves(
    run: Run, model: str, names: tuple[str, ...], steps: int, setting: Any, lam: float = 1e-4
) -> dict[str, Row]:
    """Each method's mean history."""
    cases = [instance(run, model, setting, seed, lam) for seed in range(run.trials(2, 50))]
    steps = run.pick(50, steps, steps)

    def history(name: str, problem: l1jax.Problem, x: Any) -> Row:
        start = problem.A.H @ problem.b if "FISTA" in names else None  # as in Figure 4.3
        return trace(problem, x, SOLVERS[name], steps, start)

    return {name: average([history(name, *case) for case in cases]) for name in names}


def history_figure(model: str, names: tuple[str, ...], second: str, run: Run) -> list[Row]:
    """Figures 4.2, 4.4 and 4.5. The text does not give their m and k: these are the tables'."""
    figure, panels = run.panels(2, 2)
    rows = []
    for setting, pair in zip(((0.3, 0.1), (0.3, 0.2)), panels, strict=True):
        for name, mean in curves(run, model, names, 300, setting).items():
            for key, axes in zip(("relative error", second), pair, strict=True):
                axes.semilogy(np.arange(1, mean[key].size + 1), mean[key], label=name)
                axes.set(xlabel="step", ylabel=key, title="m/n = {}, k/m = {}".format(*setting))
            errors = mean["relative error"]
            row = {"k/m": setting[1], "method": name, "least error": errors.min()}
            row |= {"at step": int(errors.argmin()) + 1, "last error": errors[-1]}
            rows.append({**row, f"last {second}": mean[second][-1]})
    run.save(figure)
    return run.table(f"{model}, m/n = 0.3, mean of {run.trials(2, 50)} trials", rows)


def figure_4_3(run: Run) -> list[Row]:
    figure, (panels,) = run.panels(1, 2)
    rows = []
    for lam, axes in zip((1e-3, 1e-4), panels, strict=True):
        means = curves(run, "lasso", ("IST", "FISTA", "DADM"), 2000, (0.3, 0.1), lam)
        least = min(mean["objective"].min() for mean in means.values())
        for name, mean in means.items():
            axes.loglog(np.arange(1, mean["objective"].size + 1), mean["objective"], label=name)
            near = np.flatnonzero(mean["objective"] <= 1.01 * least)
            steps = int(near[0]) + 1 if near.size else None
            rows.append({"lam": lam, "method": name, "steps to within 1%": steps})
        axes.set(xlabel="step", ylabel="objective", title=f"lam = {lam}")
    run.save(figure)
    return run.table(f"lasso, m/n = 0.3, k/m = 0.1, mean of {run.trials(2, 50)} trials", rows)


EXPERIMENTS = {
    "yang-zhang-figure-4.2": functools.partial(
        history_figure, "lasso", ("PADM", "DADM", "FPC-BB", "SpaRSA"), "objective"
    ),
    "yang-zhang-figure-4.3": figure_4_3,
    "yang-zhang-figure-4.4": functools.partial(
        history_figure, "lasso", ("FPC-BB", "CGD", "DADM"), "objective"
    ),
    "yang-zhang-figure-4.5": functools.partial(
        history_figure, "BPDN", ("PADM", "DADM", "SPGL1", "NESTA"), "‖Ax − b‖"
    ),
    **{f"yang-zhang-table-{number}": functools.partial(table, number) for number in PRINTED},
    "yang-zhang-looser-stop-table": looser_stop,
}
