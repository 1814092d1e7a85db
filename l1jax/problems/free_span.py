"""Tests a dual vector against the span of the free columns, those of weight 0.

The lower bound needs y orthogonal to that span. If the columns are nearly dependent, y can be all
but orthogonal to each of them and yet far from it, and a large x on them then gains what the bound
has ruled out. So y is projected off the span, by LSQR, and the bound is evaluated again.

With one bound each they span a cone, and only an inward pull has to go. With `analysis` the same
is done for the stacked problem, where every column is free, and rows of D of weight 0 are left out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._linalg.arithmetic import divide, inner, noise_like, norm, real_product, roundoff, run_if
from l1jax._linalg.krylov import minimum_norm
from l1jax._pytree import select
from l1jax.operators.entries import is_explicit
from l1jax.problems.certificate import Certificate
from l1jax.problems.fidelity import ROUNDINGS, Norms
from l1jax.problems.groups import Groups
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.problems.problem import Problem
from l1jax.problems.repair import Repair
from l1jax.problems.stacked import Stacked

# A combination of columns that is under this many roundings of its terms counts as zero.
# Fewer would take the rounding of exactly dependent columns for a direction.
DEPENDENT = 1.5
# Random products behind the lengths of an operator's columns, and the factor within which those
# estimates are taken as equal. Unequal scales on equal columns would cost LSQR steps.
PROBES, SPREAD = 16, 4
# LSQR loses orthogonality, so it may take this many steps for each column, up to that many.
STEPS_PER_COLUMN, MOST_STEPS = 50, 5000
# A projection that moves y by this many times √tol is given up: it costs about its square.
HOPELESS = 10
# A bound is tight if the first projection moved its entry by a share 1/this of its slack.
TIGHT = 4
# What scaling y down loses may be this many times the estimate that is used in its place.
PESSIMISM = 50
# With `nonneg`, each projection may make other columns pull, and is then repeated with them.
MOST_PROJECTIONS = 16
# The first projection; a step that keeps tight bounds as they are; the projection after it.
FIRST, ALONG_BOUNDS, LAST, DONE = range(4)


class FreeSpan(NamedTuple):
    """The lengths of A's columns, scales that make them about 1, and whether there is a span."""

    lengths: Array
    scales: Array
    needed: Array

    @classmethod
    def of(
        cls, problem: Problem, lengths: Array | None, repair: Repair | None
    ) -> tuple["FreeSpan | None", Any]:
        """The test for a restated problem, if it may have free columns, and the products spent."""
        problem = lax.stop_gradient(problem)
        given = problem.original if isinstance(problem, Stacked) else problem
        complete = repair is None or repair.complete  # or else D's own null space may hide some
        if (given.weights is None and complete is True) or given.A.column_frame:
            return None, 0  # orthogonal columns hide nothing
        needed = jnp.any(given.penalty.w == 0) | jnp.logical_not(complete)
        if problem.bounds is not None:
            needed &= jnp.any(_are_free(problem))
        if lengths is not None and is_explicit(problem.A):
            return cls(lengths, divide(1, lengths), needed), 0
        lengths = run_if(needed, lambda _: _estimate_lengths(problem), 0 * problem.penalty.finite_w)
        typical = jnp.max(jnp.where(problem.penalty.w == 0, lengths, 0))
        alike = (lengths <= typical) & (SPREAD * lengths > typical)
        scales = divide(1, jnp.where(alike, typical, lengths))
        return cls(lengths, scales, needed), PROBES * needed.astype(jnp.int32)

    def check(
        self, problem: Problem, x: Array, residual: Array, found: Certificate, tol: Array
    ) -> tuple[Certificate, Array]:
        """The certificate, failed if it rests on y's part in the span; and the products spent."""
        found = self._allow_for_cancellation(problem, x, residual, found, tol)
        due = self.needed & (found.error <= tol) & jnp.any(found.y != 0)
        given = lax.stop_gradient((problem, self, x, residual, found, tol))
        loss, products = _project(*given, due)
        infeasibility = jnp.where(due & ~(loss <= tol), loss, found.infeasibility)
        return found._replace(infeasibility=infeasibility), products

    def _allow_for_cancellation(
        self, problem: Problem, x: Array, residual: Array, found: Certificate, tol: Array
    ) -> Certificate:
        """Free entries can be large and cancel in Ax, which then rounds by more than b does."""
        fidelity, b = problem.fidelity, problem.b
        excess = jnp.maximum(norm(self.lengths * x) - ROUNDINGS * norm(b), 0)
        # Only the part of that rounding along y or the residual counts.
        noise = lax.stop_gradient(self.needed * excess * (ROUNDINGS * roundoff(b) / b.size**0.5))
        doubt = divide(noise * norm(found.y), jnp.abs(found.primal))
        if fidelity.is_constraint:
            outside = divide(fidelity.violation(residual) + noise, fidelity.scale(b, tol))
            doubt = jnp.maximum(doubt, outside)
        faked = (found.error <= tol) & (doubt > tol)
        return found._replace(infeasibility=jnp.where(faked, doubt, found.infeasibility))


