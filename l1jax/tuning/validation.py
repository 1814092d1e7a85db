"""Choose a problem's parameter by how well it predicts measurements that were held out."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._compile.programs import program
from l1jax._linalg.products import einsum
from l1jax._promotion import promoting
from l1jax.drivers import Solution
from l1jax.operators import Dense, Diagonal, Frame, Operator, Sparse
from l1jax.operators.repeated import one_signal, repeated_like
from l1jax.problems import L1L1, Problem
from l1jax.problems.certificate import default_tol
from l1jax.solvers import Solver
from l1jax.solvers.base import MAX_STEPS
from l1jax.tuning.grid import read_grid
from l1jax.tuning.path import Path, solve_path

# A fold with a share s of the rows gets the parameter times s to this power, which keeps the
# balance between the penalty and each measurement.
POWERS = {"lam": 1.0, "nu": 1.0, "epsilon": 0.5}
# Mean errors this close are a tie. Where the penalty is zero they differ by the solver's error.
TIE = 1e-3
# A grid of its own grows by about this factor at a time, and at most this often at each end.
EXTENSION, MOST_EXTENSIONS = 10, 16


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """What `cross_validate` measured.

    Attributes:
        path: the solutions on all the measurements. Its `values` are the candidates.
        errors: for each fold and value, the mean squared error on the rows held out. For `L1L1`,
            the mean absolute error. With a `fidelity` other than `Norm`, its value over the rows.
    """

    path: Path
    errors: np.ndarray

    @property
    def values(self) -> np.ndarray:
        """The candidates."""
        return np.asarray(self.path.values)

    @property
    def mean_error(self) -> np.ndarray:
        """The mean of `errors` over the folds."""
        return self.errors.mean(0)

    @property
    def standard_error(self) -> np.ndarray:
        """That of `mean_error`."""
        return self.errors.std(0, ddof=len(self.errors) > 1) / len(self.errors) ** 0.5

    @property
    def best(self) -> float:
        """The value with the least mean error."""
        return float(self.values[self._best])

    @property
    def one_standard_error(self) -> float:
        """The largest value whose mean error is within a standard error of the least."""
        limit = (self.mean_error + self.standard_error)[self._best]
        return float(self.values[self.mean_error <= limit].max())

    @property
    def solution(self) -> Solution:
        """The solution at `best`."""
        return self.path.at(self._best)

    @property
    def _best(self) -> int:
        return int(np.lexsort((-self.values, self.mean_error))[0])

    def __repr__(self) -> str:
        return (
            f"Validation({len(self.errors)} folds, {len(self.values)} values of {self.path.name}: "
            f"best={self.best:.4g}, one_standard_error={self.one_standard_error:.4g})"
        )


@promoting
def cross_validate(
    problem: Problem,
    solver: Solver | None = None,
    *,
    folds: Any = 5,
    key: Array | None = None,
    points: int | None = None,
    ratio: float = 0.01,
    tol: Any = None,
    max_steps: Any = MAX_STEPS,
    progress: bool | None = None,
) -> Validation:
    """Solve a path without each fold of the measurements, and score it on that fold.

    A fold that keeps a share s of the rows uses s·lam, s·nu or √s·epsilon, so the values are those
    for the whole problem. Other arguments are `solve_path`'s. A grid from `points` is extended
    until the best value is inside it, or the error no longer falls. A vector of values is taken as
    it is, and a warning says if the best is at an end.

    Args:
        folds: how many; or a label for each row of A; or pairs of indices (kept, held out), or
            an object whose `split` gives them, as in scikit-learn. A row that is listed twice
            counts twice.
        key: the JAX random key that shuffles the rows for a number of folds. By default
            `jax.random.key(0)`.
    """
    problem, name = read_grid(problem, points, ratio)
    if _inputs.is_traced(problem):
        raise TypeError("cross_validate cannot be traced. Call it outside jit, vmap and grad.")
    A, signals = one_signal(problem.A)
    along = functools.partial(
        solve_path, solver=solver, tol=tol, max_steps=max_steps, progress=progress
    )
    b, power = np.asarray(problem.b).reshape(signals, -1), 1 if name == "nu" else 2
    folds = _read_folds(folds, key, A.shape[0])

    def errors_at(values: np.ndarray) -> np.ndarray:
        whole, errors = problem._replace(**{name: jnp.asarray(values)}), []
        for kept, held in folds:
            x = along(_on_rows(whole, kept)).x.reshape(-1, A.shape[1])
            predictions = _predictions(A, x, held).reshape(-1, signals, len(held))
            if problem.own_fidelity is None or problem.fidelity.is_round:
                errors.append(
                    np.mean(np.abs(predictions - b[:, held]).astype(float) ** power, (1, 2))
                )
            else:
                errors.append(np.asarray(_misfits(_with_rows(problem, held), predictions), float))
        return np.array(errors)

    values = np.asarray(getattr(problem, name))
    errors = errors_at(values)
    if points is not None and len(values) > 1:
        # Without noise the error falls for ever. The solves are only this accurate.
        accuracy = float(default_tol(values.dtype) if tol is None else np.max(tol))
        least = np.mean((accuracy * np.abs(b).astype(float)) ** power)
        least = -np.inf if problem.fidelity.is_custom else least
        values, errors = _extended(values, errors, errors_at, least)
        values, errors = _extended(values[::-1], errors[:, ::-1], errors_at, least)
        values, errors = values[::-1], errors[:, ::-1]
    found = Validation(along(problem._replace(**{name: jnp.asarray(values)})), errors)
    _warn_if_at_an_end(found, [held for _, held in folds], given=points is None or points == 1)
    return found


def _extended(
    values: np.ndarray,
    errors: np.ndarray,
    errors_at: Callable[[np.ndarray], np.ndarray],
    least: float,
) -> tuple[np.ndarray, np.ndarray]:
    """A geometric grid and its errors, carried on past its last value while that is the best."""
    step = (float(values[-1]) / float(values[0])) ** (1 / (len(values) - 1))
    count = min(len(values), math.ceil(math.log(EXTENSION) / max(abs(math.log(step)), TIE)))
    for _ in range(MOST_EXTENSIONS):
        mean = errors.mean(0)
        if not least < mean[-1] <= (1 + TIE) * mean.min():
            break
        further = (values[-1] * step ** np.arange(1, count + 1)).astype(values.dtype)
        values, errors = np.append(values, further), np.hstack([errors, errors_at(further)])
        if errors.mean(0)[-1] > (1 - TIE) * mean[-1]:
            break
    return values, errors


def _warn_if_at_an_end(found: Validation, held_out: list[np.ndarray], given: bool) -> None:
    values, errors, name = found.values, found.mean_error, found.path.name
    if len(np.unique(values)) < 3:  # a comparison of two values has nothing but ends
        return
    if errors[values.argmax()] <= (1 + TIE) * errors.min():
        end = "largest"
        advice = (
            f"Give a vector of {name} that reaches higher. If the penalty is zero there already, "
            "no fit predicts the rows held out."
            if given
            else "The penalty is zero there, so no fit predicts the rows held out."
        )
    elif given and found.best == values.min():
        end = "smallest"
        advice = f"Give a vector of {name} that reaches lower, or points for a grid that does."
    else:
        return
    if all(len(held) > 1 and np.all(np.diff(held) == 1) for held in held_out):
        advice += (
            " The folds are consecutive rows, which the others may not predict, as in a signal or "
            "a sorted table. Give folds a number, which shuffles them."
        )
    warnings.warn(
        f"The best {name} is at an end of the grid from {values.min():.4g} to {values.max():.4g}: "
        f"no value does clearly better than the {end}. {advice}",
        stacklevel=4,
    )


def _predictions(A: Operator, x: Array, rows: np.ndarray) -> np.ndarray:
    """These rows of Ax, for each row of x. A matrix's are padded, so that folds share a program."""
    if not isinstance(A, Dense):
        return np.asarray(A @ x.T).T[:, rows]
    padded = np.resize(rows, 1 << (len(rows) - 1).bit_length())
    return np.asarray(_times_rows(A, x, padded))[:, : len(rows)]


