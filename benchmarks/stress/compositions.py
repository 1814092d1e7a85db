"""Random sums of penalties, with any fidelity and option, judged against Clarabel."""

import collections
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import l1jax
from benchmarks.stress.problems import MODELS, PRECISIONS
from benchmarks.timing import print_table
from l1jax import fidelities, penalties

PROBLEMS, SETTINGS = 2016, 36
ROWS, IMAGE, SIGNALS = 18, (4, 6), 2
LENGTH = IMAGE[0] * IMAGE[1]
# A claim may be off by this many times `tol`, and Clarabel's optimum by that share.
SLACK, CLARABEL = 2, 1e-7
TOLERANCES = {"float64": 1e-6, "float32": 1e-4}


class Nuclear(penalties.Penalty):
    """A user's norm: the sum of the singular values, with `IMAGE[1]` columns."""

    def value(self, x: Any) -> Any:
        return jnp.linalg.norm(x.reshape(-1, IMAGE[1]), "nuc")

    def prox(self, v: Any, step: Any) -> Any:
        left, values, right = jnp.linalg.svd(v.reshape(-1, IMAGE[1]), full_matrices=False)
        return (left * jnp.maximum(values - step, 0)) @ right

    def gauge(self, g: Any) -> Any:
        return jnp.linalg.norm(g.reshape(-1, IMAGE[1]), 2)


class Ridge(penalties.Penalty):
    """A user's penalty that is no norm."""

    def value(self, x: Any) -> Any:
        return jnp.sum(jnp.abs(x) ** 2) / 2

    def prox(self, v: Any, step: Any) -> Any:
        return v / (1 + step)

    def conjugate(self, g: Any) -> Any:
        return self.value(g)


class Quantile(fidelities.Fidelity):
    """A user's fidelity, whose conjugate is infinite outside a box."""

    share: float

    def value(self, u: Any, b: Any) -> Any:
        return jnp.sum(jnp.maximum(self.share * (b - u), (1 - self.share) * (u - b)))

    def prox(self, u: Any, b: Any, step: Any) -> Any:
        return u - jnp.clip(u - b, -step * self.share, step * (1 - self.share))

    def conjugate(self, y: Any, b: Any) -> Any:
        return jnp.where(jnp.all((y >= -self.share) & (y <= 1 - self.share)), y @ b, jnp.inf)


class Setting(NamedTuple):
    """What problems must share to share their compiled programs."""

    model: str  # or the name of a lasso's fidelity
    option: str
    precision: str
    form: str  # the terms, joined by +, each a penalty's name and perhaps @ an operator's


class Composed(NamedTuple):
    """A problem as arguments of a model, and as CVXPY's expressions in the variable `x`."""

    model: str
    arrays: dict[str, Any]
    options: dict[str, Any]
    x: Any
    objective: Any
    limits: list[tuple[Any, float]]  # what must not be positive, and its unit


_FITS = (*MODELS, "Norm", "Huber", "Poisson", "Quantile")
_OPTIONS = ("plain", "nonneg", "bounds", "joint", "complex")
_PENALTIES = ("L1", "weights", "groups", "ElasticNet", "SparseGroup", "L1Ball", "Nuclear", "Ridge")


