"""Audits the gradients of converged solves against differences of tight solves in double precision.

A gradient is taken in all of a problem's arrays at once. It is checked along a random change of one
of them, on a few random combinations of x's entries.
"""

import collections
import functools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import l1jax
from benchmarks.stress import compositions, dependent, penalties, problems, structures
from benchmarks.stress.problems import Setting
from benchmarks.timing import print_table

PROBLEMS, COMBINATIONS = 2800, 4
# A gradient may be off by this share, or by that share of x for a change as large as the data.
LIMITS, NEGLIGIBLE = {"total variation": 2e-2}, 1e-4
LIMIT = 1e-2
# The derivative exists at the scale of a step if the differences on both sides agree to this share.
# Steps stay well above the data's rounding.
AGREEMENT = 2e-3
STEPS = {"float64": (1e-4, 1e-5, 1e-6, 1e-7, 1e-8), "float32": (1e-4, 1e-5, 2e-6)}
# The tolerance of those solves, and the error up to which a stalled one is used.
TIGHT, USABLE = 1e-13, 1e-11
# A problem can meet its constraint to `tol` and yet be infeasible, with no solution to follow.
OUTCOMES = ("right", "no reference", "NaN", "NaN, no reference", "wrong", "infeasible")


class Posed(NamedTuple):
    """A problem as the arrays to differentiate, and its other options."""

    setting: Any
    arrays: dict[str, Any]
    options: dict[str, Any]

    def problem(self, arrays: dict[str, Any]) -> l1jax.Problem:
        arrays, form = dict(arrays), self.setting.form
        A = arrays.pop("A")
        if form == "sparse":
            pattern = scipy.sparse.coo_array(np.ones(A.shape, A.dtype))
            A = jax.tree.map(
                lambda leaf: A.ravel() if leaf.dtype.kind in "fc" else leaf,
                l1jax.operators.Sparse(pattern),
            )
        elif form == "operator":
            A = l1jax.operators.FunctionOperator(_apply, A.shape, args=(A,))
        return getattr(l1jax, self.setting.model)(A, **arrays, **self.options)


def _apply(x: Any, matrix: Any) -> Any:
    return matrix @ x


def settings() -> list[Any]:
    """A share of each family's, since each compiles. The strides leave no model or form out."""
    plain = [each for each in problems.settings() if not hasattr(l1jax.solvers, each.form)]
    return [
        *plain[1::3],
        *structures.settings()[::3],
        *penalties.settings()[::4],
        *dependent.settings()[::7],
        *compositions.settings()[::5],
    ]


def draw(setting: Any, key: Any) -> Posed:
    """One problem of any family."""
    if isinstance(setting, compositions.Setting):
        with jax.enable_x64(setting.precision == "float64"):
            model, arrays, options, *_ = compositions.draw(setting, key)
        setting = Setting(model, setting.option, setting.precision, "composition")
        return Posed(setting, _in_precision(arrays, setting.precision), options)
    if setting in dependent.settings()[::7]:
        instance, options, *_ = dependent.draw(setting, key).posed
    elif setting.form in structures.STRUCTURES:
        instance, options, *_ = structures.draw(setting, key)
    else:
        instance, options = problems.draw(setting, key), {}
    if setting.form in penalties.PENALTIES:
        options = penalties.PenaltyAudit(instance, key).options
    options = options | {"nonneg": instance.nonneg, "real": setting.option == "real"}
    arrays = {"A": instance.A, "b": instance.b, "weights": instance.weights, **instance.scalars}
    arrays |= {name: options.pop(name, None) for name in ("bounds", "penalty")}
    arrays = {name: value for name, value in arrays.items() if value is not None}
    return Posed(setting, _in_precision(arrays, setting.precision), options)


def _in_precision(tree: Any, precision: Any) -> Any:
    def cast(value: Any) -> Any:
        kind = np.result_type(precision, 1j) if np.iscomplexobj(value) else precision
        return np.asarray(value, kind) if np.asarray(value).dtype.kind in "fc" else value

    return jax.tree.map(cast, tree)


def _noise(rng: np.random.Generator, like: Any) -> np.ndarray:
    real, imaginary = rng.standard_normal((2, *np.shape(like)))
    return real + 1j * imaginary if np.iscomplexobj(like) else real


