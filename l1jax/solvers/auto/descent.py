"""Auto's fast heuristic: find the support, polish on it, and prove the result.

Each step is a proximal-gradient step on a lasso (two products), with λ from `steering` and an
extrapolation from `subspace`. Once the support settles, that is conjugate gradients on it.

Basis pursuit takes two passes. The first lowers λ to a floor at the rounding level without
shrinking the large entries, which finds x. The second is a lasso with a far smaller λ still, from
that x and a zero residual: x no longer moves, and r/λ converges to the dual vector that proves it.
r is updated by increments throughout, so r/λ keeps its accuracy however small λ is.

None of this has a guarantee, so it gives up as soon as it stops making progress.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from l1jax._flow import in_pieces, pulse, repeat, seen
from l1jax._numerics import divide, inner, modulus, norm, real_product
from l1jax._programs import SOLVER, program
from l1jax._pytree import select
from l1jax.operators import Dense
from l1jax.operators.repeated import one_signal
from l1jax.problems import Problem
from l1jax.problems.certificate import estimate
from l1jax.solvers.auto.model import Model, Units
from l1jax.solvers.auto.point import Job, Point, claim
from l1jax.solvers.auto.steering import next_threshold
from l1jax.solvers.auto.subspace import Move, extrapolate, weighted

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


class Setting(NamedTuple):
    """What stays the same from step to step."""

    units: Units
    squares: Array  # of the columns' lengths
    rows: Array | int
    chance: Array  # the correlation with a typical column, of a random residual of norm 1
    noise: Array  # the norm of the error in b that basis pursuit leaves unexplained
    tol: Array
    budget: Array
    proof_budget: Array
    products: Array

    @property
    def floor(self) -> Array:
        """The λ at which that noise would enter x."""
        return self.noise * self.chance


class Carry(NamedTuple):
    """What changes, in the model's units."""

    point: Array  # the extrapolated x, with its residual and Aᴴ of that
    r: Array
    g: Array
    move: Move
    x: Array  # the last proximal step's result, which is sparse
    threshold: Array
    following: Array  # the next threshold
    length: Array  # the step size
    proving: Array
    error: Array
    mark: Array  # the last marked progress, and the steps since
    idle: Array
    steps: Array


def descend(problem: Problem, job: Job) -> Job:
    """The stage. If b has noise between rounding and `tol`, a second try leaves that unfitted."""
    first = job, job.tol.dtype.type(0), True
    if not _may_try_again(problem):
        return _attempt(problem, first)[0]
    return repeat(lambda trial: seen(trial[2]), functools.partial(_attempt, problem), first)[0]


def descend_once(problem: Problem, job: Job, noise: Array) -> Job:
    """One try, which leaves noise of this norm unfitted, in units of b's largest entry."""
    return _attempt(problem, (job, noise, True))[0]


def _may_try_again(problem: Problem) -> bool:
    """With an ill-conditioned A, no noise is negligible."""
    return problem.fidelity.is_constraint and bool(problem.A.row_frame)


def _attempt(problem: Problem, trial: tuple[Job, Any, Any]) -> tuple[Job, Any, Any]:
    job, noise, _ = trial
    setting, carry = _start(problem, job, noise)
    carry = in_pieces(_advance, (problem, setting), carry)
    return _conclude(problem, job, setting, carry, noise)


def workspace(problem: Problem) -> int:
    """Roughly the bytes that the stage needs."""
    return 12 * sum(problem.A.shape) * problem.b.dtype.itemsize


