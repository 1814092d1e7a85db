"""The iterations that the steps of `steps.py` make, and how their sizes adapt."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, norm, sqrt
from l1jax._pytree import select, static
from l1jax.operators.outliers import without
from l1jax.problems.repair import prepare_repair
from l1jax.problems.stacked import Stacked
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.halpern import BLOCK, Cycle
from l1jax.solvers.splitting import steps
from l1jax.solvers.splitting.layout import layout_of
from l1jax.solvers.splitting.steps import Maps, Metric, Sizes, Vectors
from l1jax.solvers.status import RUNNING, Status

# A restart takes this power of each σ's correction. A larger one adapts sooner, but oscillates.
ADAPTATION = 0.4
# Single precision is worth trying for a tolerance this loose. b must vary by that share of its
# size, and no unit may be further from 1 than that factor.
LOOSE, VARIED, UNITS = 3e-5, 1e-2, 1e6
# Direct steps get this many; or more while Halpern iteration lasts.
DIRECT_STEPS = 60
# σ_z aims at this multiple of its ratio, or with direct steps at that. More favours x over z.
BIAS, DIRECT_BIAS = 0.7, 3


class Work(NamedTuple):
    """What changes from block to block."""

    cycle: Cycle
    sizes: Sizes


class Splitting(Solver):
    """Primal-dual steps whose x-step inverts DᴴD plus a shift, in restarted Halpern iteration.

    At each restart, each σ moves towards the ratio of how far its dual vector and its image of x
    have gone. One `step` is a block of ten.

    Attributes:
        direct: whether to take the cheaper steps for an orthogonal A.
    """

    direct: bool = static(default=False)

    options = ("analysis",)
    check_every = 1

    def init(self, problem: Any, x: Array | None = None, y: Array | None = None) -> State:
        start, dual = starting_point(problem, x, y)
        cold = x is None or ~jnp.any(x != 0)
        metric, searched = steps.metric_of(problem, self.direct)
        guess, products = steps.first_guess(problem, metric, prepare_repair(problem)[0])
        if x is not None and y is None:
            dual, products = problem.fidelity.gradient(problem.b - problem.A @ start), products + 1
        mu = jnp.zeros_like(start) if problem._ends else None
        if problem._ends and x is not None:
            g = problem.adjoint(dual)
            against = jnp.isfinite(jnp.where(g > 0, problem._ends[1], problem._ends[0]))
            mu, products = jnp.where(~against | cold, 0, -g), products + 1
        y, z = problem.split(jnp.where(cold, 0, dual))
        first = Vectors(jnp.where(cold, guess, start), y, z, mu)
        work = Work(
            Cycle.at(first, dual.real.dtype, relaxes=True),
            steps.first_sizes(problem, metric, first.x, self.direct),
        )
        fixed = {"metric": metric}
        return State.start(start, dual, work=work, fixed=fixed, products=products + searched)

    def step(self, problem: Any, state: State) -> State:
        metric, count = state.fixed["metric"], jnp.minimum(BLOCK, state.max_steps - state.steps)
        work = self.advance(problem, metric, state.work, count, state.steps + count)
        x, _, z, _ = work.cycle.output
        y, spent = steps.dual_estimate(problem, metric, work.cycle.output)
        x, y = problem.penalty.project(x), problem.join(y, z)
        new = state.advance(x, y, work=work, products=2 * count + spent)
        return new._replace(steps=state.steps + count)

    def advance(
        self,
        problem: Stacked,
        metric: Metric,
        work: Work,
        count: Any,
        total: Array,
        maps: Maps | None = None,
    ) -> Work:
        """The work after a block of `count` steps, which makes `total` in all."""
        (cycle, sizes), layout = work, layout_of(problem)
        T = steps.step_of(problem, metric, sizes, self.direct, maps)
        cycle = cycle.mapped(lambda v: v._replace(z=layout.spread(v.z))).after(T, count)
        cycle = cycle.mapped(lambda v: v._replace(z=layout.gather(v.z)))
        residual, _ = self.distance(problem, metric, sizes, cycle.output, cycle.point)
        travelled, (dy, dA, dz, dD) = self.distance(
            problem, metric, sizes, cycle.output, cycle.anchor
        )
        cycle, due = cycle.restarted(residual, travelled, total)
        bias = DIRECT_BIAS if self.direct else BIAS
        adapted = Sizes(_adapted(sizes.y, dy, dA), _adapted(sizes.z, bias * dz, dD))
        return Work(cycle, select(due, adapted, sizes))

    def distance(
        self, problem: Stacked, metric: Metric, sizes: Sizes, one: Vectors, other: Vectors
    ) -> tuple[Array, tuple[Array, ...]]:
        """In all; and in y, its image of x, z and its image of x."""
        x, y, z, _ = jax.tree.map(jnp.subtract, one, other)
        if metric.outliers is not None:  # along those, y mostly shows A's magnified rounding
            y = without(metric.outliers.left, y)
        dy, dA, dD = norm(y), metric.A_norm * norm(x), metric.D_norms * norm(x)
        dz = jnp.stack(list(map(norm, layout_of(problem).split(z))))
        if metric.spectrum is not None:
            k = steps.inverted_term(problem)
            dD = dD.at[k].set(norm(problem.terms[k][0] @ x))
        squared = jnp.sum(dz**2 / sizes.z + sizes.z * dD**2)
        squared += 0 if self.direct else dy**2 / sizes.y + sizes.y * dA**2
        return sqrt(squared), (dy, dA, dz, dD)


class RoughSplitting(Splitting):
    """A short run that single precision can hold. It often meets a loose tolerance."""

    first_order = False
    vectorizes = True

    def init(self, problem: Any, x: Array | None = None, y: Array | None = None) -> State:
        b, weight = problem.original.b, problem.original.penalty.typical_weight()
        units = jnp.hstack([problem.norms, jnp.max(jnp.abs(b)), weight])
        moderate = jnp.all((units < UNITS) & (units > 1 / UNITS))
        suits = moderate & (norm(b - jnp.mean(b)) > VARIED * norm(b))
        halt = jnp.where(suits, RUNNING, Status.STALLED).astype(jnp.int32)
        return super().init(problem, x, y)._replace(halt=halt)

    def step(self, problem: Any, state: State) -> State:
        new = super().step(problem, state)
        settling = (new.steps >= DIRECT_STEPS) & ~new.work.cycle.halpern
        tired = (state.tol < LOOSE) | (self.direct & settling)
        return new._replace(halt=jnp.where(tired, Status.STALLED, RUNNING).astype(jnp.int32))


def _adapted(size: Array, dual: Array, primal: Array) -> Array:
    ratio = jnp.where(dual > 0, divide(dual, size * primal, 1), 0)
    return size * jnp.clip(ratio, 0.01, 100) ** ADAPTATION
