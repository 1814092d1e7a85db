"""Figures 3.1–3.3 and 4.1 of Yang and Zhang: which model to solve, and how accurately."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import l1jax
from examples.papers.harness import Row, Run, draw, solve_batch, trace
from l1jax import solvers, trials

MODELS = {"ℓ1/ℓ1": l1jax.L1L1, "BPDN": l1jax.BPDN, "lasso": l1jax.Lasso}
# The panels of each figure: the white noise's SNR in dB, and the share of entries struck.
PANELS: dict[str, list[tuple[int | None, float]]] = {
    "3.1": [(None, share) for share in (0.01, 0.05, 0.1)],
    "3.2": [(snr, share) for snr in (40, 20) for share in (0.01, 0.05, 0.1)],
    "3.3": [(snr, 0.0) for snr in (30, 20, 10)],
}


def model_errors(run: Run, snr: int | None, share: float, names: list[str]) -> tuple[Any, Row]:
    """Values in (0, 1] for the models' parameter, and each model's error at each."""
    A, x, b = draw(trials.orthonormal_gaussian, *run.shape(300, 1000, 60), 0, 0.0, None)
    x, b = x / np.abs(b).max(), b / np.abs(b).max()
    white_key, impulse_key = jax.random.split(jax.random.key(1))
    noisy = b if snr is None else trials.add_white_noise(white_key, b, snr=snr)
    noisy += trials.add_impulsive_noise(impulse_key, b, share) - b
    count = run.pick(4, 10, 40)
    values = np.arange(1, count + 1) / count
    options = {"tol": 1e-9 if snr is None else 1e-4, "max_steps": run.pick(1000, 1000, 10_000)}
    errors = {}
    for name in names:
        problem = MODELS[name](A, np.tile(noisy, (count, 1)), values)
        errors[name] = trials.relative_error(
            solve_batch(problem, solvers.DualADM(), **options).x, x
        )
    return values, errors


def models_figure(number: str, run: Run) -> list[Row]:
    names = [name for name in MODELS if (name, number) != ("lasso", "3.2")]
    figure, panels = run.panels(len(PANELS[number]) // 3, 3)

    def rows() -> Iterator[Row]:
        for (snr, share), axes in zip(PANELS[number], panels.flat, strict=True):
            values, errors = model_errors(run, snr, share, names)
            for name, curve in errors.items():
                axes.plot(values, 100 * curve, ".-", label=name)
            white = "no white noise" if snr is None else f"SNR {snr} dB"
            axes.set(xlabel="nu, epsilon or lam", ylabel="relative error, %")
            axes.set_title(f"{share:.0%} impulses, {white}")
            best = {name: float(curve.min()) for name, curve in errors.items()}
            yield {"impulses, %": round(100 * share), "SNR, dB": snr, **best}

    table = run.table("each model's least relative error over its parameter, one trial", rows())
    run.save(figure)
    return table


def figure_4_1(run: Run) -> list[Row]:
    """Error against optimality. The text gives no noise levels or lam: here lam = σ."""
    figure, (panels,) = run.panels(1, 3)
    rows = []
    for sigma, axes in zip((0.0, 1e-3, 1e-2), panels, strict=True):
        A, x, b = draw(trials.orthonormal_gaussian, *run.shape(330, 1000, 60), 0, sigma, None)
        problem = l1jax.Lasso(A, b, sigma) if sigma else l1jax.BasisPursuit(A, b)
        curves = trace(problem, x, solvers.DualADM(), run.pick(50, 1000, 1000))
        ends = {key: curves[key][-1] for key in ("relative error", "certificate")}
        for key in ends:
            axes.semilogy(curves[key], label=key)
        axes.set(xlabel="step", title=f"{type(problem).__name__}, σ = {sigma}")
        rows.append({"σ": sigma, "error at step 40": curves["relative error"][39], **ends})
    run.save(figure)
    return run.table("DADM's error, early and at the end, one trial", rows)


EXPERIMENTS = {
    **{f"yang-zhang-figure-{k}": functools.partial(models_figure, k) for k in PANELS},
    "yang-zhang-figure-4.1": figure_4_1,
}
