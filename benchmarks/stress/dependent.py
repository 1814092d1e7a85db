"""Problems whose free columns are nearly dependent, and their audit.

The last free column is a sum of others plus a tiny remainder. The audit puts that remainder in its
place, at full length. The span is then the same, and can be projected out accurately.
"""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.stress.audit import Audit
from benchmarks.stress.problems import MODELS, PRECISIONS, Instance, Setting
from benchmarks.stress.structures import SIGNALS, Structured, StructuredAudit

KIND = "nearly dependent free columns"
SHAPE, WIDTH = (60, 100), 2
FREE_COUNTS = (2, 4, 10, 36)
# The remainder's size, in decades. It starts at 8 roundings: much less is the sum's own rounding.
DECADES = {"float64": (-14.75, -3), "float32": (-6, -2)}
# Two for each model. The precisions pair them with the models differently.
VARIANTS = (
    ("weights", "wide"),
    ("nonneg", "sparse"),
    ("complex", "operator"),
    ("weights", "analysis"),
    ("weights", "sparse"),
    ("real", "wide"),
    ("nonneg", "wide"),
    ("weights", "groups"),
    ("weights", "operator"),
    ("weights", "joint"),
)


class Dependent(NamedTuple):
    """A problem, in which column `last` is A·`sums` plus `remainder`."""

    posed: Structured
    last: int
    sums: np.ndarray
    remainder: np.ndarray


def settings() -> list[Setting]:
    """Every variant and every model in both precisions."""
    return [
        Setting(MODELS[(index + 2 * shift) % len(MODELS)], option, precision, form)
        for shift, precision in enumerate(PRECISIONS)
        for index, (option, form) in enumerate(VARIANTS)
    ]


def draw(setting: Setting, seed: Any) -> Dependent:
    """One problem of a setting."""
    rng, (m, n) = np.random.default_rng((*seed, 2)), SHAPE
    nonneg, is_complex = setting.option == "nonneg", setting.option in ("complex", "real")
    dtype = np.result_type(setting.precision, 1j if is_complex else 1)

    def gaussian(*shape: int) -> np.ndarray:
        values = rng.standard_normal(shape)
        return values + 1j * rng.standard_normal(shape) if is_complex else values

    count = rng.choice(FREE_COUNTS)
    A, last, sums, x = gaussian(m, n).astype(dtype), count - 1, np.zeros(n), np.zeros(n)
    terms = rng.permutation(last)[: rng.choice([1, 1, 3])]
    sums[terms] = -1 if nonneg else rng.choice([-1, 1], len(terms))
    x[:last], x[last] = 1 + rng.random(last), 10 ** rng.uniform(-2, 0.5)
    x[count + rng.permutation(n - count)[:5]] = 1 + rng.random(5)
    x = x if nonneg else x * rng.choice([-1, 1], n)
    if setting.form == "analysis":
        x[count:] = np.cumsum(x[count:])
    noise = gaussian(m) * 10 ** rng.uniform(-3, -1) * (setting.model != "BasisPursuit")
    b = A @ x + noise
    if setting.form == "joint":
        b = np.stack([b, A @ (x * rng.standard_normal(n))])
    A[:, last] = A @ sums + 10 ** rng.uniform(*DECADES[setting.precision]) * A[:, last]
    # Powers of two change the units, and round nothing.
    units = 2.0 ** (rng.integers(-8, 9, n) * (np.arange(n) < count) * (rng.random() < 0.3))
    A, sums = (A * units).astype(dtype), sums * units[last] / units
    remainder = (A[:, last] - _extended(A) @ sums).astype(np.result_type(dtype, float))

    epsilon, lam = np.linalg.norm(noise) * rng.uniform(0.8, 1.5), 10 ** rng.uniform(-0.5, 1)
    scalars = {
        "BasisPursuit": {},
        "BPDN": {"epsilon": epsilon},
        "Lasso": {"lam": lam},
        "L1L1": {"nu": m**0.5 * 10 ** rng.uniform(-0.7, 0)},
        "RelaxedBPDN": {"epsilon": epsilon, "lam": lam},
    }[setting.model]
    scalars = {name: float(np.asarray(v, setting.precision)) for name, v in scalars.items()}
    options, D, labels = _structure(setting.form, n)
    weights = np.arange(labels.max() + 1) >= count // options.get("groups", 1)
    instance = Instance(
        setting, KIND, A, b.astype(dtype), scalars, weights.astype(setting.precision)
    )
    return Dependent(Structured(instance, options, D, labels), last, sums, remainder)


def _structure(form: str, n: int) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """The options that pose a form, its D, and the weight that each row of D takes."""
    if form == "groups":
        return {"groups": WIDTH}, np.eye(n), np.arange(n) // WIDTH
    if form == "joint":
        return {"joint": True}, np.eye(SIGNALS * n), np.tile(np.arange(n), SIGNALS)
    if form == "analysis":  # differences of weight 0 cut the first entries loose
        D = np.diff(np.eye(n), axis=0)
        return {"analysis": D}, D, np.arange(n - 1)
    return {}, np.eye(n), np.arange(n)


def _extended(array: np.ndarray) -> np.ndarray:
    return array.astype(np.result_type(array, np.longdouble))


def verdict(problem: Dependent, x: np.ndarray, y: np.ndarray, z: Any, tol: float) -> str:
    """That of `Audit`, on the problem with the remainder in place of the last free column.

    With `nonneg` its cone lies inside the true one, so its x are fair rivals. The lower bound takes
    out the whole span, and so holds for both.
    """
    (posed, last, sums, remainder), instance = problem, problem.posed.instance
    if instance.nonneg and x.min() < 0:
        return "wrong"
    A, gain = instance.A * np.ones(1), np.linalg.norm(remainder) / len(remainder) ** 0.5
    A[:, last] = remainder / gain
    moved = _extended(x) + _extended(x)[..., [last]] * sums
    moved[..., last] *= gain
    instance = instance._replace(A=A)
    audit = StructuredAudit(posed._replace(instance=instance), z) if posed.options else None
    audit = audit or Audit(instance)
    audit.signed, audit.leeway = True, tol / 1000  # this matrix is well conditioned
    return audit.verdict(moved.astype(np.result_type(x, float)), y, tol)
