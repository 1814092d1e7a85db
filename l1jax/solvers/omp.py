"""Orthogonal matching pursuit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, modulus, norm, roundoff, run_if, scaled_to_one
from l1jax._linalg.products import matmul
from l1jax._pytree import static
from l1jax.operators import Dense
from l1jax.operators.repeated import one_signal
from l1jax.problems import BPDN, BasisPursuit, Problem
from l1jax.problems.certificate import is_violated
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.basis import NOISE, Basis, Columns
from l1jax.solvers.status import RUNNING, Status


class _Work(NamedTuple):
    basis: Basis  # of one signal's columns, which joint signals share
    r: Array  # a row for each signal
    taken: Array  # the columns or groups so far


class OMP(Solver):
    """The greedy method of Pati, Rezaiifar and Krishnaprasad (1993). From x = 0, each step

        adds the column j with the largest |aⱼᴴ(b − Ax)| / (wⱼ‖aⱼ‖) to the support, and
        sets x to the least-squares fit of b on the support

    until ‖b − Ax‖ is within epsilon, or at the rounding level. Columns of weight zero come first.
    Those of a matrix-free A are taken to be of one length. A starting point is ignored.

    With `groups`, a step adds the whole group whose correlations have the largest ℓ2 norm, as in
    the block OMP of Eldar, Kuppinger and Bölcskei (2010). With `joint`, that norm is over the
    signals, as in simultaneous OMP.

    It does not minimise ‖x‖₁. Its y is the shortest that is tight on the support, which proves x
    optimal for basis pursuit only when x is very sparse. Otherwise the status is `STALLED`, even
    where x is the signal sought.

    Attributes:
        sparsity: the most columns, or groups, to take. By default as many as can be independent.
        max_bytes: the memory that the factorisation may take.
    """

    sparsity: int | None = static(default=None)
    max_bytes: int = static(default=_inputs.MAX_BYTES)

    caveat = "OMP does not minimise ‖x‖₁, so this is normal, even when x is the signal sought."
    models = (BasisPursuit, BPDN)
    _needs = "weights and groups"
    first_order = False
    check_every = 1000  # only the last step has a y

    def __post_init__(self) -> None:
        if self.sparsity is not None:
            self._set(sparsity=_inputs.count(self.sparsity, "sparsity"))

    def _slots(self, problem: Problem) -> int:
        most = min(_columns(problem).shape)
        return min(most, (self.sparsity or most) * _widest(problem))

    def require_support(self, problem: Problem) -> None:
        super().require_support(problem)
        if problem.nonneg:
            raise ValueError(
                "OMP cannot keep x nonnegative, since its least-squares fits have either sign. "
                "For nonneg, use Auto, Homotopy or SPGL1."
            )
        _columns(problem).require_memory(self._slots(problem), self.max_bytes, "OMP")

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        self.require_support(problem)
        columns = _columns(problem)
        A = columns.problem.A
        lengths = jnp.linalg.norm(A.matrix, axis=0) if isinstance(A, Dense) else 1.0
        work = _Work(Basis.empty(columns, self._slots(problem)), _data(problem), jnp.int32(0))
        x, y = starting_point(problem, None, None)
        return State.start(x, y, work=work, fixed={"lengths": lengths})

    def step(self, problem: Problem, state: State) -> State:
        (basis, r, taken), columns, penalty = state.work, _columns(problem), problem.penalty
        (signals, _), n, noise = r.shape, columns.shape[1], NOISE * roundoff(r)
        g = scaled_to_one(jax.vmap(columns.adjoint)(r)) * divide(1, state.fixed["lengths"])
        pull = penalty.pull(scaled_to_one(g).ravel())
        used = jnp.tile(basis.scatter(basis.used, n), signals)
        pull = jnp.where(penalty.occupied(used * 1.0) | (pull <= noise * pull.max()), 0, pull)
        index = jnp.argmax(divide(pull, penalty.finite_w, jnp.where(pull > 0, jnp.inf, 0))[:n])
        basis, added, read = _add(problem, basis, index, pull[index] > 0)
        coordinates, r = jax.vmap(basis.split)(_data(problem))
        x = jax.vmap(lambda row: basis.scatter(basis.coefficients(row), n))(coordinates).ravel()

        excess = problem.fidelity.violation(r.ravel())
        done = (excess <= noise * norm(problem.b)) | ~added | basis.used.all()
        done |= taken + 1 >= (self.sparsity or n)

        def conclude(_: tuple[Array, Array]) -> tuple[Array, Array]:
            # A column that was picked in error ends with a coefficient of rounding noise.
            clean = jnp.where(modulus(x) > noise * norm(x), x, 0)
            tight = (penalty.finite_w * penalty.direction(clean)).reshape(signals, n)
            y = matmul(jax.vmap(lambda row: basis.dual(basis.gather(row)))(tight), basis.Q)
            # A residual that no column can reduce proves the problem infeasible.
            y = jnp.where(is_violated(problem, r.ravel(), state.tol), r, y)
            return clean, jax.vmap(columns.unstack)(y).ravel()

        return state.advance(
            *run_if(done, conclude, (x, state.y)),
            work=_Work(basis, r, taken + 1),
            products=1 + read * columns.column_cost,
            halt=jnp.where(done, Status.STALLED, RUNNING),
        )


def _columns(problem: Problem) -> Columns:
    """Those of one signal."""
    A, _ = one_signal(problem.A)
    return Columns(problem._replace(A=A, b=problem.b[..., : A.shape[0]]))


def _data(problem: Problem) -> Array:
    """`Columns.b`, as a row for each signal."""
    rows, one = problem.b.reshape(one_signal(problem.A)[1], -1), _columns(problem).problem
    return jax.vmap(lambda b: Columns(one._replace(b=b)).b)(rows)


def _widest(problem: Problem) -> int:
    """At least as many as the columns of one signal that any group has."""
    (A, signals), groups = one_signal(problem.A), problem.groups
    if groups is None:
        return 1
    return groups.width * groups.layers // signals if groups.labels is None else A.shape[1]


def _add(problem: Problem, basis: Basis, index: Array, wanted: Array) -> tuple[Basis, Array, Any]:
    """The basis with the group of column `index`; whether it grew; and the columns read."""
    columns = _columns(problem)
    if problem.groups is None or _widest(problem) == 1:
        return *basis.add(index, jnp.where(wanted, columns.column(index), 0)), 1
    labels = problem.groups.entry_labels()[: columns.shape[1]]
    members = wanted & (labels == labels[index])

    def add_next(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, waiting = carry
        first = jnp.argmax(waiting)
        return basis.add(first, columns.column(first))[0], waiting.at[first].set(False)

    grown, _ = lax.while_loop(lambda carry: carry[1].any(), add_next, (basis, members))
    return grown, jnp.any(grown.used != basis.used), jnp.sum(members)
