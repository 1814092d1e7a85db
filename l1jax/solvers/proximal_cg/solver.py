"""A fast heuristic: find the support, polish on it, and prove the result."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from l1jax._linalg.arithmetic import divide, inner, modulus, norm, real_product, run_if
from l1jax._pytree import select
from l1jax.operators import Dense
from l1jax.operators.repeated import one_signal
from l1jax.problems import Problem
from l1jax.problems.certificate import estimate
from l1jax.solvers.base import Solver, State, starting_point
from l1jax.solvers.proximal_cg.continuation import next_threshold
from l1jax.solvers.standard_form import Model, Units
from l1jax.solvers.status import RUNNING, Status
from l1jax.solvers.subspace import Move, extrapolate, weighted

# Steps without progress before it gives up, and the most that it takes in any case.
PATIENCE = 25
MOST_STEPS = 1000
# A matrix gets fewer, since it has other stages; but this many times as many once x is found.
PROOF_STEPS = 3
# It gives up at once if the support is this share of the rows, with the goal this factor away.
CROWDED, FAR = 0.6, 2
# In the first pass, shrinkage fades out between these multiples of the threshold. Lower values
# find easy supports no sooner, and trap wrong entries in hard ones.
FADE = (5, 10)
# Entries within this many thresholds of zero at the floor are noise.
NOISE = 12
# The second pass's λ over the floor.
PROOF_THRESHOLD = 1e-3


class _Setting(NamedTuple):
    """What stays the same from step to step."""

    units: Units
    squares: Array  # of the columns' lengths
    rows: Array | int
    chance: Array  # the correlation with a typical column, of a random residual of norm 1


class _Work(NamedTuple):
    """What changes, in the model's units."""

    point: Array  # the extrapolated x, with its residual and Aᴴ of that
    r: Array
    g: Array
    move: Move
    threshold: Array  # the next λ
    length: Array  # the step size
    noise: Array  # the norm of the error in b that basis pursuit leaves unexplained
    proving: Array
    mark: Array  # the last marked progress, and the steps since
    idle: Array
    least: Array  # the error of the state's x and y, or without a constraint their absolute gap


class ProximalCG(Solver):
    """Proximal gradient steps on a lasso, with a falling λ and an optimal extrapolation.

    Once the support settles, that is conjugate gradients on it. Basis pursuit takes two passes.
    The first lowers λ to a floor at the rounding level without shrinking the large entries, which
    finds x. The second is a lasso with a far smaller λ still, from that x and a zero residual: x
    no longer moves, and r/λ converges to the dual vector that proves it. r is updated by
    increments throughout, so r/λ keeps its accuracy however small λ is.

    None of this has a guarantee, so it gives up as soon as it stops making progress.
    """

    check_every = 32
    first_order = False
    self_checking = True
    vectorizes = True

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        model, scaling = Model.of(problem)
        penalty, (squares, measuring) = model.penalty, model.squared_columns()
        rows, (start, y) = model.row_count(), starting_point(problem, x, y)
        chance = jnp.mean(jnp.sqrt(squares)) / (rows**0.5 * penalty.typical_weight())
        point, r = model.lift(start, problem.b if x is None else problem.b - problem.A @ start)
        g, noise = model.adjoint(r), model.rounding * norm(model.b)
        # A warm start of a model with epsilon is already near its λ.
        share = 0.5 if model.fidelity.epsilon is None else jnp.where(jnp.any(point != 0), 1, 0.5)
        work = _Work(
            point=point,
            r=r,
            g=g,
            move=Move(jnp.zeros_like(point), jnp.zeros_like(r)),
            threshold=jnp.maximum(share * penalty.gauge(g), _lowest(model, noise * chance)),
            length=jnp.full_like(noise, 0.8),
            noise=noise,
            proving=jnp.array(False),
            mark=jnp.full_like(noise, jnp.inf),
            idle=jnp.int32(0),
            least=jnp.full_like(noise, jnp.inf),
        )
        fixed = {"setting": _Setting(model.units, squares, rows, chance)}
        products = scaling + measuring + 1 + (x is not None)
        return State.start(start, y, work=work, fixed=fixed, products=products)

    def step(self, problem: Problem, state: State) -> State:
        setting, old = state.fixed["setting"], state.work
        model, floor = Model(problem, setting.units), old.noise * setting.chance
        x, work, error, primal = _descend(model, setting, old, state.tol)
        y, solved = work.r / old.threshold, error <= 0.9 * state.tol
        if model.fidelity.is_constraint:
            turning = _is_searching(model, old) & (old.threshold <= floor)
            x = jnp.where(old.proving | turning, _without_noise(model, setting, x, floor), x)
            work = run_if(turning, lambda work: _turn_to_proof(work, x, floor), work)
        if model.fidelity.is_constraint and problem.A.row_frame:  # otherwise no noise is negligible
            failed = ~solved & (work.idle >= PATIENCE) & (old.noise <= _rounding(model))
            work = run_if(
                failed, lambda work: _allow_noise(model, setting, work, x, state.tol), work
            )
        tired = (work.idle >= PATIENCE) | (state.steps + 1 >= _most_steps(problem, work.proving))
        halt = jnp.where(tired | jnp.isnan(error), Status.STALLED, RUNNING)
        halt = jnp.where(solved, Status.CONVERGED, halt)
        # The error swings tenfold from step to step, which checks would only sample.
        hard = model.fidelity.is_constraint
        score = error if hard else error * primal
        shown = solved | (score < old.least) | (hard & (old.least > 0.5))
        x, y, least = select(shown, (*model.restore(x, y), score), (state.x, state.y, old.least))
        return state.advance(x, y, work=work._replace(least=least), products=2, halt=halt)


