"""Mehrotra's predictor–corrector step on the cone program."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import matmul, norm
from l1jax.solvers.interior_point.cones import Cones, Scaling, half_lines, tail_dot
from l1jax.solvers.interior_point.equations import Solve, apply, each, normal_solver, transposed
from l1jax.solvers.interior_point.form import Form

# How much of the way to the cones' boundary a step goes. Closer is faster, until an iterate
# lands so near a corner that the next steps are short.
BOUNDARY_FRACTION = 0.99


class Iterate(NamedTuple):
    """Primal and dual vectors for each block of cones, with the ball last, and the multipliers."""

    u: list[Cones]
    s: list[Cones]
    y: Array

    def gap(self) -> Array:
        """Σ⟨u, s⟩: the duality gap of a feasible iterate."""
        return jnp.sum(jnp.concatenate([v.ravel() for v in each(Cones.dot, self.u, self.s)]))


class Step(NamedTuple):
    """A step's result, and what it computed that the polish can use again."""

    iterate: Iterate
    length: Array
    survival: list[Array]  # the share of each |xⱼ| that a full step to optimality would leave
    scalings: list[Scaling]
    solve: Solve


def first_iterate(form: Form) -> Iterate:
    """A well-centred point near the least-norm solution."""
    parts = form.split(form.start)
    slacks = [jnp.maximum(cost, 1) for cost in form.costs]
    sizes = [jnp.sqrt(tail_dot(x, x)) for x in parts]
    mu = 2 * jnp.mean(jnp.concatenate(each(jnp.multiply, sizes, slacks)))
    mu = jnp.where(mu > 0, mu, 1)
    u = []
    for x, size, slack, block in zip(parts, sizes, slacks, form.blocks, strict=True):
        if block.components == 2:
            u.append(Cones(size + mu / slack, x))
        else:
            signed = size[None] if block.nonneg else jnp.maximum(jnp.concatenate([x, -x]), 0)
            u.append(half_lines(signed + mu / slack / len(signed)))
    if form.ball:
        r = (form.b - matmul(form.matrix, form.start))[1:, None]
        u.append(Cones(form.b[:1] + 2 * norm(r) + 0.01, r))
        slacks.append(mu / u[-1].head)
    s = each(lambda slack, v: Cones(slack + 0 * v.head, 0 * v.tail), slacks, u)
    return Iterate(u, s, jnp.zeros_like(form.b))


def newton_step(form: Form, iterate: Iterate) -> Step:
    """One step. Residuals shrink at the rate of the gap, which lets a weight or epsilon be 0."""
    u, s, y = iterate
    scalings = each(Scaling.between, u, s)
    solve = normal_solver(form, scalings)
    mu = iterate.gap() / sum(v.head.size for v in u)
    primal = form.b - apply(form, u) - form.softness * y
    dual = each(
        lambda W, cost, g, v: W.apply(Cones(cost - g.head - v.head, -g.tail - v.tail)),
        scalings,
        [*form.costs, 0.0][: len(u)],
        transposed(form, y),
        s,
    )

    def direction(carry: Any, _: None) -> tuple[Any, Any]:
        """The predictor, then the corrector. du and ds are in the scaled space."""
        centring, du, ds = carry[:3]

        def target(W: Scaling, du: Cones, ds: Cones) -> Cones:
            curvature = du.times(ds)
            return W.divide(Cones(centring * mu - curvature.head, -curvature.tail)) - W.point

        def refine(_: int, carry: tuple[list[Cones], Array]) -> tuple[list[Cones], Array]:
            """Solve the primal equations; a second pass removes the first one's rounding."""
            du, dy = carry
            image = apply(form, each(Scaling.apply, scalings, du)) + form.softness * dy
            correction, pulls = solve((1 - centring) * primal - image)
            return each(Cones.__add__, du, pulls), dy + correction

        targets = each(target, scalings, du, ds)
        du = each(lambda t, r: t - r * (1 - centring), targets, dual)
        du, dy = lax.fori_loop(0, 2, refine, (du, jnp.zeros_like(y)))
        ds = each(Cones.__sub__, targets, du)
        overshoots = each(Scaling.overshoot, scalings * 2, du + ds)
        overshoot = jnp.max(jnp.concatenate([v.ravel() for v in overshoots]))
        centring = (1 - 1 / jnp.maximum(overshoot, 1)) ** 3
        survival = each(lambda W, v, dv: 1 + W.apply(dv).total() / v.total(), scalings, u, du)
        return (centring, du, ds, dy, overshoot), survival

    zero, zeros = jnp.zeros_like(mu), [v * 0.0 for v in u]
    first = (zero, zeros, zeros, jnp.zeros_like(y), zero)
    (_, du, ds, dy, overshoot), survival = lax.scan(direction, first, length=2)
    length = 1 / jnp.maximum(overshoot / BOUNDARY_FRACTION, 1)
    moved = Iterate(
        each(lambda W, v, dv: v + W.apply(dv) * length, scalings, u, du),
        each(lambda W, v, dv: v + W.undo(dv) * length, scalings, s, ds),
        y + length * dy,
    )
    return Step(moved, length, [both[0] for both in survival], scalings, solve)