@program
def _times_rows(A: Dense, x: Array, rows: Array) -> Array:
    return einsum("tn,mn->tm", x, A.matrix[rows])


def _on_rows(problem: Problem, rows: np.ndarray) -> Problem:
    """In a matrix the other rows become zero, so that all folds have one shape."""
    A, signals = one_signal(problem.A)
    if problem.own_fidelity is not None:  # a row of zeros, or a scaled one, may mean anything to it
        power = 0.5 if problem.fidelity.is_round else 1
        return _with_rows(problem, rows)._rescaled("lam", (len(rows) / A.shape[0]) ** power)
    m, b = A.shape[0], problem.b.reshape(signals, -1)
    # A row that is scaled by this adds to the fidelity what its repeats would.
    counts = np.bincount(rows, minlength=m)
    scales = (counts if isinstance(problem, L1L1) else np.sqrt(counts)).astype(b.real.dtype)
    if isinstance(A, Dense):
        A, b = A._replace(matrix=A.matrix * scales[:, None], frame=Frame.GENERAL), b * scales
    elif isinstance(A, Sparse):
        A, b = A._replace(values=A.values * scales[np.asarray(A.rows)]), b * scales
    else:
        kept = np.flatnonzero(counts)
        A, b = A[kept], b[:, kept] * scales[kept]
        if counts.max() > 1:
            A = Diagonal(scales[kept]) @ A
    scalars = {k: getattr(problem, k) * (len(rows) / m) ** POWERS[k] for k in problem._scalars}
    return problem._replace(A=repeated_like(problem.A, A), b=b.ravel(), **scalars)


