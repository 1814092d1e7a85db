"""Orthogonal matching pursuit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import (
    divide,
    matmul,
    modulus,
    norm,
    phase,
    roundoff,
    run_if,
    scaled_to_one,
)
from l1jax._pytree import static
from l1jax.operators import Dense
from l1jax.problems import BPDN, BasisPursuit, Problem
from l1jax.problems.certificate import is_violated
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.basis import NOISE, Basis, Columns
from l1jax.solvers.status import RUNNING, Status


class _Work(NamedTuple):
    basis: Basis
    r: Array


class OMP(Solver):
    """The greedy method of Pati, Rezaiifar and Krishnaprasad (1993). From x = 0, each step

        adds the column j with the largest |aⱼᴴ(b − Ax)| / (wⱼ‖aⱼ‖) to the support, and
        sets x to the least-squares fit of b on the support

    until ‖b − Ax‖ is within epsilon, or at the rounding level. Columns of weight zero come first.
    Those of a matrix-free A are taken to be of one length. A starting point is ignored.

    It does not minimise ‖x‖₁. Its y is the shortest that is tight on the support, which proves x
    optimal for basis pursuit only when x is very sparse. Otherwise the status is `STALLED`, even
    where x is the signal sought.

    Attributes:
        sparsity: the most columns to take. By default as many as can be independent.
        max_bytes: the memory that the factorisation may take.
    """

    sparsity: int | None = static(default=None)
    max_bytes: int = static(default=_inputs.MAX_BYTES)

    caveat = "OMP does not minimise ‖x‖₁, so this is normal, even when x is the signal sought."
    models = (BasisPursuit, BPDN)
    options = ()
    first_order = False
    check_every = 1000  # only the last step has a y

    def __post_init__(self) -> None:
        if self.sparsity is not None:
            self._set(sparsity=_inputs.count(self.sparsity, "sparsity"))

    def _slots(self, problem: Problem) -> int:
        most = min(Columns(problem).shape)
        return min(most, self.sparsity or most)

    def require_support(self, problem: Problem) -> None:
        super().require_support(problem)
        if problem.nonneg:
            raise ValueError(
                "OMP cannot keep x nonnegative, since its least-squares fits have either sign. "
                "For nonneg, use Auto, Homotopy or SPGL1."
            )
        Columns(problem).require_memory(self._slots(problem), self.max_bytes, "OMP")

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        self.require_support(problem)
        A, columns = problem.A, Columns(problem)
        lengths = jnp.linalg.norm(A.matrix, axis=0) if isinstance(A, Dense) else 1.0
        work = _Work(Basis.empty(columns, self._slots(problem)), columns.b)
        x, y = starting_point(problem, None, None)
        return State.start(x, y, work=work, fixed={"lengths": lengths})

    def step(self, problem: Problem, state: State) -> State:
        (basis, r), columns, penalty = state.work, Columns(problem), problem.penalty
        n, noise = state.x.size, NOISE * roundoff(r)
        pull = divide(penalty.pull(scaled_to_one(columns.adjoint(r))), state.fixed["lengths"])
        pull = jnp.where(basis.scatter(basis.used, n) | (pull <= noise * pull.max()), 0, pull)
        index = jnp.argmax(divide(pull, penalty.finite_w, jnp.where(pull > 0, jnp.inf, 0)))
        column = jnp.where(pull[index] > 0, columns.column(index), 0)
        basis, added = basis.add(index, column)
        coordinates, r = basis.split(columns.b)
        x = basis.scatter(basis.coefficients(coordinates), n)

        size = norm(problem.b)
        excess = problem.fidelity.violation(r)
        done = (excess <= noise * size) | ~added | basis.used.all()

        def conclude(_: tuple[Array, Array]) -> tuple[Array, Array]:
            # A column that was picked in error ends with a coefficient of rounding noise.
            clean = jnp.where(modulus(x) > noise * norm(x), x, 0)
            y = matmul(basis.dual(basis.gather(penalty.finite_w * phase(clean))), basis.Q)
            # A residual that no column can reduce proves the problem infeasible.
            return clean, columns.unstack(jnp.where(is_violated(problem, r, state.tol), r, y))

        return state.advance(
            *run_if(done, conclude, (x, state.y)),
            work=_Work(basis, r),
            products=1 + columns.column_cost,
            halt=jnp.where(done, Status.STALLED, RUNNING),
        )
