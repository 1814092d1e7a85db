"""Finds what makes the normal equations of an analysis problem cheap: bands, or else sparsity."""

from typing import Any

import numpy as np
from jax import Array

from l1jax._compile import device
from l1jax._linalg.arithmetic import is_complex
from l1jax._linalg.elimination import Elimination, plan_elimination
from l1jax._pytree import Pytree, batch_shape, leaf
from l1jax.operators.bands import Band, band_of
from l1jax.operators.sparsity import nonzeros
from l1jax.problems.problem import Problem

# A sparse operator has at most this many entries a row on average, and this share of them all.
PER_ROW, DENSITY = 64, 0.1
# The normal equations may be a sum of this many products of two entries.
MOST_PAIRS = 2**24
# Fewer first-order steps than these seldom end a solve.
MANY_STEPS = 500


class Bands(Pytree):
    """Those of A and of D."""

    A: Band
    D: Band

    @property
    def rival_steps(self) -> int:
        """As for `Sparsity`."""
        return 0


class Pairs(Pytree):
    """The products of two entries of an operator that its normal equations add up."""

    products: Array = leaf(1)
    first: Array = leaf(1)  # the row of each factor
    second: Array = leaf(1)
    positions: Array = leaf(1)  # in the elimination


class Sparsity(Pytree):
    """The plan of a sparse factorisation. An A with one entry a row adds no pairs."""

    elimination: Elimination
    A: Pairs | None
    D: Pairs

    @property
    def rival_steps(self) -> int:
        """The first-order steps that cost as much as five factorisations, if they are many."""
        steps = 2 * self.elimination.work // self.D.products.size
        return steps if steps >= MANY_STEPS else 0


def find_bands(problem: Problem) -> Bands | None:
    """The bands of a real problem without groups, if both its operators have one."""
    if problem.analysis is None or not _has_simple_curvature(problem) or problem.groups:
        return None
    if (D := band_of(problem.analysis)) is None or (A := band_of(problem.A)) is None:
        return None
    return Bands(A, D)


def find_sparsity(problem: Problem) -> Sparsity | None:
    """The plan for a real problem, if its entries can be read and its factor is not too large."""
    groups, n = problem.groups, problem.A.shape[1]
    if (
        problem.analysis is None
        or not _has_simple_curvature(problem)
        or (groups and batch_shape(groups))
    ):
        return None
    if not device.describe().serial:  # the factorisation is one long chain of scalar steps
        return None
    per_row = min(PER_ROW, int(DENSITY * n))
    if (D := nonzeros(problem.analysis, per_row)) is None:
        return None
    if (labels := np.arange(D.shape[0]) if groups is None else groups.labels_on_host()) is None:
        return None
    found = [_pairs(D, labels)]
    if (band := band_of(problem.A)) is None or band.width > 1:
        A = nonzeros(problem.A, per_row)
        found.append(None if A is None else _pairs(A, np.arange(A.shape[0])))
    if any(each is None for each in found):
        return None
    ends = np.concatenate([columns for _, columns in found], 1)
    elimination, positions = plan_elimination(n, *ends)
    if elimination is None:
        return None
    shares = np.split(positions.astype(np.int32), [found[0][0].products.size])
    of_D, *of_A = (
        pairs._replace(products=pairs.products.astype(problem.b.dtype), positions=share)
        for (pairs, _), share in zip(found, shares, strict=False)
    )
    return Sparsity(elimination, of_A[0] if of_A else None, of_D)


def _has_simple_curvature(problem: Problem) -> bool:
    """Whether it is real, and each group of rows has one curvature along an axis and one across."""
    return not (is_complex(problem.b) or problem.own_penalty or problem.fidelity.is_custom)


def _pairs(matrix: Any, labels: np.ndarray) -> Any:
    """Each two entries in one group of rows, as `Pairs` with no positions; and their columns."""
    from scipy import sparse  # slow to import

    entries = matrix.tocoo()
    owners, rows, columns = labels[entries.row], entries.row.astype(np.int32), entries.col
    if not owners.size or (sizes := np.bincount(owners)) @ sizes > MOST_PAIRS:
        return None
    members = sparse.csr_array((np.ones(owners.size), (np.arange(owners.size), owners)))
    together = (members @ members.T).tocoo()
    lower = columns[together.row] >= columns[together.col]
    i, j = together.row[lower], together.col[lower]
    return Pairs(entries.data[i] * entries.data[j], rows[i], rows[j], rows[:0]), columns[
        np.stack([i, j])
    ]
