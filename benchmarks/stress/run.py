"""Solves the problems, has each claim of convergence checked, and prints the tally."""

import collections
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import l1jax
from benchmarks.stress import compositions, dependent, derivatives, penalties, structures
from benchmarks.stress.audit import Audit
from benchmarks.stress.problems import MATRICES, Instance, Setting, draw, settings
from benchmarks.stress.structures import STRUCTURES
from benchmarks.timing import print_table

PROBLEMS, STRUCTURED_PROBLEMS, DEPENDENT_PROBLEMS = 20_000, 2_000, 1_000
PENALTY_PROBLEMS = 1_500
TOLERANCES = {"float64": 1e-6, "float32": 1e-4}
AS_GOOD, WORSE = "as good as in double", "worse than in double"
STATUSES = ("CONVERGED", "INFEASIBLE", "STALLED", "MAX_STEPS")
_SOLVERS = {"DualADM": l1jax.solvers.DualADM(), "InteriorPoint": l1jax.solvers.InteriorPoint()}


class Result(NamedTuple):
    """How one problem ended.

    `verdict` is the audit's; or for `Auto`'s stall in single precision, how x compares with the
    rounded answer in double; or else empty.
    """

    instance: Instance
    seed: tuple[int, ...]
    status: str
    verdict: str


def _apply(x: Any, matrix: Any) -> Any:
    return matrix @ x


def solve(instance: Instance, **structure: Any) -> l1jax.Solution:
    """With defaults, in the setting's form."""
    A, (model, option, _, form) = instance.A, instance.setting
    if form == "sparse":  # every entry is stored, so that all have one structure
        A = scipy.sparse.coo_array((A.ravel(), np.indices(A.shape).reshape(2, -1)))
    elif form == "operator":
        A = l1jax.operators.FunctionOperator(_apply, A.shape, args=(A,))
    options = {"weights": instance.weights, "nonneg": instance.nonneg, "real": option == "real"}
    # Single precision is JAX's default mode, in which a trace cannot use double.
    with jax.enable_x64(np.finfo(instance.b.dtype).bits > 32), warnings.catch_warnings():
        warnings.simplefilter("ignore", l1jax.ConvergenceWarning)
        problem = getattr(l1jax, model)(A, instance.b, **instance.scalars, **options, **structure)
        return jax.device_get(l1jax.solve(problem, _SOLVERS.get(form), progress=False))


def results(setting: Setting, count: int, seed: int = 0) -> Iterator[Result]:
    """Solve and audit `count` problems of a setting."""
    for index in range(count):
        key = (seed, index, *"".join(setting).encode())
        options = {}
        if setting.form in STRUCTURES:
            structured = structures.draw(setting, key)
            instance, options = structured.instance, structured.options
            solution = solve(instance, **options)
            z = None if solution.z is None else np.asarray(solution.z) * np.ones(1)
            audit: Audit = structures.StructuredAudit(structured, z)
        elif setting.form in penalties.PENALTIES:
            audit = penalties.PenaltyAudit(instance := draw(setting, key), key)
            solution = solve(instance, **(options := audit.options))
        else:
            instance = draw(setting, key)
            solution, audit = solve(instance), Audit(instance)
        x, y, verdict = np.asarray(solution.x), np.asarray(solution.y), ""
        if solution.converged:
            verdict = audit.verdict(x, y, TOLERANCES[setting.precision])
        elif solution.status == l1jax.Status.STALLED:
            verdict = _beside_double(instance, options, audit, x)
        yield Result(instance, key[:2], l1jax.Status(int(solution.status)).name, verdict)


def _beside_double(instance: Instance, options: dict[str, Any], audit: Audit, x: np.ndarray) -> str:
    if instance.setting.precision == "float64" or hasattr(l1jax.solvers, instance.setting.form):
        return ""
    precise = instance._replace(A=instance.A * np.ones(1), b=instance.b * np.ones(1))
    rival = np.asarray(solve(precise, **options).x, x.dtype)
    ours, theirs = (v.ravel()[audit.kept] * np.ones(1) for v in (x, rival))
    # Where double precision stalls too, its x may owe a low objective to breaking the constraint.
    fair = audit.violation(theirs) <= max(audit.violation(ours), audit.allowance(1e-4))
    return WORSE if fair and audit.objective(ours) > 1.001 * audit.objective(theirs) else AS_GOOD


def dependent_results(setting: Setting, count: int, seed: int = 0) -> Iterator[Result]:
    """The same, for a setting of the problems with nearly dependent free columns."""
    for index in range(count):
        problem = dependent.draw(setting, (seed, index, *"".join(setting).encode()))
        instance, verdict = problem.posed.instance, ""
        solution = solve(instance, **problem.posed.options)
        if solution.converged:
            x, y = np.asarray(solution.x), np.asarray(solution.y)
            z = None if solution.z is None else np.asarray(solution.z) * np.ones(1)
            verdict = dependent.verdict(problem, x, y, z, TOLERANCES[setting.precision])
        yield Result(instance, (seed, index), l1jax.Status(int(solution.status)).name, verdict)


def _row(result: Result) -> tuple[str, str]:
    if result.instance.kind == dependent.KIND:
        return result.instance.setting.precision, dependent.KIND
    form = result.instance.setting.form
    others = {"operator": "any, matrix-free", "DualADM": "any, by `DualADM`"}
    others["InteriorPoint"] = "any, by `InteriorPoint`"
    others |= {
        structure: f"any, with {structure}" for structure in (*STRUCTURES, *penalties.PENALTIES)
    }
    return result.instance.setting.precision, others.get(form, result.instance.kind)


def main(only: str = "", **options: Any) -> None:
    """Run the three audits, or only one."""
    audits = {
        "solutions": solutions,
        "compositions": compositions.main,
        "derivatives": derivatives.main,
    }
    for name, audit in audits.items():
        if only in ("", name):
            audit(**options)


def solutions(seed: int = 0, precision: str = "", share: float = 1.0) -> None:
    """Print the table for a share of the problems, and fail if any claim is wrong."""
    tally: dict[tuple[str, str], collections.Counter[str]] = collections.defaultdict(
        collections.Counter
    )
    wrong = []
    plans = (
        (results, settings(), PROBLEMS),
        (results, structures.settings(), STRUCTURED_PROBLEMS),
        (results, penalties.settings(), PENALTY_PROBLEMS),
        (dependent_results, dependent.settings(), DEPENDENT_PROBLEMS),
    )
    for run, some, total in plans:
        for setting in (each for each in some if precision in each.precision):
            for result in run(setting, int(share * total) // len(some), seed):
                tally[_row(result)].update(["problems", result.status, result.verdict])
                wrong += [(setting, result.seed)] * (result.verdict == "wrong")
    order = {kind: index for index, kind in enumerate(MATRICES)}
    columns = ("problems", *STATUSES, "unrefuted", "wrong")
    rows = sorted(
        tally, key=lambda row: (row[0] != "float64", order.get(row[1], len(order)), row[1])
    )
    print_table(
        "Stress run",
        ["precision", "matrix", *columns],
        ([*row, *(tally[row][column] for column in columns)] for row in rows),
    )
    solved, count = (
        sum(each[name] for each in tally.values()) for name in ("CONVERGED", "problems")
    )
    print(f"\n{solved} of {count} converged.")
    good, worse = (sum(counts[name] for counts in tally.values()) for name in (AS_GOOD, WORSE))
    print(f"\n{good} of {good + worse} single-precision stalls are {AS_GOOD}, to 0.1%.")
    if wrong:
        raise SystemExit(f"Wrongly called converged: {wrong}")