def settings() -> list[Setting]:
    """Each fidelity with most options, and one to three random terms."""
    rng, found = np.random.default_rng(0), []
    for index in range(SETTINGS):
        model, option = _FITS[index % len(_FITS)], _OPTIONS[index % len(_OPTIONS)]
        option = (
            "nonneg" if model == "Poisson" or (model, option) == ("Quantile", "complex") else option
        )
        names = rng.choice(_PENALTIES, rng.integers(1, 4), replace=False)
        terms = [name + rng.choice(["", "", "@matrix", "@Gradient"]) for name in names]
        terms[-1] = "TotalVariation" if index % 4 == 1 else terms[-1]
        found.append(Setting(model, option, PRECISIONS[index // 3 % 2], "+".join(terms)))
    return found


def _group_norms(v: Any, labels: np.ndarray) -> Any:
    """For a matrix with a row for each signal, all of which a group spans."""
    columns = np.argsort(labels, kind="stable").reshape(labels.max() + 1, -1)
    return cp.norm(cp.vstack([v[:, each] for each in columns.T]), axis=0)


def _term(name: str, rng: np.random.Generator, x: Any, truth: np.ndarray, exact: Callable) -> Any:
    """The penalty, its value, and any limit that it sets."""
    name, _, operator = name.replace("TotalVariation", "TotalVariation@Gradient").partition("@")
    D = (
        exact(rng.standard_normal((LENGTH + 6, LENGTH)) / 5)
        if operator == "matrix"
        else np.eye(LENGTH)
    )
    if operator == "Gradient":
        basis = np.eye(LENGTH).reshape(LENGTH, *IMAGE)
        parts = [np.diff(basis, axis=axis, append=basis.take([-1], axis)) for axis in (1, 2)]
        D = np.vstack([part.reshape(LENGTH, -1).T for part in parts])
    v, rows, number = x @ D.T, np.arange(len(D)), exact(rng.uniform(0.2, 0.8))
    sizes, weights = _group_norms(v, rows), exact(rng.uniform(0.5, 2, len(D)))
    radius = exact((0.7 + number) * np.linalg.norm(truth @ D.T, axis=0).sum())
    if name == "TotalVariation":
        return penalties.TotalVariation(IMAGE), cp.sum(_group_norms(v, rows % LENGTH)), []
    squares, groups = cp.sum_squares(cp.abs(v)) / 2, cp.sum(_group_norms(v, rows // 3))
    penalty, value = {
        "L1": lambda: (penalties.L1(), cp.sum(sizes)),
        "weights": lambda: (penalties.L1(weights), weights @ sizes),
        "groups": lambda: (penalties.L1(groups=3), groups),
        "ElasticNet": lambda: (penalties.ElasticNet(number), cp.sum(sizes) + number * squares),
        "SparseGroup": lambda: (
            penalties.SparseGroup(3, number),
            number * cp.sum(cp.abs(v)) + (1 - number) * groups,
        ),
        "L1Ball": lambda: (penalties.L1Ball(radius), 0),
        "Nuclear": lambda: (Nuclear(), cp.normNuc(cp.reshape(v, (-1, IMAGE[1]), "C"))),
        "Ridge": lambda: (Ridge(), squares),
    }[name]()
    if operator:
        penalty = penalty @ (D if operator == "matrix" else l1jax.operators.Gradient(IMAGE))
    return penalty, value, [(cp.sum(sizes) - radius, radius)] * (name == "L1Ball")


def draw(setting: Setting, key: Any, spread: float = 0) -> Composed:
    """One problem. Its coefficients and A's columns span twice `spread` decades more."""
    rng, (model, option, precision, form) = np.random.default_rng(key), setting

    def exact(value: Any) -> Any:
        single = np.asarray(
            value, np.result_type(precision, 1j) if np.iscomplexobj(value) else precision
        )
        return single * np.float64(1)

    def gaussian(*shape: int) -> np.ndarray:
        real, imaginary = rng.standard_normal((2, *shape))
        return real + 1j * imaginary if option == "complex" else real

    signals = SIGNALS if option == "joint" else 1
    A, truth = (
        gaussian(ROWS, LENGTH) / ROWS**0.5,
        gaussian(signals, LENGTH) * (rng.random(LENGTH) < 0.4),
    )
    truth = (
        np.abs(truth)
        if option == "nonneg"
        else np.clip(truth, -1, 1)
        if option == "bounds"
        else truth
    )
    A = exact(
        (20 * np.abs(A) * (A > 0) if model == "Poisson" else A)
        * 10 ** rng.uniform(-spread, spread, LENGTH)
    )
    noise, background = 0.05 * gaussian(signals, ROWS), exact(rng.choice([0, 0.5]))
    b = exact(
        rng.poisson(truth @ A.T + background)
        if model == "Poisson"
        else truth @ A.T + noise * (model != "BasisPursuit")
    )
    x = cp.Variable((signals, LENGTH), complex=option == "complex")
    penalty, value, limits = 0, 0, []
    for name in form.split("+"):
        c, (own, part, more) = (
            exact(10 ** rng.uniform(-1 - spread, 0.5 + spread)),
            _term(name, rng, x, truth, exact),
        )
        penalty, value, limits = penalty + c * own, value + c * part, limits + more

    lam, epsilon, number = exact(
        [10 ** rng.uniform(-2, -0.5), np.linalg.norm(noise), rng.uniform(0.05, 0.9)]
    )
    r, size = x @ A.T - b, np.linalg.norm(b)
    distance = cp.norm(cp.vec(r, "C"))
    arrays, misfit = {
        "BasisPursuit": lambda: ({}, 0),
        "BPDN": lambda: ({"epsilon": epsilon}, 0),
        "Lasso": lambda: ({"lam": lam}, cp.sum_squares(cp.abs(r)) / 2),
        "L1L1": lambda: ({"nu": number}, cp.sum(cp.abs(r)) / number),
        "RelaxedBPDN": lambda: (
            {"lam": lam, "epsilon": epsilon},
            cp.pos(distance - epsilon) ** 2 / 2,
        ),
        "Norm": lambda: ({"lam": 4 * lam, "fidelity": fidelities.Norm()}, distance),
        "Huber": lambda: (
            {"lam": lam, "fidelity": fidelities.Huber(number / 8)},
            cp.sum(cp.huber(cp.abs(r), number / 8)) / 2,
        ),
        "Poisson": lambda: (
            {"lam": 8 * lam, "fidelity": fidelities.Poisson(background)},
            cp.sum(cp.kl_div(b, x @ A.T + background)),
        ),
        "Quantile": lambda: (
            {"lam": 4 * lam, "fidelity": Quantile(number)},
            cp.sum(cp.maximum(-number * r, (1 - number) * r)),
        ),
    }[model]()
    if model in ("BasisPursuit", "BPDN"):
        limits.append((distance - arrays.get("epsilon", 0), size))
    if option in ("nonneg", "bounds"):
        limits += [(-x, 0.0)] if option == "nonneg" else [(cp.abs(x) - 1, 0.0)]
    arrays |= {"A": A, "b": b if option == "joint" else b[0], "penalty": penalty}
    arrays |= {"bounds": (-np.ones(LENGTH), np.ones(LENGTH))} if option == "bounds" else {}
    options = {"nonneg": option == "nonneg", "joint": option == "joint"}
    objective = (
        arrays.get("lam", 1) * value + misfit + 0 * cp.sum(cp.real(x) if option == "complex" else x)
    )
    return Composed(model if model in MODELS else "Lasso", arrays, options, x, objective, limits)


def verdict(problem: Composed, x: np.ndarray, tol: float) -> str:
    """ "right" or "wrong", or "unjudged" if Clarabel fails."""
    problem.x.value = x.reshape(problem.x.shape) * np.ones(1)
    value = float(problem.objective.value)
    if not np.isfinite(value) or any(
        np.max(v.value) > SLACK * tol * LENGTH**0.5 * unit for v, unit in problem.limits
    ):
        return "wrong"
    rival = cp.Problem(cp.Minimize(problem.objective), [v <= 0 for v, _ in problem.limits])
    with warnings.catch_warnings(action="ignore"):
        try:
            rival.solve(cp.CLARABEL)
        except cp.SolverError:
            return "unjudged"
    if rival.status not in ("optimal", "optimal_inaccurate"):
        return "unjudged"
    if value <= rival.value + (SLACK * tol + CLARABEL) * abs(value) + CLARABEL:
        return "right"
    return "wrong" if rival.status == "optimal" else "unjudged"


def results(setting: Setting, count: int, seed: int = 0) -> Iterator[tuple[bool, str, str]]:
    """Whether each problem is well scaled, as three in four are; its status; and its verdict."""
    for index in range(count):
        scaled = index % 4 < 3
        with (
            jax.enable_x64(setting.precision == "float64"),
            warnings.catch_warnings(action="ignore", category=l1jax.ConvergenceWarning),
        ):
            problem = draw(setting, (seed, index, *"".join(setting).encode()), 0 if scaled else 2)
            model = getattr(l1jax, problem.model)(**problem.arrays, **problem.options)
            found = jax.device_get(l1jax.solve(model, progress=False))
        judged = verdict(problem, found.x, TOLERANCES[setting.precision]) if found.converged else ""
        yield scaled, l1jax.Status(int(found.status)).name, judged


def main(seed: int = 0, precision: str = "", share: float = 1.0) -> None:
    """Print the table for a share of the problems, and fail if any claim is wrong."""
    tally: dict[Any, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    wrong = []
    for setting in (each for each in settings() if precision in each.precision):
        found = results(setting, max(1, int(share * PROBLEMS) // SETTINGS), seed)
        for index, (scaled, status, judged) in enumerate(found):
            row = setting.precision, "well scaled" if scaled else "over four decades"
            tally[row].update(["problems", status, judged])
            wrong += [(setting, index)] * (judged == "wrong")
    columns = ("problems", "CONVERGED", "INFEASIBLE", "STALLED", "MAX_STEPS", "unjudged", "wrong")
    rows = ([*row, *(tally[row][column] for column in columns)] for row in sorted(tally))
    print_table("Random compositions", ["precision", "data", *columns], rows)
    if wrong:
        raise SystemExit(f"Wrongly called converged: {wrong}")
