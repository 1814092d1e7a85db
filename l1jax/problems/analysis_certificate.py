"""The certificate of min penalty(Dx) + F(b − Ax).

Any y and z with Dᴴz = Aᴴy give the lower bound Re⟨b, y⟩ − F*(y) − penalty*(z). For norms the last
term asks only |z| ≤ w. No iterate meets that equation, so y and z are repaired and then scaled.
Where x has a bound, the two may differ by its multiplier, at the price of that times the bound.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, inner, norm, roundoff
from l1jax.problems.certificate import (
    VARIATION,
    Certificate,
    best_bound,
    is_never_negative,
    is_zero_at_zero,
    relative_gap,
)
from l1jax.problems.repair import Repair
from l1jax.problems.stacked import Stacked

# A product with D or Dᴴ is taken to be exact to this many roundings of ‖D‖ times its argument.
ROUNDINGS = 8


class Images(NamedTuple):
    """x, y and z, with their products."""

    x: Array
    y: Array
    z: Array
    residual: Array  # b − Ax
    Dx: Array
    defect: Array  # Aᴴy − Dᴴz

    @classmethod
    def of(cls, problem: Stacked, x: Array, dual: Array, residual: Array, g: Array) -> "Images":
        """From the stacked problem's vectors."""
        r, scaled = problem.split(residual)
        return cls(x, *problem.split(dual), r, scaled / problem.scale**2, g)


def judge_analysis(
    problem: Stacked, repair: Repair, point: Images, tol: Array
) -> tuple[Certificate, int]:
    """The certificate, with the repaired y and z; and the products spent."""
    given, (x, _, _, residual, Dx, _), eps = problem.original, point, roundoff(problem.b)
    penalty, fidelity, b = given.penalty, given.fidelity, given.b
    priced = _against_bounds(problem, point)
    y, z, leftover, products = _repaired(problem, repair, point, point.defect - priced)
    inside = penalty.nearest(Dx)
    price = penalty.value(inside)
    primal = price + fidelity.value(residual)
    noise = ROUNDINGS * eps * problem.norms[1] * norm(x)  # in Dx
    vanishes = _vanishes(problem, point, noise, price) & is_never_negative(given, y, z)
    cost = 0 if problem.bounds is None else problem.penalty.conjugate(priced)
    shrink, dual = (jnp.where(vanishes, 0, v) for v in best_bound(given, y, z, tol, cost))
    size = jnp.where(vanishes, 0, jnp.abs(primal))
    y, z, leftover = shrink * y, shrink * z, shrink * leftover

    violation = fidelity.violation(residual)
    # What is left of the defect takes at most its norm times that of the solution off the bound.
    reach = problem.norms[0] * norm(y) + problem.norms[1] * norm(z)
    excess = jnp.maximum(norm(leftover) - ROUNDINGS * eps * reach, 0)
    infeasibilities = [
        divide(violation, fidelity.scale(b, tol), violation),
        excess
        * jnp.maximum(divide(1, norm(problem.pull(z)), divide(1, reach)), divide(norm(x), size)),
        penalty.free_violation(z),
    ]
    leak = inner(leftover, x)
    if penalty.is_custom:
        infeasibilities.append(divide(norm(Dx - inside), norm(Dx)))
    if penalty.weights is not None:
        leak += inner(jnp.where(penalty.w == 0, z, 0), Dx)
        held = jnp.maximum(norm(jnp.where(jnp.isinf(penalty.w), Dx, 0)) - noise, 0)
        infeasibilities.append(divide(held, norm(Dx)))

    gap = jnp.where(vanishes, 0, relative_gap(given, primal, dual))
    rounding = jnp.where(jnp.any(x != 0), eps * jnp.maximum(norm(divide(b * y, size)), 1), 0)
    doubt = jnp.maximum(rounding, divide(jnp.abs(primal - dual + leak), size))
    gap = jnp.where((gap <= tol) & (doubt > tol), doubt, gap)
    infeasibility = jnp.max(jnp.stack([jnp.asarray(v, gap.dtype) for v in infeasibilities]))
    return Certificate(gap, infeasibility, primal, dual, y, z), products


def _against_bounds(problem: Stacked, point: Images) -> Any:
    """The part of the defect that is the multiplier of a bound, where x is at or near that."""
    if (ends := problem._ends) is None:
        return 0
    rate = divide(problem.norms[1] * norm(point.z), norm(point.x))
    room = [jnp.where(jnp.isinf(end), end, rate * (end - point.x)) for end in ends]
    return point.defect - jnp.clip(point.defect, *room)


def _repaired(
    problem: Stacked, repair: Repair, point: Images, defect: Array
) -> tuple[Array, Array, Array, int]:
    """y and z, the defect that they still have, and the products spent."""
    changes = repair.mend(problem, defect)
    if isinstance(changes.z, Array):
        defect -= problem.pull(changes.z)
    return point.y + changes.y, point.z + changes.z, defect + changes.g, changes.products


def _vanishes(problem: Stacked, point: Images, noise: Array, price: Array) -> Array:
    """Whether the objective is zero to rounding, with no signal hidden under an offset in b."""
    given, b = problem.original, problem.original.b
    blur = jnp.minimum(ROUNDINGS / 2 * roundoff(b) * norm(b), VARIATION * norm(b - jnp.mean(b)))
    flat = norm(jnp.where(given.penalty.finite_w > 0, point.Dx, 0)) <= noise
    flat = (price == 0) | (flat & is_zero_at_zero(given.penalty, point.Dx))
    fits = (given.fidelity.distance(point.residual) <= blur) & is_zero_at_zero(given.fidelity, b)
    return flat & fits
