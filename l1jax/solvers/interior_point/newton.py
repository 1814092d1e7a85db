"""The first iterate of the cone program, and its Newton step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import norm
from l1jax._linalg.products import matmul
from l1jax.solvers.interior_point.cones import Cones, Scaling, each, half_lines, tail_dot
from l1jax.solvers.interior_point.equations import Solve, apply, normal_solver, transposed
from l1jax.solvers.interior_point.form import Form
from l1jax.solvers.interior_point.mehrotra import Iterate, predict_and_correct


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
    """One step. The iterate's free variables are y, and a ball's cone comes last."""
    u, s, y = iterate
    scalings = each(Scaling.between, u, s)
    solve = normal_solver(form, scalings)
    primal = form.b - apply(form, u) - form.softness * y
    dual = each(
        lambda W, cost, g, v: W.apply(Cones(cost - g.head - v.head, -g.tail - v.tail)),
        scalings,
        [*form.costs, 0.0][: len(u)],
        transposed(form, y),
        s,
    )

    def direction(targets: list[Cones], share: Array, _: Array) -> Any:
        def refine(_: int, carry: tuple[list[Cones], Array]) -> tuple[list[Cones], Array]:
            """Solve the primal equations; a second pass removes the first one's rounding."""
            du, dy = carry
            image = apply(form, each(Scaling.apply, scalings, du)) + form.softness * dy
            correction, moves = solve(share * primal - image)
            return each(Cones.__add__, du, moves), dy + correction

        du = each(lambda t, r: t - r * share, targets, dual)
        du, dy = lax.fori_loop(0, 2, refine, (du, jnp.zeros_like(y)))
        return du, each(Cones.__sub__, targets, du), dy

    moved, length, predicted = predict_and_correct(iterate, scalings, direction)
    survival = each(lambda W, v, dv: 1 + W.apply(dv).total() / v.total(), scalings, u, predicted)
    return Step(moved, length, survival, scalings, solve)
