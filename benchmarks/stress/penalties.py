"""The same hostile data with bounds or another penalty, and their audit."""

import itertools
from typing import Any

import numpy as np

from benchmarks.stress.audit import Audit
from benchmarks.stress.problems import MODELS, PRECISIONS, Instance, Setting
from l1jax.penalties import ElasticNet, SparseGroup

PENALTIES = ("bounds", "elastic net", "sparse group")
WIDTH = 4


def settings() -> list[Setting]:
    """Every model with each, in both precisions. Only bounds take weights."""
    options = {"bounds": itertools.cycle(("weights", "plain", "weights", "real"))}
    others = itertools.cycle(("plain", "nonneg", "real"))
    return [
        Setting(model, next(options.get(form, others)), precision, form)
        for precision, form, model in itertools.product(PRECISIONS, PENALTIES, MODELS)
    ]


class PenaltyAudit(Audit):
    """For Σ w(share·|x| + (1 − share)·‖x_g‖ + ridge/2·x²) over low ≤ x ≤ high."""

    def __init__(self, instance: Instance, seed: Any) -> None:
        super().__init__(instance)
        rng, form, n = np.random.default_rng((*seed, 3)), instance.setting.form, self.kept.size
        lengths = np.linalg.norm(instance.A, axis=0)
        sizes = np.linalg.norm(self.b) / np.where(lengths > 0, lengths, lengths.max())

        def rounded(value: Any) -> Any:
            return np.asarray(value, instance.setting.precision).astype(float)

        self.ridge, self.share, low, high = 0, 1, np.full(n, -np.inf), np.full(n, np.inf)
        if form == "bounds":
            low, high = (sign * sizes * 10 ** rng.uniform(-1.5, 1, n) for sign in (-1, 1))
            low = np.where(self.kept & (rng.random(n) < 0.05), high / 100, low)
            low[rng.random(n) < 0.2], high[rng.random(n) < 0.2] = -np.inf, np.inf
            self.options: dict[str, Any] = {"bounds": (rounded(low), rounded(high))}
        elif form == "elastic net":
            self.ridge = rounded(10 ** rng.uniform(-3, 2) / np.median(sizes))
            self.options = {"penalty": ElasticNet(self.ridge)}
        else:
            self.share = rounded(rng.random())
            self.options = {"penalty": SparseGroup(WIDTH, self.share)}
        self.low = np.maximum(rounded(low)[self.kept], 0 if instance.nonneg else -np.inf)
        self.high = rounded(high)[self.kept]

    def verdict(self, x: np.ndarray, y: np.ndarray, tol: float) -> str:
        inside = np.all((x[self.kept] >= self.low) & (x[self.kept] <= self.high))
        return super().verdict(x, y, tol) if inside else "wrong"

    def value(self, x: np.ndarray) -> float:
        groups = 0 if self.share == 1 else np.linalg.norm(x.reshape(-1, WIDTH), axis=1).sum()
        return self.share * self.w @ np.abs(x) + (1 - self.share) * groups + self.ridge * x @ x / 2

    def objective(self, x: np.ndarray) -> float:
        x = np.clip(x, self.low, self.high)  # Clarabel's may be just outside
        return self.value(x) + self.misfit(self.b - self.A @ x)

    def violation(self, x: np.ndarray) -> float:
        return super().violation(np.clip(x, self.low, self.high))

    def conjugate(self, g: np.ndarray) -> float:
        """The largest g·x − value(x). A pull on a free entry counts from its rounding on."""
        excess = np.sign(g) * np.maximum(np.abs(g) - self.share * self.w, 0)
        if self.share < 1:
            sizes = np.linalg.norm(np.clip(excess, self.low, None).reshape(-1, WIDTH), axis=1)
            return np.inf if sizes.max() > 1 - self.share else 0
        excess *= (self.w > 0) | (np.abs(g) > 1e-13 * np.linalg.norm(self.A, axis=0) * self.size)
        far = excess / self.ridge if self.ridge else np.where(excess, np.copysign(np.inf, g), 0)
        x = np.clip(far, self.low, self.high)
        return g @ x - self.value(x) if np.isfinite(x).all() else np.inf

    def lower_bound(self, y: np.ndarray) -> float:
        """The best dual objective of a few multiples of y."""
        y, self.size = y / max(1, self.nu * np.abs(y).max()), np.linalg.norm(y)
        g = (self.A.conj().T @ y).real
        return max(
            s * np.vdot(self.b, y).real
            - self.epsilon * s * self.size
            - self.lam * (s * self.size) ** 2 / 2
            - self.conjugate(s * g)
            for s in (0, *(1 - np.geomspace(1e-16, 1e-4, 25)))
        )

    def penalty(self, x: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        value = self.share * self.w @ cp.abs(x)
        if self.ridge:
            value += self.ridge * cp.sum_squares(x) / 2
        if self.share < 1:
            value += (1 - self.share) * cp.sum(cp.norm(cp.reshape(x, (-1, WIDTH), "C"), axis=1))
        sides = ((1, self.low), (-1, self.high))
        return value, [
            s * (x - np.nan_to_num(end, posinf=0, neginf=0))[np.isfinite(end)] >= 0
            for s, end in sides
            if np.isfinite(end).any()
        ]
