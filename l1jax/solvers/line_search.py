"""What the line-search methods share: SpaRSA, FPC, CGD and SPGL1.

A search only decides how often to halve a step. The step itself is then taken outside the loop,
so that reverse-mode derivatives pass through it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, inner, roundoff
from l1jax.operators import Operator
from l1jax.problems import Problem
from l1jax.solvers.base import starting_point

# Every search ends by itself once the step is under 1/‖A‖². This only stops one that meets NaN.
MOST_HALVINGS = 60


def backtrack(
    trial: Callable[[Array], tuple[Array, Any]], like: Array, blank: Any = None
) -> tuple[Array, Any, Array]:
    """The first of the fractions 1, ½, ¼, … that `trial` accepts, its findings, and the tries.

    `trial(fraction)` returns whether it accepts, and findings shaped like `blank`.
    """

    def attempt(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        fraction, _, tries, _ = carry
        accepted, findings = lax.stop_gradient(trial(fraction / 2))
        return fraction / 2, findings, tries + 1, accepted

    first = (jnp.full_like(like, 2), lax.stop_gradient(blank), jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda c: ~c[3] & (c[2] < MOST_HALVINGS), attempt, first)[:3]


@jax.custom_jvp
def known_product(A: Operator, d: Array, value: Array) -> Array:
    """Ad, whose `value` a search has found already. Only a derivative applies A again."""
    return value


@known_product.defjvp
def _known_product_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jax.jvp(lambda A, d: (A @ d).astype(primals[2].dtype), primals[:2], tangents[:2])


class Point(NamedTuple):
    """An iterate of a method for the two `lam` models, whose fidelity F is smooth."""

    x: Array
    r: Array  # b − Ax
    y: Array  # ∇F(r)
    g: Array  # Aᴴy, the direction of steepest descent of the fidelity


def point_at(problem: Problem, x: Array, r: Array) -> Point:
    """The point with this x and residual. It costs one product."""
    y = problem.fidelity.gradient(r)
    return Point(x, r, y, problem.adjoint(y))


def first_point(problem: Problem, x: Array | None) -> tuple[Point, Array]:
    """The starting point, and the step size that minimises the misfit along g. Three products."""
    x, _ = starting_point(problem, x, None)
    point = point_at(problem, x, problem.b - problem.A @ x)
    direction = point.g * divide(1, jnp.max(jnp.abs(lax.stop_gradient(point.g))))
    image = problem.A @ direction
    size = divide(inner(direction, direction), inner(image, image), 1)
    return point, size * problem.lam  # type: ignore[attr-defined]


def merit(problem: Problem, threshold: Array, x: Array, r: Array) -> Array:
    """F(r) + threshold·‖x‖₁. Continuation ends at 1, where this is the objective over lam."""
    return problem.fidelity.value(r) + threshold * problem.penalty.value(x)


def curvature(problem: Problem, point: Point, image: Array) -> Array:
    """⟨d, change of the fidelity's gradient⟩ for a move d from `point`, given its image Ad."""
    return inner(image, point.y - problem.fidelity.gradient(point.r - image))


def is_short(problem: Problem, d: Array, image: Array, size: Array) -> Array:
    """Whether a proximal step d of this size is too short to overshoot.

    That implies a sufficient decrease, and unlike a difference of objectives it can still be told
    when the decrease is under the rounding level.
    """
    return size * inner(image, image) <= problem.lam * inner(d, d)  # type: ignore[attr-defined]


def spectral_size(d: Array, bend: Array, previous: Array) -> Array:
    """Barzilai and Borwein's step size ‖d‖²/bend; the previous one where no curvature shows."""
    length = inner(d, d)
    seen = jnp.minimum(bend, length) > jnp.finfo(bend.dtype).tiny / roundoff(bend)
    bend = jnp.where(seen, bend, 1)
    unit = 1 / lax.stop_gradient(bend)  # the quotient's derivative would otherwise square `bend`
    return jnp.where(seen, (unit * length) / (unit * bend), previous)
