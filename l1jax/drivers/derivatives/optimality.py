"""The optimality conditions on the active set, linearised at a solution.

On the support S they are Aᴴy = w·x/|x| and b − Ax ∈ ∂F*(y). A change of the problem disturbs them
by some (f, g), and the solution follows by

    [ −H   A_Sᴴ ] [dx]   [f]
    [ A_S   C   ] [dy] = [g]

H is the penalty's `Curvature`, and C that of F* on the fidelity's `Face`.

Where C = 0 the matrix can be singular. Its pseudo-inverse then gives the limit of the lasso's
derivative as lam → 0: least squares on the support.
"""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree

from l1jax._linalg.arithmetic import divide, inner, is_complex, norm, roundoff
from l1jax._linalg.krylov import conjugate_residuals, least_squares
from l1jax._pytree import select
from l1jax.drivers.derivatives.active_set import ActiveSet
from l1jax.operators import Dense
from l1jax.operators.structure import as_matrix
from l1jax.problems import BasisPursuit, Problem
from l1jax.problems.faces import RoundFace
from l1jax.problems.normal_equations import PRODUCT_RANGE, LeastSquares, rows_of, weight_range
from l1jax.problems.row_weights import Weights
from l1jax.problems.stacked import Stacked

Pair = tuple[Array, Array]  # a vector like x, and one like y

# The linear solves aim this far under the solve's `tol`, to leave room for their conditioning,
# which is worse for the indefinite system.
DEFINITE_MARGIN = 1e-1
INDEFINITE_MARGIN = 1e-3
# A solve takes at most this many iterations for each active entry, and for a few more. One each is
# enough in exact arithmetic; the rest is for rounding on an ill-conditioned support.
ITERATIONS_PER_ENTRY = 40
SPARE_ENTRIES = 5
# From a matrix this large, a support of at most one column in `GATHER_RATIO` is copied out, so that
# iterations read only the copy. A smaller ratio covers more supports, and makes every copy larger.
GATHER_FROM_ENTRIES = 2**20
GATHER_RATIO = 16
# A factored system is solved this often, to make up for its finite weights; each time in at most
# that many passes.
CORRECTIONS, PASSES = 4, 5