class _Search(NamedTuple):
    """A change of y, and what it does."""

    change: Array  # to subtract from y
    image: Array  # Aᴴ of it
    zeroed: Array  # the free columns to which y is made orthogonal
    phase: Array
    loss: Array
    projections: Array
    products: Array


def _project(
    problem: Problem,
    span: FreeSpan,
    x: Array,
    residual: Array,
    found: Certificate,
    tol: Array,
    due: Array,
) -> tuple[Array, Array]:
    """What the bound loses, over the objective, when y is made feasible; and the products spent.

    The shortest change disturbs the bounds that y meets, and rescaling then loses in proportion to
    it. If that is too much, a longer change that keeps those bounds loses only its square.
    """
    penalty, rows = problem.penalty.recession(), _rows(problem)
    free, y = _are_free(problem), jnp.where(rows.w == 0, 0, found.y)
    size, scales = norm(y), span.scales

    def loss_at(y: Array, g: Array) -> Array:
        gauge = jnp.maximum(jnp.maximum(penalty.gauge(g), problem.fidelity.gauge(y)), 1)
        scaled, unscaled = (
            found.dual - inner(problem.b, v) + problem.fidelity.conjugate(v) for v in (y / gauge, y)
        )
        if problem.bounds is not None:
            scaled += problem.penalty.conjugate(g / gauge)
            unscaled += problem.penalty.conjugate(g)
        unscaled += _overrun(penalty, g, x, found.primal) + _overrun(
            rows, y, residual, found.primal
        )
        return divide(jnp.clip(unscaled, scaled / PESSIMISM, scaled), found.primal)

    def improve(search: _Search, g: Array) -> _Search:
        along_bounds = search.phase == ALONG_BOUNDS
        tight_columns = along_bounds & _is_tight(penalty, g, search.image, tol)
        tight_rows = along_bounds & _is_tight(rows, y, search.change, tol)
        change, image = select(along_bounds, (0 * y, 0 * g), (search.change, search.image))
        normal = penalty.direction(penalty.project(g)) * tight_columns
        row_normal = rows.direction(y) * tight_rows

        def columns(c: Array) -> Array:
            return jnp.where(search.zeroed, c, _along(penalty, normal, c))

        def movable(v: Array) -> Array:
            return jnp.where(rows.w == 0, 0, v - _along(rows, row_normal, v))

        unit = jnp.where(free, scales, penalty.level_out(scales))
        count, cutoff = jnp.sum(search.zeroed | tight_columns), DEPENDENT * roundoff(y)
        step, solved, steps = minimum_norm(
            lambda v: unit * columns(problem.adjoint(movable(v))),
            lambda c: movable((problem.A @ columns(unit * c)).astype(y.dtype)),
            jnp.where(search.zeroed, unit * (g - image), 0) * divide(1, size),
            y,
            cutoff=cutoff,
            accuracy=tol / 10,
            longest=HOPELESS * jnp.sqrt(tol),
            most=due * jnp.minimum(STEPS_PER_COLUMN * count, MOST_STEPS),
            lengths=unit * span.lengths,
        )
        # Aᴴ of the new y would bring new rounding, which the next projection would magnify again.
        change += size * step
        image = problem.adjoint(change)
        zeroed = search.zeroed | (free & (penalty.pull(g - image) > 0))
        loss = loss_at(y - change, g - image)
        projections = search.projections + 1
        complete = jnp.all(zeroed == search.zeroed) & ~along_bounds
        failed = (~solved & ~along_bounds) | (~complete & (projections >= MOST_PROJECTIONS))
        loss = jnp.where(failed, jnp.fmax(loss, jnp.fmax(norm(step), 2 * tol)), loss)
        phase = search.phase + (complete | along_bounds)
        phase = jnp.where(failed | (complete & (loss <= tol)), DONE, phase)
        return _Search(
            change, image, zeroed, phase, loss, projections, search.products + 2 * steps + 1
        )

    def run(_: Any) -> tuple[Array, Array]:
        g, one = problem.adjoint(y), jnp.int32(1)
        zeroed = free
        if (ends := problem._ends) is not None:  # a pull within rounding of zero may be inwards
            inwards = jnp.where(x <= ends[0], g, jnp.where(x >= ends[1], -g, 0))
            zeroed &= scales * inwards >= -DEPENDENT * roundoff(y) * size
        start = _Search(0 * y, 0 * g, zeroed, FIRST * one, 0 * size, 0 * one, one)
        # Under `vmap` this runs for all trials if one is due. The others must not prolong it.
        end = lax.while_loop(lambda s: due & (s.phase < DONE), lambda s: improve(s, g), start)
        return end.loss, end.products

    return run_if(due, run, (jnp.zeros_like(size), jnp.int32(0)))


