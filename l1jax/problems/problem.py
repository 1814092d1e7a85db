"""What the five models share: reading and checking their data, and evaluating them."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._compile.programs import is_tracing, program
from l1jax._linalg.arithmetic import is_complex, real_dtype
from l1jax._promotion import promoting
from l1jax._pytree import Pytree, batch_axes, batch_shape, leaf, static, take_trial
from l1jax.operators.base import Operator
from l1jax.operators.convert import as_operator, in_common_precision, in_precision
from l1jax.operators.repeated import Repeated
from l1jax.operators.structure import flat_x, is_valid, mask_hint, real_domain
from l1jax.problems.bounds import are_cones, are_valid_bounds, read_bounds, require_zeros_inside
from l1jax.problems.fidelities import reading as fidelities
from l1jax.problems.fidelities.base import Fidelity
from l1jax.problems.fidelities.named import Named
from l1jax.problems.groups import Groups
from l1jax.problems.magnitude import is_too_small, require_magnitude
from l1jax.problems.penalties import named
from l1jax.problems.penalties.base import Penalty
from l1jax.problems.penalties.blocks import own_penalties, shaped_by
from l1jax.problems.penalties.consistency import require_consistent
from l1jax.problems.penalties.extended import Extended
from l1jax.problems.penalties.named import is_users
from l1jax.problems.penalties.norms import WeightedNorms
from l1jax.problems.penalties.stacking import read_terms, stacked_form
from l1jax.problems.reading import (
    read_data,
    read_joint_data,
)


class Problem(Pytree):
    """min penalty(x) + fidelity(b − Ax): the base of the five models.

    `A` is an operator, any matrix, or a SciPy or PyLops `LinearOperator`. Every model takes:

    - `weights`: ‖x‖₁ becomes Σ wᵢ|xᵢ|. A weight of 0 frees its entry; infinity holds it at 0.
    - `nonneg`: x is real and x ≥ 0.
    - `real`: x is real although A or b is complex. An A that takes only real x implies it.
    - `groups`: a block size, a label from 0 for each entry, or a list of indices for each group.
      The penalty becomes Σ w_g‖x_g‖₂, with one weight for each group.
    - `joint`: b has shape (signals, m) and x (signals, n), and the signals share one support. The
      attributes `A` and `b` then stand for all signals, laid end to end.
    - `analysis`: an operator or a matrix D. The penalty is on Dx, to which `weights` and `groups`
      then refer.
    - `bounds`: a pair (low, high) of numbers, arrays or None. x is real, and lies between them.
    - `penalty`: a `penalties.Penalty`, which takes the place of ‖x‖₁. It may be a sum of scaled
      penalties, each on x or on an operator of x.

    Where A works on images, so may b, the weights and the bounds be, and b may be zero-filled.

    For `solve_batch`, b has a leading batch axis. Any other number or array may have one.
    """

    A: Operator
    b: Array = leaf(1)
    weights: Array | None = leaf(1)
    nonneg: bool = static()
    real: bool = static()

    groups: Groups | None
    analysis: Operator | None
    joint: bool = static()

    bounds: tuple[Array, Array] | None = leaf(1)
    own_penalty: Penalty | None
    own_fidelity: Fidelity | None

    _scalars: ClassVar[tuple[str, ...]] = ()

    @promoting
    def __init__(
        self,
        A: Any,
        b: Any,
        weights: Any,
        nonneg: bool,
        real: bool,
        *,
        groups: Any = None,
        joint: bool = False,
        analysis: Any = None,
        bounds: Any = None,
        penalty: Any = None,
        fidelity: Any = None,
        **scalars: Any,
    ) -> None:
        operator = as_operator(A)
        data, signals = read_joint_data(b, operator) if joint else (read_data(b, operator), None)
        operator, dtype = in_common_precision(A, operator, data)
        precision = real_dtype(dtype)
        terms = read_terms(penalty, weights, groups, analysis, operator)
        bounds = read_bounds(operator, bounds, signals, nonneg, precision)
        form = stacked_form(
            terms, (weights, groups), operator, signals, (nonneg, bounds), precision
        )
        operators = [term.operator for term in terms if term.operator is not None]
        dtype = _inputs.with_precision(np.result_type(dtype, *(D.dtype for D in operators)), dtype)
        operator = operator if signals is None else Repeated(operator, signals)
        self._set(
            A=operator,
            b=_inputs.finite_array(data, "b", dtype),
            nonneg=bool(nonneg),
            real=bool(real or nonneg or bounds or any(map(real_domain, [operator, *operators]))),
            joint=bool(joint),
            bounds=bounds,
            **form._asdict(),
        )
        self._set(own_fidelity=fidelities.read_fidelity(fidelity, operator, self.b))
        for name, value in scalars.items():
            self._set(**{name: _inputs.parameter(value, name, precision, zero=name == "epsilon")})
        require_magnitude(data, dtype, self._scalar_values)
        batch_shape(self)  # refuses batch axes that disagree
        require_zeros_inside(self._entry_weights, bounds)

    @property
    def penalty(self) -> WeightedNorms:
        """The penalty, with its proximity operator and its dual set. With `analysis`, Dx's."""
        weights, on_x = self.weights, self.analysis is None
        if weights is not None and self.groups is not None:
            weights = self.groups.spread(weights)
        norms = WeightedNorms(weights, self.nonneg and on_x, self.real and on_x, self.groups)
        if isinstance(own := self.own_penalty, Extended):  # as a solver has scaled it
            return own
        if own is not None:  # a real Dx stays real for it, though it is stacked with a complex A
            norms = norms._replace(real=self._penalised_dtype.kind != "c")
            norms = shaped_by(norms, own, self._length, real_dtype(self.b.dtype))
        if self.bounds is None or not on_x:
            return norms
        return Extended(**vars(norms))._replace(bounds=self.bounds)

    @property
    def _length(self) -> int:
        """That of the vector that is penalised."""
        return self.A.shape[1] if self.analysis is None else self.analysis.shape[0]

    @property
    def _penalised_dtype(self) -> np.dtype:
        """Its type."""
        complex_D = self.analysis is not None and is_complex(self.analysis)
        return self.b.dtype if complex_D else self.x_dtype

    @property
    def _is_plain(self) -> bool:
        """Whether it has a weighted sum of norms, no bounds, and its model's own fidelity."""
        return self.bounds is None and self.own_penalty is None and self.own_fidelity is None

    @property
    def _ends(self) -> tuple[Any, Any] | None:
        """The least and the largest x that `nonneg` and `bounds` allow, if they are given."""
        if self.bounds is None:
            return (0.0, np.inf) if self.nonneg else None
        return self.bounds

    @property
    def _entry_weights(self) -> Array | None:
        """The weights, if there is one for each entry of x itself."""
        return self.weights if self.analysis is None and self.groups is None else None

    def _require_consistent(self) -> None:
        """Refuse a user's penalty or fidelity whose methods disagree, if they can be run now."""
        if self._is_plain or is_tracing():
            return
        dtype = self._penalised_dtype
        for own, length in own_penalties(self.own_penalty, self._length):
            if own is not None and is_users(own):
                bare = WeightedNorms(None, False, dtype.kind != "c")
                require_consistent(
                    shaped_by(bare, take_trial(own, 0), length, real_dtype(dtype)), dtype
                )
        if self.own_fidelity is not None and self.fidelity.is_custom:
            fidelities.require_consistent(take_trial(self, 0).fidelity)

    @property
    def fidelity(self) -> Any:
        """The data term, scaled so that the penalty's coefficient is 1."""
        raise NotImplementedError

    @property
    def x_dtype(self) -> np.dtype:
        """The type of x. That of y is b's."""
        return real_dtype(self.b.dtype) if self.real else self.b.dtype

    @promoting
    def adjoint(self, y: Array) -> Array:
        """Aᴴy as a vector like x: only its real part, if x is real."""
        g = self.A.H @ y
        return g.real if self.real else g

    @promoting
    def objective(self, x: Any) -> Array:
        """The model's objective at x, or at each row of x. Constraints are not checked."""
        x = flat_x(self.A, x, "x")
        x = _inputs.vectors(x, "x", self.A.shape[1], f"A has shape {self.A.shape}")
        return _objective(self, _inputs.to_device(x, _inputs.floating_dtype(x, self.b.real)))

    @property
    def _unit(self) -> Any:
        """The model's objective over penalty + fidelity."""
        return getattr(self, "lam", 1)

    def _is_valid(self) -> Array:
        """The checks on values that tracing put off."""
        usable = jnp.all(jnp.isfinite(self.b)) & ~is_too_small(self.b, self._scalar_values)
        return usable & is_valid(self.A) & self._has_valid_options()

    @property
    def _scalar_values(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in self._scalars}

    def _has_valid_options(self) -> Array | bool:
        valid = self.groups is None or self.groups.is_valid()
        if self.weights is not None:
            valid &= jnp.all(self.weights >= 0)
        for own, _ in own_penalties(self.own_penalty, 0):
            valid &= named.is_valid(own)
        if isinstance(self.own_fidelity, Named):
            valid &= self.own_fidelity._is_valid(self.b)
        if self.bounds is not None:
            valid &= are_valid_bounds(self._entry_weights, self.bounds)
            if self.analysis is None and self.penalty.groups is not None:
                valid &= are_cones(*self.bounds)
        for name in self._scalars:
            value = getattr(self, name)
            valid &= jnp.isfinite(value) & (value >= 0 if name == "epsilon" else value > 0)
        return valid

    def _rescaled(self, name: str, factor: Any) -> Self:
        """This problem with one of its scalars multiplied."""
        return self._replace(**{name: factor * getattr(self, name)})

    def _with_data(self, b: Array) -> Self:
        """This problem with other measurements, in their precision if that is higher."""
        dtype = jnp.result_type(b, self.b)
        return self._in_precision(dtype)._replace(b=b.astype(dtype))

    def _in_precision(self, dtype: Any) -> Self:
        def convert(node: Any) -> Any:
            if isinstance(node, Operator):
                return in_precision(node, dtype)
            return _inputs.cast(node, dtype)

        return jax.tree.map(convert, self, is_leaf=lambda node: isinstance(node, Operator))

    def _single(self, caller: str) -> Self:
        """This problem without a batch axis. A batch of one is a row vector from a MATLAB file."""
        batch = batch_shape(self)
        if batch not in ((), (1,)):
            hint = mask_hint(self.A)
            if self.own_penalty is not None and batch_shape(self.own_penalty):
                hint += " If the penalty's vector is not one for each trial, declare it leaf(1)."
            raise ValueError(
                f"{caller} takes one problem, but this is a batch of {batch[0]} "
                f"(b has shape {self.b.shape}). Use solve_batch, or jax.vmap.{hint}"
            )
        return take_trial(self, 0) if batch else self

    def __repr__(self) -> str:
        if not all(hasattr(value, "shape") for value in jax.tree.leaves(self)):
            return f"<{type(self).__name__}>"  # JAX has put placeholders in the leaves
        parts = [f"{size} trials" for size in batch_shape(self)] + [f"A={self.A!r}"]
        for name in self._scalars:
            value = getattr(self, name)
            parts.append(name if value.ndim or _inputs.is_traced(value) else f"{name}={value:.4g}")
        flags = {
            "complex b": is_complex(self.b) and not is_complex(self.A),
            "weighted": self.weights is not None,
            f"{getattr(self.groups, 'count', 0)} groups": self.groups is not None,
            f"analysis={self.analysis!r}": self.analysis is not None,
            "nonneg": self.nonneg,
            "bounded": self.bounds is not None,
            f"penalty={type(self.own_penalty).__name__}": self.own_penalty is not None,
            f"fidelity={type(self.own_fidelity).__name__}": self.own_fidelity is not None,
            "real": self.real and not self.nonneg and self.bounds is None,
        }
        return f"{type(self).__name__}({', '.join(parts + [k for k in flags if flags[k]])})"


def require_problem(problem: Any) -> Problem:
    """Refuse anything but one of the five models."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a model such as l1jax.BasisPursuit(A, b), "
            f"not {type(problem).__name__}."
        )
    return problem


@program
def _objective(problem: Problem, x: Array) -> Array:
    batch = batch_shape(problem)
    if batch == (1,):
        return _objective(take_trial(problem, 0), x)
    if batch or x.ndim == 2:
        return jax.vmap(_objective, (batch_axes(problem), 0 if x.ndim == 2 else None))(problem, x)
    penalty, D = problem.penalty, problem.analysis
    value = penalty.value(x if D is None else penalty.nearest(D @ x))
    if problem.weights is not None and problem.analysis is None:
        value = jnp.where(jnp.any(jnp.isinf(problem.penalty.w) & (x != 0)), jnp.inf, value)
    if not problem.fidelity.is_constraint:
        value += problem.fidelity.value(problem.b - problem.A @ x)
    return value * problem._unit
