"""Many small basis pursuit problems, each with a matrix of its own, one after another.

Each follows its lasso path almost to λ = 0 on the `Tableau` of its whole matrix. On the support S
there, with signs s, x is the least-squares fit of b and y is the shortest with A_Sᵀy = w·s. A trial
that this spoils fails its certificate, and goes on.
"""

import jax.numpy as jnp
from jax import Array, lax

from l1jax import _transfer
from l1jax._numerics import is_complex, norm, roundoff
from l1jax._pytree import batch_shape, one_by_one
from l1jax.operators import Dense
from l1jax.problems import BasisPursuit, Problem
from l1jax.solvers.auto.model import Model
from l1jax.solvers.auto.sets.exchange import exchange
from l1jax.solvers.auto.sets.members import Whole
from l1jax.solvers.auto.sets.quadratic import Quadratic
from l1jax.solvers.auto.sets.tableau import Tableau

# With more columns, forming the Gram matrix costs more than the descent on an easy trial.
MOST_COLUMNS = 400
# λ ends at this power of the roundoff, over where it starts. Entries of x that are smaller than
# that stay out, but a lower λ leaves the correlations fewer digits.
DEPTH = 0.45
REFINEMENTS = 3


def suits(problem: Problem) -> bool:
    """Whether this is such a batch, in double precision, on a CPU."""
    A = problem.A
    if not (isinstance(problem, BasisPursuit) and isinstance(A, Dense) and batch_shape(A)):
        return False
    plain = problem.groups is None and not is_complex(problem.b) and roundoff(A) < 1e-10
    return plain and A.shape[0] <= A.shape[1] <= MOST_COLUMNS and _transfer.on_cpu()


def pursue(batch: Problem, count: Array, max_steps: Array) -> tuple[Array, Array, Array]:
    """x, y and the steps taken, for the first `count` trials."""
    return one_by_one(_solve, batch, count, jnp.broadcast_to(max_steps, batch_shape(batch)))


def _solve(problem: Problem, budget: Array) -> tuple[Array, Array, Array]:
    (model, _), zero = Model.of(problem), jnp.zeros(problem.A.shape[1], problem.x_dtype)
    indices, scales, gram, _ = Whole.grown(model, None, zero.size, zero)
    penalty, c = model.penalty.at(indices, scales), scales * model.adjoint(model.b)
    level = roundoff(c) ** DEPTH * penalty.gauge(c)
    slack = level * roundoff(c) ** DEPTH * penalty.finite_w
    quadratic = Quadratic(c, zero, penalty, level, slack, budget, jnp.ones_like(level))
    (d, _, excess, steps), tableau = exchange(gram, Tableau.of(gram), quadratic)
    bounds = penalty.finite_w * jnp.sign(d)

    def refine(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = pair
        x += tableau.solve(scales * model.adjoint(model.b - model.forward(scales * x)))
        return x, y + model.forward(scales * tableau.solve(bounds - scales * model.adjoint(y)))

    x, y = lax.fori_loop(0, REFINEMENTS, refine, (d, jnp.zeros_like(model.b)))
    # Entries that were there only because λ > 0 have shrunk to the rounding level.
    x = jnp.where(jnp.abs(x) > model.rounding * norm(x), scales * x, 0)
    # With an ill-conditioned A, any residual over rounding could hide a large error in x.
    exact = (excess <= 1) & (norm(model.b - model.forward(x)) <= model.rounding * norm(model.b))
    return *model.restore(x, jnp.where(exact, y, 0)), steps
