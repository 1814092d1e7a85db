"""From an interior iterate to an exactly sparse solution."""

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, norm, roundoff
from l1jax._linalg.products import matmul
from l1jax.solvers.interior_point.cones import Scaling, each, tail_dot
from l1jax.solvers.interior_point.equations import variables
from l1jax.solvers.interior_point.form import Form
from l1jax.solvers.interior_point.newton import Step

# A full Newton step keeps about all of an entry on the support, none of one off it, and half of
# a borderline one, which is zero at the optimum too (Tapia's indicator). No units enter.
SURVIVES = 0.7
# Each correction gains about as many digits as the iterate has, for three products.
CORRECTIONS = 4


def polish(form: Form, step: Step, corrections: Array) -> tuple[Array, Array, Array]:
    """x, y and the equations' residual, from the optimality conditions on the apparent support.

    The step's own Newton matrix is nearly the Jacobian of those conditions, so its factorisation
    serves again.
    """
    blocks = range(len(form.blocks))
    support = _support(form, step)
    first = form.split(variables(form, step.iterate.u))
    eps = roundoff(form.b)
    # Aiming this far inside each bound stops rounding from breaking the bound of a tiny weight.
    margin = 2 * eps * norm(step.iterate.free[int(form.ball) :])

    def residual(x: Array, y: Array) -> Array:
        left = form.b - matmul(form.matrix, x) - form.softness * y
        if not form.ball:
            return left
        return (left - y * divide(form.b[0], norm(y[1:]))).at[0].set(0)

    def misfit(k: int, x: Array, g: Array) -> Array:
        x = x if len(x) == 2 else first[k]  # a real entry keeps its sign; a phase may turn
        direction = x * divide(1, jnp.sqrt(tail_dot(x, x)))
        return g - jnp.maximum(form.costs[k] - margin, 0) * direction

    def on_support(parts: list[Array]) -> Array:
        return form.join([jnp.where(support[k], parts[k], 0) for k in blocks])

    def correct(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = carry
        xs, gs = form.split(x), form.split(matmul(y, form.matrix))
        x += on_support([step.scalings[k].squared(misfit(k, xs[k], gs[k])) for k in blocks])
        dy, moves = step.solve(residual(x, y))
        dx = variables(form, each(Scaling.apply, step.scalings, moves))
        return x + on_support(form.split(dx)), y + dy

    x = on_support(first)
    x, y = lax.fori_loop(0, corrections, correct, (x, step.iterate.free))
    x = jnp.where(jnp.abs(x) > 4 * eps * jnp.max(jnp.abs(x)), x, 0)
    return x, y, residual(x, y)


def pruned(form: Form, step: Step, tol: Array) -> Array:
    """The interior x, less the entries off the support that are too small to matter at `tol`."""
    x = variables(form, step.iterate.u)
    negligible = 0.3 * tol * norm(form.b) / x.size**0.5
    parts = zip(form.split(x), _support(form, step), strict=True)
    return form.join([jnp.where(keep | (jnp.abs(v) > negligible), v, 0) for v, keep in parts])


def _support(form: Form, step: Step) -> list[Array]:
    pairs = zip(step.survival, form.costs, strict=False)
    return [(survival > SURVIVES) | (cost == 0) for survival, cost in pairs]
