"""Judges a point of any problem, for the drivers and for users."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from l1jax import _inputs
from l1jax._compile.programs import program
from l1jax._linalg.arithmetic import divide, norm, real_dtype
from l1jax._promotion import promoting
from l1jax._pytree import batch_axes, batch_shape, take_trial
from l1jax.operators.repeated import Repeated
from l1jax.operators.structure import flat_x, flat_y
from l1jax.problems.analysis_certificate import Images, judge_analysis
from l1jax.problems.certificate import Certificate, default_tol, estimate, free_lengths, judge
from l1jax.problems.free_span import FreeSpan
from l1jax.problems.problem import Problem, require_problem
from l1jax.problems.repair import Repair, prepare_repair
from l1jax.problems.stacked import Stacked, as_given, restate


class Certifier(NamedTuple):
    """What the certificate computes once for a problem."""

    lengths: Array | None
    span: FreeSpan | None
    repair: Repair | None

    @classmethod
    def of(cls, problem: Problem) -> tuple["Certifier", Any]:
        """The certifier of a restated problem, and the products spent."""
        products: Any
        lengths, repair = None, None
        if isinstance(problem, Stacked):
            repair, products = prepare_repair(problem)
            products = products + problem.products
        else:
            lengths, products = free_lengths(problem)
        span, spent = FreeSpan.of(problem, lengths, repair)
        return cls(lengths, span, repair), products if span is None else products + spent

    def certificate(
        self, problem: Problem, x: Array, y: Array, residual: Array, g: Array, tol: Array
    ) -> tuple[Certificate, Any]:
        """That of x and y, given b − Ax and Aᴴy; and the products spent."""
        found, products = self._by_columns(problem, x, y, residual, g, tol)
        if problem.bounds is not None:  # a solver may start from zero
            inside = problem.penalty.project(x)
            outside = divide(norm(x - inside), norm(x) + norm(inside))
            found = found._replace(infeasibility=jnp.maximum(found.infeasibility, outside))
        if self.span is None:
            return found, products
        found, spent = self.span.check(problem, x, residual, found, tol)
        return found, products + spent

    def estimate(
        self, problem: Problem, x: Array, y: Array, residual: Array, g: Array, tol: Array
    ) -> Certificate:
        """The same, with no safeguards against rounding where they would cost anything."""
        if self.repair is None:
            return estimate(problem, x, y, residual, g, tol)
        return self._by_columns(problem, x, y, residual, g, tol)[0]

    def _by_columns(
        self, problem: Problem, x: Array, y: Array, residual: Array, g: Array, tol: Array
    ) -> tuple[Certificate, int]:
        """The certificate before the span of the free columns is tested."""
        if not isinstance(problem, Stacked) or self.repair is None:
            return judge(problem, x, y, residual, g, tol, self.lengths), 0
        point = Images.of(problem, x, y, residual, g)
        found, products = judge_analysis(problem, self.repair, point, tol)
        return found._replace(y=problem.join(found.y, found.z), z=None), products  # type: ignore[arg-type]


def presented(problem: Problem, result: Any) -> Any:
    """A restated problem's solution or certificate, in the shapes of the problem as given."""
    if isinstance(problem, Stacked):
        y, z = _split(problem, result.y)
        result = result._replace(y=y, z=z)
    if not problem.joint:
        return result
    signals = as_given(problem).A.signals  # type: ignore[attr-defined]
    names = "xyz" if isinstance(as_given(problem).analysis, Repeated) else "xy"
    vectors = {k: v for k in names if (v := getattr(result, k, None)) is not None}
    return result._replace(**{k: v.reshape(*v.shape[:-1], signals, -1) for k, v in vectors.items()})


_split = program(Stacked.split)


@promoting
def certify(
    problem: Problem, x: Any, y: Any = None, z: Any = None, *, tol: Any = None
) -> Certificate:
    """Certify anyone's answer x, with the dual vector y.

    y is the dual vector of ‖x‖₁ + fidelity, as in `Solution.y`; for the lasso, (b − Ax)/lam.
    Without y it is taken from the residual, which suits all but `BasisPursuit` and `L1L1`.
    With `analysis`, z is the dual vector of Dx. The bound holds without it, but is loose.
    An x that breaks `nonneg`, `real`, `bounds` or an infinite weight has the size of that part,
    over ‖x‖, counted as infeasibility. A batch of problems takes a row of x and y for each.
    `tol` is the one that you will hold the result to, by default `solve`'s.

    >>> import l1jax
    >>> problem = l1jax.BasisPursuit([[1.0, 2.0]], [2.0])
    >>> print(certify(problem, [0.0, 1.0], [0.5]).gap, certify(problem, [2.0, 0.0], [0.5]).gap)
    0.0 0.5
    """
    batch, D = batch_shape(require_problem(problem)), problem.analysis
    problem._require_consistent()
    if z is not None and D is None:
        raise ValueError("z is the dual vector of Dx, but the problem has no analysis. Drop z.")

    def read(value: Any, name: str) -> Array:
        owner, A = ("analysis", D) if name == "z" and D is not None else ("A", problem.A)
        value, length = (flat_x if name == "x" else flat_y)(A, value, name), A.shape[name == "x"]
        array = _inputs.vectors(value, name, length, f"{owner} has shape {A.shape}")
        if array.size == length and batch in ((), (1,)):
            array = array.reshape(length)
        elif array.shape[:-1] != batch:
            raise ValueError(f"{name} has shape {array.shape}, but needs {(*batch, length)}.")
        return _inputs.to_device(array, _inputs.with_precision(array.dtype, problem.b.dtype))

    precision = real_dtype(problem.b.dtype)
    tol = _inputs.parameter(default_tol(precision) if tol is None else tol, "tol", precision)
    duals = (None if v is None else read(v, name) for v, name in ((y, "y"), (z, "z")))
    return _certify(problem, read(x, "x"), *duals, tol)


@program
def _certify(
    problem: Problem, x: Array, y: Array | None, z: Array | None, tol: Array
) -> Certificate:
    if x.ndim == 2:
        axes = (batch_axes(problem), 0, 0, 0, 0 if tol.ndim else None)
        return jax.vmap(_certify, axes)(problem, x, y, z, tol)
    problem = restate(take_trial(problem, 0))
    inside = problem.penalty.project(x)
    residual = problem.b - problem.A @ x
    guess = problem.fidelity.gradient(residual)
    if isinstance(problem, Stacked):
        own_y, own_z = problem.split(guess)
        y = problem.join(own_y if y is None else y, own_z if z is None else z)
    elif y is None and problem.fidelity.is_constraint:  # only the direction is known
        y = guess * divide(1, problem.penalty.gauge(problem.adjoint(guess)), 1)
    y = guess if y is None else y
    found, _ = Certifier.of(problem)[0].certificate(
        problem, x, y, residual, problem.adjoint(y), tol
    )
    outside = divide(norm(x - inside), norm(x))
    found = found._replace(infeasibility=jnp.maximum(found.infeasibility, outside))
    return presented(problem, found)
