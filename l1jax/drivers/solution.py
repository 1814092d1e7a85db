"""What the drivers return."""

from typing import Any

import jax
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import real_dtype
from l1jax._pytree import Pytree, leaf
from l1jax.problems import Problem
from l1jax.solvers.status import Status


class Solution(Pytree):
    """An answer with its certificate. From `solve_batch`, every field has a leading batch axis.

    Attributes:
        x: the answer. From `Auto` it is exactly zero off its support, unless there is `analysis`
            or a sum of penalties.
        y: the dual vector of ‖x‖₁ + fidelity (for the two `lam` models, the objective over `lam`),
            so that |Aᴴy| ≤ w and, for basis pursuit, Re⟨b, y⟩ is a lower bound on ‖x‖₁.
        gap: the absolute duality gap over the objective, for this x and y.
        infeasibility: the larger of the primal violation over ‖b‖ and the dual violation that
            rescaling cannot remove.
        converged: whether `gap` and `infeasibility` are both within `tol`.
        status: a `Status`, as an integer array.
        steps: iterations.
        products: applications of A or Aᴴ, set-up and checks included.
        history: what `unroll` recorded at each step; otherwise None.
        z: with `analysis` or a sum, the dual vector of Dx, so that |z| ≤ w and Dᴴz = Aᴴy;
            otherwise None.
    """

    x: Array = leaf(1)
    y: Array = leaf(1)
    gap: Array = leaf(0)
    infeasibility: Array = leaf(0)
    converged: Array = leaf(0)
    status: Array = leaf(0)
    steps: Array = leaf(0)
    products: Array = leaf(0)
    history: Any = None
    z: Array | None = leaf(1, default=None)

    def __repr__(self) -> str:
        if _inputs.is_traced(self) or not all(hasattr(a, "shape") for a in jax.tree.leaves(self)):
            return f"Solution(x={self.x!r}, …)"
        x, status = np.asarray(self.x), np.asarray(self.status)
        nonzeros = np.count_nonzero(x)
        if status.ndim == 0:
            return (
                f"Solution({Status(int(status)).name}, x: {nonzeros} of {x.size} nonzero "
                f"{x.dtype}, gap={self.gap:.1e}, infeasibility={self.infeasibility:.1e}, "
                f"steps={self.steps}, products={self.products})"
            )
        codes, counts = np.unique(status, return_counts=True)
        tally = ", ".join(f"{n} {Status(int(c)).name}" for c, n in zip(codes, counts, strict=True))
        return (
            f"Solution({status.size} trials: {tally}; x: {x.shape} {x.dtype}, "
            f"largest gap={np.max(np.asarray(self.gap)):.1e}, "
            f"mean steps={np.mean(np.asarray(self.steps)):.0f})"
        )


def shapes_of(problem: Problem) -> Solution:
    """The shapes and types of one trial's solution."""
    shaped: Any = jax.ShapeDtypeStruct
    (m, n), number, count = (
        problem.A.shape,
        shaped((), real_dtype(problem.b.dtype)),
        shaped((), "i4"),
    )
    x, y = shaped((n,), problem.x_dtype), shaped((m,), problem.b.dtype)
    return Solution(x, y, number, number, shaped((), bool), count, count, count)