def reference(posed: Posed, name: str, change: Any, scales: np.ndarray) -> np.ndarray | None:
    """The change of scales·x, if the differences of some step, both ways, and of half agree."""
    arrays = _in_precision(posed.arrays, np.float64)

    @functools.cache
    def at(step: float) -> np.ndarray:
        moved = jax.tree.map(lambda value, by: value + step * by, arrays[name], change)
        found = l1jax.solve(posed.problem(arrays | {name: moved}), tol=TIGHT, progress=False)
        # With y = 0 the objective is zero, and many x may reach that.
        usable = max(found.gap, found.infeasibility) <= USABLE and np.any(found.y)
        return scales * np.asarray(found.x) * (1 if usable else np.nan)

    for step in STEPS[posed.setting.precision] * bool(np.isfinite(at(0)).all()):
        ahead, behind = (at(step) - at(0)) / step, (at(0) - at(-step)) / step
        allowed = AGREEMENT * (np.linalg.norm(ahead) + NEGLIGIBLE * np.linalg.norm(at(0)))
        # From the middle of a set of solutions, x jumps alike on both sides.
        if (
            np.linalg.norm(ahead - behind) <= allowed
            and np.linalg.norm(ahead - 2 * (at(step / 2) - at(0)) / step) <= allowed
        ):
            return (ahead + behind) / 2
    return None


def outcome(posed: Posed, rng: np.random.Generator) -> tuple[str, str, float]:
    """One of `OUTCOMES` or "unconverged"; the array that was changed; and the error."""

    def solve(arrays: dict[str, Any]) -> Any:
        solution = l1jax.solve(posed.problem(arrays), progress=False)
        return solution.x, solution.converged

    scales = np.linalg.norm(posed.arrays["A"] * np.ones(1), axis=0)
    with jax.enable_x64(posed.setting.precision == "float64"):
        if not solve(posed.arrays)[1]:
            return "unconverged", "", 0
        x, pull_back, _ = jax.vjp(solve, posed.arrays, has_aux=True)
        weights = [_noise(rng, x) for _ in range(COMBINATIONS)]
        gradients = [pull_back((scales * each).astype(x.dtype))[0] for each in weights]
    name, x = str(rng.choice(sorted(posed.arrays))), np.asarray(x)
    change = jax.tree.map(
        lambda value: np.nan_to_num(value, posinf=0, neginf=0) * _noise(rng, value),
        _in_precision(posed.arrays[name], np.float64),
    )
    if name == "b" and posed.setting.model == "BasisPursuit":  # other changes end an exact recovery
        change = (x * _noise(rng, x)) @ posed.arrays["A"].T
    precise = posed.problem(_in_precision(posed.arrays, np.float64))
    if l1jax.solve(precise, tol=TIGHT, progress=False).status == l1jax.Status.INFEASIBLE:
        return "infeasible", name, 0
    expected = reference(posed, name, change, scales)
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(jax.device_get(gradients))):
        return "NaN, no reference" if expected is None else "NaN", name, 0
    if expected is None:
        return "no reference", name, 0

    def along(gradient: Any) -> float:
        pairs = zip(jax.tree.leaves(gradient[name]), jax.tree.leaves(change), strict=True)
        return sum(np.sum(np.asarray(slope) * by).real for slope, by in pairs)

    misses = [along(g) - np.sum(w * expected).real for g, w in zip(gradients, weights, strict=True)]
    size = np.linalg.norm(expected) + NEGLIGIBLE * (
        np.linalg.norm(scales * x) or np.linalg.norm(posed.arrays["b"])
    )
    error = np.sqrt(np.mean(np.square(misses))) / size
    if error <= LIMITS.get(posed.setting.form, LIMIT):
        return "right", name, error
    return "no reference" if _has_many_solutions(posed, x) else "wrong", name, error


def _has_many_solutions(posed: Posed, x: np.ndarray) -> bool:
    """Under a real ℓ1 norm, an x with more nonzeros than equations can slide among solutions."""
    A, options = posed.arrays["A"], posed.options.keys() | posed.arrays.keys()
    if np.iscomplexobj(x) or options & {"groups", "joint", "analysis", "penalty", "bounds"}:
        return False
    return np.count_nonzero(x) > len(A) * (1 + np.iscomplexobj(A))


def results(setting: Setting, count: int, seed: int = 0) -> Iterator[tuple[str, str, float]]:
    """The outcomes of `count` problems of a setting."""
    for index in range(count):
        key = (seed, index, *"".join(setting).encode())
        with warnings.catch_warnings(action="ignore", category=l1jax.ConvergenceWarning):
            yield outcome(draw(setting, key), np.random.default_rng((*key, 4)))


def main(seed: int = 0, precision: str = "", share: float = 1.0) -> None:
    """Print the table for a share of the problems, and fail if any gradient is wrong."""
    tally: dict[Any, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    wrong, every = [], settings()
    for setting in (each for each in every if precision in each.precision):
        found = results(setting, -int(-share * PROBLEMS // len(every)), seed)
        for index, (name, array, error) in enumerate(found):
            tally[setting.precision, draw(setting, (0,)).setting.form].update([name])
            wrong += [(setting, index, array, error)] * (name == "wrong")
    tally["all", ""] = sum(tally.values(), collections.Counter())
    print_table(
        "Gradients of converged solves",
        ["precision", "form", *OUTCOMES],
        ([*row, *(counts[name] for name in OUTCOMES)] for row, counts in tally.items()),
    )
    if wrong:
        raise SystemExit(f"Wrong gradients: {wrong}")
