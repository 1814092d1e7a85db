"""The one certificate that judges every solver."""

import functools
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide, inner, modulus, norm, real_dtype, roundoff, run_if
from l1jax._pytree import Pytree, leaf, select
from l1jax.operators.entries import column_squares
from l1jax.problems.fidelity import ROUNDINGS
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.problems.problem import Problem

# A residual counts as zero only if it is also under this share of b's variation about its mean.
VARIATION = 1e-5


class Certificate(Pytree):
    """How far a pair (x, y) is from optimal.

    Attributes:
        gap: |primal − dual| / primal.
        infeasibility: the larger of the primal violation over ‖b‖, and the dual violation that
            rescaling cannot remove (on entries of weight 0, over the smallest positive weight).
            It exceeds `tol` unless the residual is within 1% of epsilon, or the rounding of b.
        primal: penalty + fidelity. For the two `lam` models that is the objective over `lam`.
        dual: the lower bound that `y` gives on the optimal `primal`.
        y: the dual vector, scaled down if need be so that the bound is finite: |Aᴴy| ≤ w.
        z: with `analysis`, the dual vector of Dx. Both are repaired so that Dᴴz = Aᴴy.
    """

    gap: Array
    infeasibility: Array
    primal: Array
    dual: Array
    y: Array = leaf(1)
    z: Array | None = leaf(1, default=None)

    @property
    def error(self) -> Array:
        """The larger of `gap` and `infeasibility`. The pair meets `tol` if this does."""
        return jnp.maximum(self.gap, self.infeasibility)

    def __repr__(self) -> str:
        names = ("gap", "infeasibility", "primal", "dual")
        values = [getattr(self, name) for name in names]
        if not _inputs.is_traced(values):
            values = [np.array2string(np.asarray(v), precision=6, threshold=6) for v in values]
        return f"Certificate({', '.join(map('{}={}'.format, names, values))})"


class Terms(Protocol):
    """The parts of a problem that a certificate needs."""

    @property
    def b(self) -> Array: ...
    @property
    def penalty(self) -> WeightedNorms: ...
    @property
    def fidelity(self) -> Any: ...


def default_tol(dtype: Any) -> float:
    """1e-6 in double precision and 1e-4 in single."""
    return 1e-6 if real_dtype(dtype) == np.float64 else 1e-4


def is_violated(problem: Terms, residual: Array, tol: Any) -> Array:
    """Whether a residual is further outside the constraint than `tol` allows."""
    fidelity = problem.fidelity
    return fidelity.violation(residual) > tol * fidelity.scale(problem.b, tol)


def estimate(
    problem: Terms, x: Array, y: Array, residual: Array, g: Array, tol: Any
) -> Certificate:
    """The certificate as exact arithmetic would have it. Solvers steer by this one.

    x is in the penalty's domain, `residual` is b − Ax, and g is Aᴴy.
    """
    penalty, fidelity, b = problem.penalty, problem.fidelity, problem.b
    price = penalty.value(x)
    primal = price + fidelity.value(residual)
    shrink, dual = best_bound(problem, y, g, tol)
    # y = 0 certifies an objective that is zero, if none is negative.
    always_priced = penalty.weights is None and penalty.is_plain
    vanishes = primal == 0 if always_priced else (price == 0) & _is_rounding(problem, primal)
    vanishes &= is_never_negative(problem, y, g)
    shrink, dual = jnp.where(vanishes, 0, shrink), jnp.where(vanishes, 0, dual)
    y, gap = shrink * y, relative_gap(problem, primal, dual)
    violation = fidelity.violation(residual)
    return Certificate(
        gap=jnp.where(vanishes, 0, gap),
        infeasibility=jnp.maximum(
            divide(violation, fidelity.scale(b, tol), violation),
            shrink * penalty.recession().free_violation(g),
        ),
        primal=primal,
        dual=dual,
        y=y,
    )


def best_bound(problem: Terms, y: Array, g: Array, tol: Any, cost: Any = 0) -> tuple[Array, Array]:
    """The factor of y and g that gives the best lower bound, and that bound.

    g is the penalty's dual vector. `cost` is a further term of the conjugate, which scales alike.
    """
    penalty, fidelity = problem.penalty, problem.fidelity
    most = 1 / jnp.maximum(fidelity.gauge(y), 1)
    scales = [jnp.minimum(scale, most) for scale in penalty.dual_scales(g, tol)]
    if fidelity.is_custom:  # its conjugate may be infinite just beyond the solution's y
        scales.append(jnp.minimum(scales[0], 1 - tol / 4))
    gain = inner(problem.b, y) - cost
    bounds = [s * gain - fidelity.conjugate(s * y) - penalty.conjugate(s * g) for s in scales]
    if not (penalty.is_plain and fidelity.is_plain):  # a user's formula may give NaN for infinity
        bounds = [jnp.where(jnp.isnan(bound + gain), gain - jnp.inf, bound) for bound in bounds]
    return functools.reduce(
        lambda a, b: select(a[1] >= b[1], a, b), zip(scales, bounds, strict=True)
    )