class Conditions:
    """The system above, at one problem's solution (x, y)."""

    def __init__(self, problem: Problem, x: Array, y: Array, active: ActiveSet) -> None:
        self.problem, self.active, self.y = problem, active, y
        self.x = self._on_support(x)
        self.signs = problem.penalty.direction(self.x)
        self.curvature = problem.penalty.curvature(self.x, problem.penalty.finite_w)
        self.face = problem.fidelity.face(y, problem.b - problem.A @ x, active.misfits)

    def violation(self, changed: Problem) -> tuple[Pair, Array]:
        """Quantities whose derivatives in `changed` are (f, g), and the part of dy it forces."""
        y, residual = self.face.respond(changed.fidelity)
        g = changed.b - changed.A @ self.x - residual
        return (changed.penalty.finite_w * self.signs - changed.adjoint(y), g), y

    def solve(self, rhs: Pair, tol: Array) -> Pair:
        """(dx, dy), linear in `rhs` in a way that JAX can transpose."""

        # On real and imaginary parts, laid end to end, a Hermitian map is a symmetric one.
        flat, unflatten = ravel_pytree(as_parts(self._restrict(rhs)))

        def flattened(function: Callable[[Pair], Pair], v: Array) -> Array:
            return ravel_pytree(as_parts(function(from_parts(unflatten(v)))))[0]

        def invert(pair: Pair) -> Pair:
            A = self.problem.A
            large = isinstance(A, Dense) and A.matrix.size >= GATHER_FROM_ENTRIES
            function = _invert_on_few_columns if large and not self.problem.groups else _invert
            return function(self.problem, self.x, self.y, self.active, pair, tol)

        result = lax.custom_linear_solve(
            lambda v: flattened(self._multiply, v),
            flat,
            lambda _, v: flattened(invert, v),
            symmetric=True,
        )
        return self._restrict(from_parts(unflatten(result)))

    def _on_support(self, dx: Array) -> Array:
        return jnp.where(self.active.support, dx, 0)

    def _restrict(self, pair: Pair) -> Pair:
        """Project on the directions in which x and y are free to move."""
        dx, dy = pair
        return self._on_support(dx), jnp.where(self.active.moving, self.face.restrict(dy), 0)

    def _bend(self, dx: Array) -> Any:
        """H·dx."""
        return 0 if self.curvature is None else self.curvature.times(dx)

    def _damp(self, factor: Array, dx: Array) -> Array:
        """(I + factor·H)^(−½)·dx."""
        if self.curvature is None:
            return dx
        kept = lax.rsqrt(1 + factor * self.curvature.strength)
        return dx - (1 - kept) * self.curvature.across(dx)

    def _multiply(self, pair: Pair) -> Pair:
        dx, dy = self._restrict(pair)
        g = self.problem.A @ dx + self.face.times(dy)
        return self._restrict((self.problem.adjoint(dy) - self._bend(dx), g))

    def _invert(self, rhs: Pair, tol: Array) -> Pair:
        rhs, floor = self._restrict(rhs), 8 * roundoff(tol)
        most = ITERATIONS_PER_ENTRY * (jnp.sum(self.active.support) + SPARE_ENTRIES)
        definite = jnp.maximum(DEFINITE_MARGIN * tol, floor)
        indefinite = jnp.maximum(INDEFINITE_MARGIN * tol, floor)
        face, problem = self.face, self.problem
        # Basis pursuit's equations may outnumber x, and then need the pseudo-inverse.
        if (
            isinstance(problem, Stacked)
            and problem.structure
            and not isinstance(problem.model, BasisPursuit)
        ):
            return self._factor_and_solve(problem, rhs)
        if not isinstance(face, RoundFace) or face.ball.is_linear:
            return self._pseudo_inverse(rhs, indefinite, most)
        if not face.ball.is_constraint:
            return self._eliminate_dy(face, rhs, definite, most)
        curved = face.stiffness > 0  # otherwise epsilon = 0, and this is basis pursuit
        return select(
            curved,
            self._eliminate_dy(face, rhs, definite, most * curved),
            self._pseudo_inverse(rhs, indefinite, most * ~curved),
        )

    def _factor_and_solve(self, problem: Stacked, rhs: Pair) -> Pair:
        """As weighted least squares, in which a row that must hold has a very large weight."""
        rows, m, eps = rows_of(problem)[0], problem.fidelity.m, roundoff(self.y)
        unit = divide(norm(self.y[:m]), norm((problem.b - problem.A @ self.x)[:m]))
        unit = jnp.where(unit > 0, unit, 1)
        faces = cast(Any, self.face)
        # Where the rows that must hold may be dependent, a larger weight would magnify rounding.
        independent = isinstance(faces.first, RoundFace) and not problem.nonneg
        least = (1 / weight_range(rows, eps) if independent else eps**PRODUCT_RANGE) / unit
        weights = [face.compliance().mapped(lambda c: 1 / (c + least)) for face in faces]
        if problem.nonneg:
            weights.append(Weights(~self.active.support * problem.norms[0] ** 2 / least))
        system = LeastSquares.of(problem, rows, weights, eps**0.5 * unit * problem.norms[0] ** 2)

        def correct(_: Array, found: Pair) -> Pair:
            f, g = jax.tree.map(jnp.subtract, rhs, self._multiply(found))
            dx, dy = system.solve(f, [g[:m], g[m:], 0 * f][: len(weights)], PASSES)
            return self._restrict((found[0] + dx, found[1] + jnp.append(dy[0], dy[1])))

        return lax.fori_loop(0, CORRECTIONS, correct, jax.tree.map(jnp.zeros_like, rhs))

    def _eliminate_dy(self, face: RoundFace, rhs: Pair, tol: Array, most: Array) -> Pair:
        """Solve for C = cI − κŷŷᴴ with c > 0, through the positive definite N = cH + A_SᴴA_S."""
        (f, g), problem, c = rhs, self.problem, face.stiffness

        def scale(dx: Array) -> Array:
            lengths = self.active.lengths
            return self._on_support(self._damp(c / lengths**2, dx)) / lengths

        def matrix(z: Array) -> Array:
            dx = scale(z)
            return scale(problem.adjoint(problem.A @ dx) + c * self._bend(dx))

        def inverse(v: Array) -> Array:
            v = scale(v)
            unit = jnp.max(jnp.abs(v))  # keeps squares inside single precision's range
            return unit * scale(conjugate_residuals(matrix, v * divide(1, unit), tol, most))

        dx = inverse(problem.adjoint(g) - c * f)
        if face.ball.epsilon is not None:
            # The rank-one term adds the unknown ν = κ·Re⟨ŷ, dy⟩, which acts as g + νŷ would.
            a = problem.adjoint(face.direction)
            response, kappa = inverse(a), face.roundness
            stiffness = c - kappa + kappa * inner(a, response)
            nu = divide(kappa, stiffness) * (inner(face.direction, g) - inner(a, dx))
            dx, g = dx + nu * response, g + nu * face.direction
        return dx, (g - problem.A @ dx) * divide(1, c)

    def _pseudo_inverse(self, rhs: Pair, tol: Array, most: Array) -> Pair:
        """Solve by least squares, with x in units of ‖b‖ over each column's length, y in ‖y‖."""
        lengths = self.active.lengths
        ratio = divide(norm(self.problem.b), norm(self.y))
        ratio = jnp.where(ratio > 0, ratio, 1)

        def scale(pair: Pair) -> Pair:
            dx = self._damp(ratio / lengths**2, pair[0]) / lengths
            dy = pair[1] * lax.rsqrt(1 + jnp.abs(self.face.stiffness) / ratio)
            return dx * jnp.sqrt(ratio), dy * lax.rsqrt(ratio)

        rhs = scale(rhs)
        unit = jnp.maximum(*(jnp.max(jnp.abs(v)) for v in rhs))
        rhs = jax.tree.map(lambda v: v * divide(1, unit), rhs)
        dx, dy = scale(least_squares(lambda z: scale(self._multiply(scale(z))), rhs, tol, most))
        return unit * dx, unit * dy