@program
def _start(problem: Problem, job: Job, noise: Array) -> tuple[Setting, Carry]:
    model, scaling = Model.of(problem)
    penalty, fidelity = model.penalty, model.fidelity
    squares, measuring = model.squared_columns()
    rows, (A, _) = model.row_count(), one_signal(problem.A)
    x, r, g, lifting = model.lift(job.point)
    most = 100 + min(A.shape) if isinstance(A, Dense) else MOST_STEPS
    setting = Setting(
        units=model.units,
        squares=squares,
        rows=rows,
        chance=jnp.mean(jnp.sqrt(squares)) / (rows**0.5 * penalty.typical_weight()),
        noise=jnp.maximum(noise, model.rounding * norm(model.b)),
        tol=job.tol,
        budget=jnp.minimum(job.budget, most),
        proof_budget=jnp.minimum(job.budget, max(most, min(PROOF_STEPS * most, MOST_STEPS))),
        products=jnp.int32(scaling + measuring + lifting),
    )
    # A warm start of a model with epsilon is already near its λ.
    share = 0.5 if fidelity.epsilon is None else jnp.where(jnp.any(x != 0), 1, 0.5)
    unknown, zero = jnp.full_like(job.tol, jnp.inf), jnp.int32(0)
    carry = Carry(
        point=x,
        r=r,
        g=g,
        move=Move(jnp.zeros_like(x), jnp.zeros_like(r)),
        x=x,
        threshold=unknown,
        following=jnp.maximum(share * penalty.gauge(g), _lowest(model, setting)),
        length=jnp.full_like(job.tol, 0.8),
        proving=jnp.array(False),
        error=unknown,
        mark=unknown,
        idle=zero,
        steps=zero,
    )
    return setting, carry


@program(size=SOLVER)
def _advance(given: tuple[Problem, Setting], carry: Carry, allowance: Array) -> tuple[Carry, Array]:
    problem, setting = given
    model, start = Model(problem, setting.units), carry.steps

    def going(carry: Carry) -> Array:
        return _is_alive(setting, carry) & (carry.steps - start < allowance)

    def at_floor(carry: Carry) -> Array:
        return _is_searching(model, setting, carry) & (carry.threshold <= setting.floor)

    def one_pass(carry: Carry) -> Carry:
        return lax.while_loop(
            lambda c: going(c) & ~at_floor(c), lambda c: _step(model, setting, c), carry
        )

    def pass_and_turn(carry: Carry) -> Carry:
        carry = one_pass(carry)
        return select(at_floor(carry), _turn_to_proof(model, setting, carry), carry)

    if model.fidelity.is_constraint:
        carry = lax.while_loop(going, pass_and_turn, carry)
    else:
        carry = one_pass(carry)
    return carry, pulse(_is_alive(setting, carry), carry.steps, carry.error)


def _is_alive(setting: Setting, carry: Carry) -> Array:
    most = jnp.where(carry.proving, setting.proof_budget, setting.budget)
    return (carry.error > 0.9 * setting.tol) & (carry.steps < most) & (carry.idle < PATIENCE)


def _is_searching(model: Model, setting: Setting, carry: Carry) -> Array:
    """Whether this is the first pass of basis pursuit."""
    fidelity = model.fidelity
    return ~carry.proving & (fidelity.is_constraint and fidelity.radius <= setting.noise)


def _lowest(model: Model, setting: Setting) -> Array:
    return setting.floor if model.fidelity.lam is None else model.fidelity.lam


def _step(model: Model, setting: Setting, carry: Carry) -> Carry:
    lam, searching = carry.following, _is_searching(model, setting, carry)
    dx, bound = _proximal_step(model, carry, carry.length / setting.squares, searching)
    change, x = Move(dx, -model.forward(dx)), carry.point + dx
    bend = model.penalty.curvature(x, bound)
    move = extrapolate(change, carry.move, setting.squares, carry.length, bend)
    r = carry.r + move.r
    g = model.adjoint(r)
    # The Barzilai–Borwein step size, averaged with the last one to damp its swings.
    length = divide(weighted(dx, dx, setting.squares), inner(change.r, change.r), carry.length)
    length = jnp.sqrt(carry.length * length)

    following, count = _steer(model, setting, x, r, g, lam, length)
    error = estimate(model, x, r / lam, carry.r + change.r, g / lam, setting.tol).error
    # Progress is a fall in λ, or in the error once λ has settled.
    measure = lam * jnp.where(searching, 1, jnp.minimum(error, 1))
    better = measure < carry.mark / 2
    better &= (count <= setting.rows) | (~searching & (model.penalty.groups is not None))
    hopeless = _is_compressible(model, setting, r, lam, count)
    return Carry(
        point=carry.point + move.x,
        r=r,
        g=g,
        move=move,
        x=x,
        threshold=lam,
        following=jnp.where(carry.proving, lam, following),
        length=length,
        proving=carry.proving,
        error=jnp.where(searching, jnp.maximum(error, 1), error),
        mark=jnp.where(better, measure, carry.mark),
        idle=jnp.where(hopeless, PATIENCE, jnp.where(better, 0, carry.idle + 1)),
        steps=carry.steps + 1,
    )