def _most_steps(problem: Problem, proving: Array) -> Any:
    A, _ = one_signal(problem.A)
    most = 100 + min(A.shape) if isinstance(A, Dense) else MOST_STEPS
    return jnp.where(proving, max(most, min(PROOF_STEPS * most, MOST_STEPS)), most)


def _rounding(model: Model) -> Array:
    return model.rounding * norm(model.b)


def _is_searching(model: Model, work: _Work) -> Array:
    """Whether this is the first pass of basis pursuit."""
    fidelity = model.fidelity
    return ~work.proving & (fidelity.is_constraint and fidelity.radius <= work.noise)


def _lowest(model: Model, floor: Array) -> Array:
    """The least λ. The floor is where the noise in b would enter x."""
    return floor if model.fidelity.lam is None else model.fidelity.lam


def _descend(
    model: Model, setting: _Setting, old: _Work, tol: Array
) -> tuple[Array, _Work, Array, Array]:
    """The proximal step's sparse result, the new work, the error and the objective."""
    lam, searching = old.threshold, _is_searching(model, old)
    dx, bound = _proximal_step(model, old, old.length / setting.squares, searching)
    change, x = Move(dx, -model.forward(dx)), old.point + dx
    bend = model.penalty.curvature(x, bound)
    move = extrapolate(change, old.move, setting.squares, old.length, bend)
    r = old.r + move.r
    g = model.adjoint(r)
    # The Barzilai–Borwein step size, averaged with the last one to damp its swings.
    length = divide(weighted(dx, dx, setting.squares), inner(change.r, change.r), old.length)
    length = jnp.sqrt(old.length * length)

    following, count = _continue(model, setting, x, r, g, lam, length)
    following = jnp.maximum(following, _lowest(model, old.noise * setting.chance))
    found = estimate(model, x, r / lam, old.r + change.r, g / lam, tol)
    error = found.error
    # Progress is a fall in λ, or in the error once λ has settled.
    measure = lam * jnp.where(searching, 1, jnp.minimum(error, 1))
    better = measure < old.mark / 2
    better &= (count <= setting.rows) | (~searching & (model.penalty.groups is not None))
    hopeless = _is_compressible(model, setting, r, lam, count)
    work = old._replace(
        point=old.point + move.x,
        r=r,
        g=g,
        move=move,
        threshold=jnp.where(old.proving, lam, following),
        length=length,
        mark=jnp.where(better, measure, old.mark),
        idle=jnp.where(hopeless, PATIENCE, jnp.where(better, 0, old.idle + 1)),
    )
    return x, work, jnp.where(searching, jnp.maximum(error, 1), error), found.primal


