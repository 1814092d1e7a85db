"""The one certificate that judges every solver."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._numerics import divide, inner, norm, roundoff
from l1jax._pytree import Pytree, batch_axes, batch_shape, leaf, take_trial
from l1jax.operators.structure import flat_x, flat_y
from l1jax.problems.fidelity import Absolute, Ball
from l1jax.problems.penalty import Penalty
from l1jax.problems.problem import Problem, require_problem


class Certificate(Pytree):
    """How far a pair (x, y) is from optimal.

    Attributes:
        gap: |primal − dual| / primal.
        infeasibility: the larger of the primal violation over ‖b‖, and the dual violation that
            rescaling cannot remove (on entries of weight 0, over the smallest positive weight).
        primal: ‖x‖₁ + fidelity. For the two `lam` models that is the objective over `lam`.
        dual: the lower bound that `y` gives on the optimal `primal`.
        y: the dual vector, scaled down if need be so that |Aᴴy| ≤ w.
    """

    gap: Array
    infeasibility: Array
    primal: Array
    dual: Array
    y: Array = leaf(1)

    @property
    def error(self) -> Array:
        """The larger of `gap` and `infeasibility`: the least `tol` that this pair meets."""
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
    def penalty(self) -> Penalty: ...
    @property
    def fidelity(self) -> Ball | Absolute: ...


def judge(problem: Terms, x: Array, y: Array, residual: Array, g: Array) -> Certificate:
    """The certificate of an x in the penalty's domain, given b − Ax and g = Aᴴy."""
    penalty, fidelity, b = problem.penalty, problem.fidelity, problem.b
    primal = penalty.value(x) + fidelity.value(residual)
    # No objective is negative, so y = 0 certifies one that is zero to within b's rounding.
    vanishes = primal <= fidelity.value(16 * roundoff(b) * b)
    shrink = 1 / jnp.maximum(jnp.maximum(penalty.gauge(g), fidelity.gauge(y)), 1)
    shrink = jnp.where(vanishes, 0, shrink)
    y = shrink * y
    dual = inner(b, y) - fidelity.conjugate(y)
    violation = fidelity.violation(residual)
    return Certificate(
        gap=jnp.where(vanishes, 0, divide(jnp.abs(primal - dual), primal)),
        infeasibility=jnp.maximum(
            divide(violation, norm(b), violation), shrink * penalty.free_violation(g)
        ),
        primal=primal,
        dual=dual,
        y=y,
    )


def certify(problem: Problem, x: Any, y: Any = None) -> Certificate:
    """Judge anyone's answer x, with the dual vector y.

    y is the dual vector of ‖x‖₁ + fidelity, as in `Solution.y`; for the lasso, (b − Ax)/lam.
    Without y it is taken from the residual, which suits all but `BasisPursuit` and `L1L1`.
    An x that breaks `nonneg`, `real` or an infinite weight has the size of that part, over ‖x‖,
    counted as infeasibility. A batch of problems takes a row of x and y for each.

    >>> import l1jax
    >>> problem = l1jax.BasisPursuit([[1.0, 2.0]], [2.0])
    >>> print(certify(problem, [0.0, 1.0], [0.5]).gap, certify(problem, [2.0, 0.0], [0.5]).gap)
    0.0 0.5
    """
    m, n = require_problem(problem).A.shape
    batch = batch_shape(problem)

    def read(value: Any, name: str, length: int) -> Array:
        value = (flat_x if name == "x" else flat_y)(problem.A, value, name)
        array = _inputs.vectors(value, name, length, f"A has shape {problem.A.shape}")
        if array.size == length and batch in ((), (1,)):
            array = array.reshape(length)
        elif array.shape[:-1] != batch:
            raise ValueError(f"{name} has shape {array.shape}, but needs {(*batch, length)}.")
        return _inputs.to_device(array, _inputs.with_precision(array.dtype, problem.b.dtype))

    return _certify(problem, read(x, "x", n), None if y is None else read(y, "y", m))


@jax.jit
def _certify(problem: Problem, x: Array, y: Array | None) -> Certificate:
    if x.ndim == 2:
        return jax.vmap(_certify, (batch_axes(problem), 0, 0))(problem, x, y)
    problem = take_trial(problem, 0)
    inside = problem.penalty.project(x)
    residual = problem.b - problem.A @ x
    guessed = y is None
    y = problem.fidelity.gradient(residual) if y is None else y
    g = problem.adjoint(y)
    if guessed and problem.fidelity.is_constraint:  # only the direction is known: go to the bound
        stretch = divide(1, problem.penalty.gauge(g), 1)
        y, g = stretch * y, stretch * g
    certificate = judge(problem, x, y, residual, g)
    outside = divide(norm(x - inside), norm(x))
    return certificate._replace(infeasibility=jnp.maximum(certificate.infeasibility, outside))