def _is_compressible(model: Model, setting: Setting, r: Array, lam: Array, count: Array) -> Any:
    """Whether x is about to outgrow the rows, with λ or ‖r‖ still far above its goal.

    It counts for orthogonal rows only, where Halpern iteration is then much the quicker.
    """
    fidelity = model.fidelity
    if not model.problem.A.row_frame or fidelity.is_linear:
        return False
    far = (lam > FAR * fidelity.softness) & (norm(r) > FAR * fidelity.radius)
    return far & (count > CROWDED * setting.rows) & (fidelity.softness + fidelity.radius > 0)


def _proximal_step(
    model: Model, carry: Carry, length: Array, searching: Array
) -> tuple[Array, Array]:
    """The change in x, and the bound on each entry's correlation that it aims at."""
    penalty = model.penalty
    v = penalty.project(carry.point + length * carry.g)
    pull, bound = penalty.size(v), carry.following * penalty.finite_w
    if model.fidelity.is_constraint:
        fade = jnp.clip((FADE[1] - divide(pull, length * bound)) / (FADE[1] - FADE[0]), 0, 1)
        bound = jnp.where(searching, fade, 1) * bound
    moved = length * (carry.g - bound * penalty.direction(v))
    return jnp.where(penalty.survives(v, length * bound), moved, -carry.point), bound


def _steer(
    model: Model, setting: Setting, x: Array, r: Array, g: Array, lam: Array, length: Array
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
    return jnp.maximum(following, _lowest(model, setting)), count


def _without_noise(model: Model, setting: Setting, x: Array) -> Array:
    least = NOISE * setting.floor / setting.squares * model.penalty.finite_w
    return jnp.where(model.penalty.size(x) > least, x, 0)


def _turn_to_proof(model: Model, setting: Setting, carry: Carry) -> Carry:
    """Start the second pass. If x does not fit b, it has no patience left."""
    fits = norm(carry.r) <= 8 * setting.noise
    still = Move(jnp.zeros_like(carry.x), jnp.zeros_like(carry.r))
    return carry._replace(
        point=_without_noise(model, setting, carry.x),
        r=jnp.where(fits, still.r, carry.r),
        g=still.x,
        move=still,
        following=PROOF_THRESHOLD * setting.floor,
        proving=fits,
        mark=jnp.full_like(carry.mark, jnp.inf),
        idle=jnp.where(fits, carry.idle, PATIENCE),
    )


@program
def _conclude(
    problem: Problem, job: Job, setting: Setting, carry: Carry, noise: Array
) -> tuple[Job, Array, Array]:
    """The job, the noise that a second try should allow, and whether one is worth making."""
    model, x = Model(problem, setting.units), carry.x
    if model.fidelity.is_constraint:
        x = jnp.where(carry.proving, _without_noise(model, setting, x), x)
    y, solved = carry.r / carry.threshold, carry.error <= 0.9 * setting.tol
    sane = jnp.isfinite(norm(x) + norm(y))
    point = Point.of(problem, *select(sane, model.restore(x, y), job.point[:2]))
    job = job.after(point, carry.steps, setting.products + 2 * carry.steps + 2, claim(solved))
    if not _may_try_again(problem):
        return job, noise, jnp.array(False)
    allowed = setting.tol / 2 * model.fidelity.yardstick(model.b, setting.tol)
    again = ~solved & (noise == 0) & (norm(carry.r) < 2 * allowed) & (job.budget > 0)
    noise = jnp.minimum(allowed, _fitted_noise(setting, x, y.size))
    return job, noise, again & (noise > setting.noise)


def _fitted_noise(setting: Setting, x: Array, m: int) -> Array:
    """The norm of the noise in b, from an x whose many small entries have begun to fit it.

    Allowing more than that would hide true entries that are small beside an offset.
    """
    logarithms = jnp.log(jnp.where(x != 0, modulus(x), 1))
    typical = jnp.array(jnp.inf)
    for _ in range(2):  # the geometric mean of the entries under their geometric mean
        small = (x != 0) & (logarithms <= typical)
        typical = divide(jnp.sum(jnp.where(small, logarithms, 0)), jnp.sum(small))
    return 2 * jnp.exp(typical) * jnp.sqrt(m * jnp.mean(setting.squares))