def _is_compressible(model: Model, setting: _Setting, r: Array, lam: Array, count: Array) -> Any:
    """Whether x is about to outgrow the rows, with λ or ‖r‖ still far above its goal.

    It counts for orthogonal rows only, where Halpern iteration is then much the quicker.
    """
    fidelity = model.fidelity
    if not model.problem.A.row_frame or fidelity.is_linear:
        return False
    far = (lam > FAR * fidelity.softness) & (norm(r) > FAR * fidelity.radius)
    return far & (count > CROWDED * setting.rows) & (fidelity.softness + fidelity.radius > 0)


def _proximal_step(
    model: Model, work: _Work, length: Array, searching: Array
) -> tuple[Array, Array]:
    """The change in x, and the bound on each entry's correlation that it aims at."""
    penalty = model.penalty
    v = penalty.project(work.point + length * work.g)
    sizes, bound = penalty.size(v), work.threshold * penalty.finite_w
    if model.fidelity.is_constraint:
        fade = jnp.clip((FADE[1] - divide(sizes, length * bound)) / (FADE[1] - FADE[0]), 0, 1)
        bound = jnp.where(searching, fade, 1) * bound
    moved = length * (work.g - bound * penalty.direction(v))
    return jnp.where(penalty.survives(v, length * bound), moved, -work.point), bound


def _continue(
    model: Model, setting: _Setting, x: Array, r: Array, g: Array, lam: Array, length: Array
) -> tuple[Array, Array]:
    """The next λ, and the size of the support."""
    active, spread = (x != 0).astype(lam.dtype), model.penalty.finite_w**2 / setting.squares
    count = jnp.sum(active)
    if model.penalty.groups is not None:  # a group's entries share its weight
        spread *= real_product(*[model.penalty.direction(x)] * 2)
    dual = jnp.sqrt(length * (inner(active, spread) if spread.ndim else count * spread))
    correlation = lam * model.penalty.gauge(g / lam)
    following = next_threshold(
        model.fidelity,
        lam,
        correlation,
        setting.chance * norm(r),
        norm(r),
        dual,
        count / setting.rows,
    )
    return following, count


def _without_noise(model: Model, setting: _Setting, x: Array, floor: Array) -> Array:
    least = NOISE * floor / setting.squares * model.penalty.finite_w
    return jnp.where(model.penalty.size(x) > least, x, 0)


def _turn_to_proof(work: _Work, x: Array, floor: Array) -> _Work:
    """Start the second pass. If x does not fit b, it has no patience left."""
    fits = norm(work.r) <= 8 * work.noise
    still = Move(jnp.zeros_like(x), jnp.zeros_like(work.r))
    proof = work._replace(
        point=x,
        r=still.r,
        g=still.x,
        move=still,
        threshold=PROOF_THRESHOLD * floor,
        proving=jnp.array(True),
        mark=jnp.full_like(work.mark, jnp.inf),
    )
    return select(fits, proof, work._replace(idle=jnp.int32(PATIENCE)))


def _allow_noise(model: Model, setting: _Setting, work: _Work, x: Array, tol: Array) -> _Work:
    """If b seems to have noise between rounding and `tol`, go on with that left unfitted."""
    allowed = tol / 2 * model.fidelity.scale(model.b, tol)
    noise = jnp.minimum(allowed, _fitted_noise(setting, x, work.r.size))
    again = (norm(work.r) < 2 * allowed) & (noise > work.noise)
    return work._replace(
        threshold=noise * setting.chance,
        noise=jnp.where(again, noise, work.noise),
        proving=jnp.array(False),
        mark=jnp.full_like(work.mark, jnp.inf),
        idle=jnp.where(again, 0, work.idle),
    )


def _fitted_noise(setting: _Setting, x: Array, m: int) -> Array:
    """The norm of the noise in b, from an x whose many small entries have begun to fit it.

    Allowing more than that would hide true entries that are small beside an offset.
    """
    logarithms = jnp.log(jnp.where(x != 0, modulus(x), 1))
    typical = jnp.array(jnp.inf)
    for _ in range(2):  # the geometric mean of the entries under their geometric mean
        small = (x != 0) & (logarithms <= typical)
        typical = divide(jnp.sum(jnp.where(small, logarithms, 0)), jnp.sum(small))
    return 2 * jnp.exp(typical) * jnp.sqrt(m * jnp.mean(setting.squares))