def _with_rows(problem: Problem, rows: np.ndarray) -> Problem:
    """Those rows alone, also of any of the fidelity's arrays that has an entry for each."""
    A, fidelity = one_signal(problem.A)[0], problem.own_fidelity

    def take(array: Array) -> Array:
        if array.shape[-1:] not in (A.shape[:1], problem.b.shape):
            return array
        return array.reshape(*array.shape[:-1], -1, A.shape[0])[..., rows].reshape(
            *array.shape[:-1], -1
        )

    if isinstance(A, Dense):
        part: Operator = A._replace(matrix=A.matrix[rows], frame=Frame.GENERAL)
    else:
        from scipy import sparse  # slow to import

        unique, places = np.unique(rows, return_inverse=True)
        part = A[unique]
        if len(unique) < len(rows):
            copies = sparse.csr_array((np.ones(len(rows), A.dtype), (np.arange(len(rows)), places)))
            part = Sparse(copies) @ part
    fidelity = jax.tree.map(take, fidelity)
    return problem._replace(
        A=repeated_like(problem.A, part), b=take(problem.b), own_fidelity=fidelity
    )


@program
def _misfits(problem: Problem, predictions: Array) -> Array:
    """The fidelity of each prediction, over the number of rows."""
    fidelity, b = problem.fidelity._replace(lam=jnp.ones((), problem.b.real.dtype)), problem.b
    return jax.vmap(lambda u: fidelity.value(b - u.ravel()))(predictions) / b.size


def _read_folds(folds: Any, key: Array | None, m: int) -> list[tuple[np.ndarray, ...]]:
    """Each fold's rows to keep, and those to hold out."""
    everyone = np.arange(m)
    if hasattr(folds, "split") and not isinstance(folds, str):
        folds = _split(folds, everyone)
    if isinstance(folds, Iterable) and getattr(folds, "shape", None) != ():
        folds = list(np.asarray(folds) if hasattr(folds, "ndim") else folds)
    else:
        if (count := _inputs.count(folds, "folds", least=2)) > m:
            raise ValueError(f"folds is {count}, but A has only {m} rows. Use fewer.")
        order = np.asarray(jax.random.permutation(jax.random.key(0) if key is None else key, m))
        folds = [(np.setdiff1d(order, held), held) for held in np.array_split(order, count)]
    if len(folds) == m and all(map(np.isscalar, folds)):
        labels = np.array(folds)
        folds = [
            (everyone[labels != label], everyone[labels == label]) for label in np.unique(labels)
        ]

    def is_pair(fold: Any) -> bool:
        sides = list(map(np.asarray, fold)) if isinstance(fold, tuple | list) else []
        return len(sides) == 2 and all(
            v.size and v.dtype.kind in "iu" and np.isin(v, everyone).all() for v in sides
        )

    if not folds or not all(map(is_pair, folds)):
        raise ValueError(
            f"folds must be a number, a label for each of the {m} rows (with two or more kinds), "
            "or pairs of row indices (kept, held out), none of them empty."
        )
    return [tuple(np.sort(np.asarray(side, np.intp), None) for side in fold) for fold in folds]


def _split(splitter: Any, rows: np.ndarray) -> list[Any]:
    try:
        return list(splitter.split(rows[:, None]))
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"folds is a {type(splitter).__name__}, which cannot split the {len(rows)} rows by "
            f"their number alone ({error}). If it needs classes or groups, pass "
            "folds=list(splitter.split(A, classes, groups))."
        ) from error
