"""Small seeded problems with hostile but ordinary data, as NumPy arrays."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MODELS = ("BasisPursuit", "BPDN", "Lasso", "L1L1", "RelaxedBPDN")
OPTIONS = ("plain", "weights", "nonneg", "complex", "real")
PRECISIONS = ("float64", "float32")
# How A is given, and who solves. Every setting has the first, and one of the others in turn.
FORMS = ("wide", "tall", "sparse", "operator", "larger", "DualADM", "InteriorPoint")
SHAPES = {"tall": (40, 12), "larger": (70, 160)}
USUAL_SHAPE = (20, 48)


class Setting(NamedTuple):
    """What problems must share to share their compiled programs."""

    model: str
    option: str
    precision: str
    form: str


class Instance(NamedTuple):
    """A problem, already rounded to its precision."""

    setting: Setting
    kind: str
    A: np.ndarray
    b: np.ndarray
    scalars: dict[str, float]
    weights: np.ndarray | None

    @property
    def nonneg(self) -> bool:
        return self.setting.option == "nonneg"

    @property
    def real(self) -> bool:
        return self.setting.option != "complex"


def settings() -> list[Setting]:
    """Every model with every option, in both precisions."""
    others = itertools.cycle(FORMS[1:])
    found = []
    for precision, model in itertools.product(PRECISIONS, MODELS):
        for option in OPTIONS:
            found += [Setting(model, option, precision, form) for form in (FORMS[0], next(others))]
    return found


def _decaying(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    return np.exp(-np.outer(np.sort(rng.random(m)), np.geomspace(0.1, 10 ** rng.uniform(1, 3), n)))


def _near_low_rank(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    rest = 10 ** rng.uniform(-5, -1) * rng.standard_normal((m, n))
    return rng.standard_normal((m, 4)) @ rng.standard_normal((4, n)) + rest


def _table(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    """An intercept, raw years, and indicators."""
    return np.column_stack([np.ones(m), rng.integers(1990, 2020, m), rng.random((m, n - 2)) < 0.2])


MATRICES: dict[str, Callable[[np.random.Generator, int, int], np.ndarray]] = {
    "Gaussian": lambda rng, m, n: rng.standard_normal((m, n)),
    "with an offset": lambda rng, m, n: np.column_stack(
        [np.ones(m), rng.standard_normal((m, n - 1))]
    ),
    "all positive": lambda rng, m, n: rng.random((m, n)) + rng.choice([0, 1, 10]),
    "binary": lambda rng, m, n: (rng.random((m, n)) < rng.uniform(0.15, 0.6)) * 1.0,
    "near low rank": _near_low_rank,
    "decaying exponentials": _decaying,
    "mixed units": lambda rng, m, n: rng.standard_normal((m, n)) * 10 ** rng.uniform(-4, 4, n),
    "table with years": _table,
}


def draw(setting: Setting, seed: Any) -> Instance:
    """One problem of a setting."""
    rng, (m, n) = np.random.default_rng(seed), SHAPES.get(setting.form, USUAL_SHAPE)
    kind = str(rng.choice(list(MATRICES)))
    A, x = MATRICES[kind](rng, m, n), _signal(rng, setting.option, min(m, n), n)
    A[0] += ~A.any(0) * (x != 0)  # so that b is not zero
    noise = rng.standard_normal(m)
    if setting.option in ("complex", "real"):
        A = A * np.exp(2j * np.pi * rng.random((m, rng.choice([1, n]))))
        noise = noise + 1j * rng.standard_normal(m)
    varying = A @ x
    noise = noise * np.linalg.norm(varying) / np.linalg.norm(noise) * 10 ** -rng.uniform(0.5, 5)
    if setting.model == "BasisPursuit" and rng.random() < 0.8:
        noise = 0 * noise
    has_intercept = kind in ("with an offset", "table with years")
    offset = has_intercept * np.abs(varying).mean() * 10 ** rng.uniform(0, 7)
    weights = _weights(rng, n, has_intercept) if setting.option == "weights" else None

    a, c = 10 ** rng.uniform(-3, 3, 2)
    A, b = a * A, c * (varying + offset * A[:, 0] + noise)
    epsilon = c * np.linalg.norm(noise) * rng.uniform(0.8, 1.5)
    lam = c * np.abs((varying + noise).conj() @ A).max() * 10 ** -rng.uniform(0.3, 4)
    nu = np.median(np.linalg.norm(A, axis=0)) * 10 ** rng.uniform(-1, 0.5)
    scalars = {
        "BasisPursuit": {},
        "BPDN": {"epsilon": epsilon},
        "Lasso": {"lam": lam},
        "L1L1": {"nu": nu},
        "RelaxedBPDN": {"epsilon": epsilon, "lam": lam},
    }[setting.model]

    def rounded(value: Any) -> Any:
        precision = np.dtype(setting.precision)
        return np.asarray(
            value, np.result_type(precision, 1j) if np.iscomplexobj(value) else precision
        )

    scalars = {name: float(rounded(value)) for name, value in scalars.items()}
    weights = None if weights is None else rounded(weights)
    return Instance(setting, kind, rounded(A), rounded(b), scalars, weights)


def _signal(rng: np.random.Generator, option: str, rank: int, n: int) -> np.ndarray:
    count = rng.integers(1, 3 * rank // 4)
    values = rng.choice([-1, 1], count) * 10 ** (rng.choice([0.5, 2, 5]) * rng.random(count))
    if option == "complex":
        values = values * np.exp(2j * np.pi * rng.random(count))
    x = np.zeros(n, values.dtype)
    x[rng.permutation(n)[:count]] = np.abs(values) if option == "nonneg" else values
    return x


def _weights(rng: np.random.Generator, n: int, has_intercept: bool) -> np.ndarray:
    weights = 10 ** (rng.choice([0, 1]) * rng.uniform(-1, 1, n))
    weights[rng.random(n) < 0.04] = 0
    weights[rng.random(n) < 0.02] = np.inf
    weights[0] = 0 if has_intercept else weights[0]
    return weights