def _invert(problem: Problem, x: Array, y: Array, active: ActiveSet, rhs: Pair, tol: Array) -> Pair:
    return Conditions(problem, x, y, active)._invert(rhs, tol)


@custom_vmap
def _invert_on_few_columns(
    problem: Problem, x: Array, y: Array, active: ActiveSet, rhs: Pair, tol: Array
) -> Pair:
    """`_invert` on a copy of the support's columns, if they are few enough."""
    slots, count = -(-x.size // GATHER_RATIO), jnp.sum(active.support)

    def on_copy() -> Pair:
        (columns,) = jnp.nonzero(active.support, size=slots)
        A, weights, f = jax.tree.map(
            lambda a: a[..., columns], (as_matrix(problem.A), problem.weights, rhs[0])
        )
        part = active._replace(support=jnp.arange(slots) < count, lengths=active.lengths[columns])
        narrow = problem._replace(A=Dense(A), weights=weights)
        dx, dy = _invert(narrow, x[columns], y, part, (f, rhs[1]), tol)
        return jnp.zeros_like(x).at[columns].add(jnp.where(part.support, dx, 0)), dy

    return lax.cond(count <= slots, on_copy, lambda: _invert(problem, x, y, active, rhs, tol))


@_invert_on_few_columns.def_vmap
def _invert_batch(size: int, batched: Any, *arguments: Any) -> tuple[Pair, tuple[bool, bool]]:
    """A batch shares its products with the whole matrix; a copy for each trial would be huge."""
    axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(batched))
    return jax.vmap(_invert, axes)(*arguments), (True, True)


def as_parts(pair: Pair) -> Any:
    """Real and imaginary parts."""
    return [(v.real, v.imag) if is_complex(v) else (v,) for v in pair]


def from_parts(parts: Any) -> Pair:
    """The inverse of `as_parts`."""
    dx, dy = (lax.complex(*part) if len(part) == 2 else part[0] for part in parts)
    return dx, dy
