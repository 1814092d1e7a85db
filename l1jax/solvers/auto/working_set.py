"""Runs the descent on a few gathered columns of a large dense matrix, whose products are cheap."""

import jax.numpy as jnp
from jax import Array, lax

from l1jax._numerics import divide, norm, run_if
from l1jax.operators import Dense, Operator
from l1jax.solvers.auto.descent import Limits, Outcome, descend
from l1jax.solvers.auto.model import Model

# A smaller matrix stays in the cache, and gathering from it gains nothing.
LEAST_ENTRIES = 2**19
# Columns in the set, for each row. More suit denser solutions, and make each step dearer.
COLUMNS_PER_ROW = 0.3
# A support that fills this much of the set leaves too little room to go on.
FULL = 0.85
MOST_ROUNDS = 12


def set_size(A: Operator) -> int:
    """The number of columns to gather, or 0 where a working set does not pay."""
    m, n = A.shape
    size = min(max(int(COLUMNS_PER_ROW * m), min(m, 128)), n // 4)
    return size if isinstance(A, Dense) and m * n >= LEAST_ENTRIES and size >= 32 else 0


def descend_on_sets(model: Model, x: Array, limits: Limits) -> Outcome:
    """Alternate between picking the most correlated columns and descending on them.

    A product with a set counts as its share of a product with A.
    """
    assert isinstance(model.A, Dense)
    A, penalty, size = model.A, model.penalty, set_size(model.A)

    tol, budget, _ = limits

    def round_(carry: tuple[Outcome, Array, Array, Array]) -> tuple[Outcome, Array, Array, Array]:
        last, g, rounds, _ = carry
        score = divide(penalty.pull(g), penalty.finite_w, jnp.where(penalty.w == 0, jnp.inf, 0))
        score = jnp.where(last.x != 0, jnp.inf, score).astype(jnp.float32)
        scores, columns = lax.top_k(score, size)
        columns = jnp.sort(columns)
        part = model._replace(
            A=A._columns_at(columns),
            penalty=penalty._replace(
                weights=None if penalty.weights is None else penalty.weights[columns]
            ),
        )
        level = divide(jnp.min(scores), norm(last.y)).astype(tol.dtype)
        new = descend(part, last.x[columns], limits._replace(steps=budget - last.steps), level)
        g = model.adjoint(new.y)
        outside = penalty.gauge(g.at[columns].set(0))
        solved = new.solved & (outside <= 1) & (penalty.free_violation(g) <= tol)
        room = jnp.sum(new.x != 0) < FULL * size
        outcome = new._replace(
            x=jnp.zeros_like(last.x).at[columns].set(new.x),
            solved=solved,
            steps=last.steps + new.steps,
            products=last.products + 1 + (new.products * size) // A.shape[1],
        )
        going = ~solved & room & (new.solved | new.interrupted | (outside > 1))
        return outcome, g, rounds + 1, going & (outcome.steps < budget) & (rounds < MOST_ROUNDS)

    warm = jnp.any(x != 0)
    r = run_if(warm, lambda b: b - model.forward(x), model.b)
    no, zero = jnp.array(False), jnp.int32(0)
    start = Outcome(x, r, jnp.ones_like(tol), no, no, zero, zero + 1 + warm)
    fits = jnp.sum(x != 0) < FULL * size
    return lax.while_loop(lambda c: c[3], round_, (start, model.adjoint(r), zero, fits))[0]