def is_never_negative(problem: Terms, y: Array, g: Array) -> Array | bool:
    """Whether that holds for both terms together. y and g give the shapes of their dual vectors."""
    penalty, fidelity = problem.penalty, problem.fidelity
    if penalty.is_plain and fidelity.is_plain:
        return True
    return penalty.conjugate(jnp.zeros_like(g)) + fidelity.conjugate(jnp.zeros_like(y)) <= 0


def relative_gap(problem: Terms, primal: Array, dual: Array) -> Array:
    """Other terms than sums of norms may be negative or infinite."""
    if problem.penalty.is_plain and problem.fidelity.is_plain:
        return divide(jnp.abs(primal - dual), primal)
    gap = divide(jnp.abs(primal - dual), jnp.abs(primal), primal != dual)
    return jnp.where(jnp.isinf(primal), jnp.inf, gap)


def _is_rounding(problem: Terms, misfit: Array) -> Array:
    """Whether free entries explain b up to its rounding, and no offset in b hides a signal."""
    b, eps = problem.b, roundoff(problem.b)
    rounding = problem.fidelity.value(ROUNDINGS * eps * b)
    varying = jnp.where(b != 0, b - divide(jnp.sum(b), jnp.sum(b != 0)), 0)  # zeros may be padding
    rounding = jnp.minimum(rounding, problem.fidelity.value(VARIATION * varying))
    return misfit <= jnp.where(is_zero_at_zero(problem.fidelity, b), rounding, 0)


def is_zero_at_zero(term: Any, like: Array) -> Array | bool:
    """Whether a penalty or a fidelity is, as a norm is."""
    return term.is_plain or term.value(jnp.zeros_like(like)) == 0


def free_lengths(problem: Problem) -> tuple[Array | None, Any]:
    """The lengths of A's columns if some weight is zero, for `judge`; and the products spent."""
    if problem.weights is None:
        return None, 0
    A, weights = lax.stop_gradient((problem.A, problem.penalty.w))

    def measure(_: Any) -> tuple[Array, Array]:
        squares, products = column_squares(A)
        return jnp.sqrt(squares), jnp.int32(products)

    return run_if(jnp.any(weights == 0), measure, (jnp.zeros_like(weights), jnp.int32(0)))


def judge(
    problem: Terms, x: Array, y: Array, residual: Array, g: Array, tol: Any, lengths: Array | None
) -> Certificate:
    """The certificate. A gap that meets `tol` is raised to whatever could have faked it."""
    found = estimate(problem, x, y, residual, g, tol)
    penalty, b, eps = problem.penalty, problem.b, roundoff(problem.b)
    # 0 if y = 0 certifies
    size = jnp.where(found.gap + jnp.abs(found.dual) > 0, jnp.abs(found.primal), 0)
    # Rounding in b − Ax and in ⟨b, y⟩, which a large offset in b magnifies.
    doubt = jnp.where(jnp.any(x != 0), eps * jnp.maximum(norm(divide(b * found.y, size)), 1), 0)
    infeasibility = found.infeasibility
    if lengths is not None:
        # y misses Aᴴy = 0 on free entries. Times a large x, that can cancel a true gap.
        free, shrink = penalty.w == 0, divide(norm(found.y), norm(y))
        unpriced, far = g, penalty.recession()
        if not penalty.is_plain:  # a pull against a bound is in the conjugate
            unpriced, x = far.project(g), x - penalty.project(jnp.zeros_like(x))
        leak = shrink * inner(jnp.where(free, unpriced, 0), x)
        doubt = jnp.maximum(doubt, divide(jnp.abs(found.primal - found.dual + leak), size))
        # A free column in tiny units pulls weakly however much it could explain.
        pulls = divide(modulus(far.project(g)), lengths)
        cosine = jnp.max(jnp.where(free, pulls, 0)) * divide(1, norm(y))
        hidden = (infeasibility <= tol) & (size > 0) & (cosine > tol)
        infeasibility = jnp.where(hidden, cosine, infeasibility)
    faked = (found.gap <= tol) & (doubt > tol)
    return found._replace(gap=jnp.where(faked, doubt, found.gap), infeasibility=infeasibility)