def _are_free(problem: Problem) -> Array:
    """The entries that cost nothing, and can go on for ever one way at least."""
    free = problem.penalty.w == 0
    return (
        free if problem.bounds is None else free & jnp.logical_or(*map(jnp.isinf, problem.bounds))
    )


def _overrun(penalty: WeightedNorms, g: Array, x: Array, primal: Array) -> Array:
    """What the bound loses where g exceeds its weights: each excess times the solution's entry.

    Scaling y down allows for the whole solution to sit at the worst excess, which in an image is
    far too cautious. Here an entry may be larger than in x by the size of a typical nonzero one.
    """
    excess = jnp.maximum(divide(penalty.pull(g), penalty.finite_w) - 1, 0)
    terms = penalty.finite_w * penalty.size(x)
    count = jnp.maximum(penalty.total(jnp.sign(terms)), 1)
    typical = jnp.maximum(divide(penalty.total(terms**2), penalty.total(terms)), primal / count)
    return penalty.total(excess * (terms + typical))


def _rows(problem: Problem) -> WeightedNorms:
    """The penalty whose dual set bounds y. Its weight is infinite on rows with no bound."""
    given = problem.original if isinstance(problem, Stacked) else problem
    bound = given.fidelity.norms.w if isinstance(given.fidelity, Norms) else jnp.inf
    weights = jnp.full(given.b.shape, bound, given.b.real.dtype)
    if not isinstance(problem, Stacked):
        return WeightedNorms(weights, False, False)
    norms, groups = problem.fidelity.second.norms, None
    if norms.groups is not None:
        singles = jnp.arange(weights.size, dtype=jnp.int32)
        labels = jnp.append(singles, weights.size + norms.groups.entry_labels())
        groups = Groups(labels, weights.size + norms.groups.count)
    return WeightedNorms(
        jnp.append(weights, jnp.broadcast_to(norms.w, problem.D.shape[:1])), False, False, groups
    )


def _is_tight(penalty: WeightedNorms, g: Array, change: Array, tol: Array) -> Array:
    """Where a change of about this size could take g past a positive bound."""
    reach = penalty.pull(g) + TIGHT * penalty.size(change)
    return (penalty.w > 0) & (reach * (1 + tol) >= penalty.w)


def _along(penalty: WeightedNorms, normal: Array, v: Array) -> Array:
    """v's part along a unit vector in each group."""
    return normal * penalty.pool(real_product(normal, v))


def _estimate_lengths(problem: Problem) -> Array:
    """The lengths of the columns, from random products taken one at a time."""
    b, used = problem.b, _rows(problem).w > 0
    probes = noise_like(PROBES * b.size, b.dtype).reshape(PROBES, -1)

    def add(index: Array, squares: Array) -> Array:
        image = problem.A.H @ (used * probes[index])
        return squares + real_product(image, image)

    squares = lax.fori_loop(0, PROBES, add, 0 * problem.penalty.finite_w)
    return jnp.sqrt(squares * (12 / PROBES))  # the probes' variance is 1/12
