"""Any first-order solver as a network."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import real_dtype
from l1jax._promotion import promoting
from l1jax._repeatable import is_ours
from l1jax.drivers.unroll import read_first_order, unroll
from l1jax.learned.arrays import learned_parts, with_arrays, zero_parameters
from l1jax.learned.inputs import Images, read_operator
from l1jax.learned.network import Network
from l1jax.learned.offsets import numbers, with_offsets, zero_offsets
from l1jax.learned.resizing import resized
from l1jax.operators import Operator
from l1jax.operators.convert import in_precision
from l1jax.operators.repeated import one_signal, repeated_like
from l1jax.operators.structure import real_domain
from l1jax.problems import Problem
from l1jax.problems.problem import require_problem
from l1jax.problems.stacked import as_given, restate
from l1jax.solvers import Solver, State
from l1jax.solvers.fields import at_step


class Unrolled(Network):
    """`layers` steps of a first-order solver, each with its own parameters and model scalars.

    Each layer learns a positive factor on every numeric parameter of the solver and on the model's
    `lam`, `epsilon` or `nu`. A default that depends on b is still computed for each b, and then
    multiplied. The floating-point arrays in the solver's pytrees are learned freely, and stay
    shared or `per_step`. Untrained, the network is `unroll(problem, solver, layers).x`.

    Args:
        problem: gives A, the model and its options. Its b is replaced by the network's input.
        solver: the iteration to start from.
        layers: the depth.
        learn: the problem's arrays to learn too, which all layers share. "weights" gives each entry
            or group a positive factor. "analysis" and "A" free the arrays in those operators, and
            follow a finite difference with a small filter. "penalty" learns each term's coefficient
            and fields. A field that starts with no negative entry, and is not all zero, keeps its
            signs.

    >>> import l1jax
    >>> problem = l1jax.Lasso([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]], [0.0, 0.0], lam=0.1)
    >>> sorted(Unrolled(problem, l1jax.solvers.DualADM(), layers=4).parameters)
    ['log_beta', 'log_gamma', 'log_lam']
    """

    problem: Problem
    solver: Solver

    @promoting
    def __init__(
        self, problem: Problem, solver: Solver, layers: int = 16, *, learn: Any = ()
    ) -> None:
        problem = require_problem(problem)._single("Unrolled")
        layers = _inputs.count(layers, "layers")
        solver = read_first_order(solver, problem, layers)
        arrays = zero_parameters(problem, learn)
        start = at_step(solver, 0).init
        fixed = jax.eval_shape(lambda: start(restate(with_arrays(problem, arrays))).fixed)
        precision = real_dtype(problem.b.dtype)
        names = *numbers(solver, fixed), *problem._scalars
        parameters = {f"log_{name}": jnp.zeros(layers, precision) for name in names}
        parameters |= zero_offsets(solver) | arrays
        if not parameters:
            raise ValueError(
                f"{solver!r} on {type(problem).__name__} has no number to learn. "
                "Use a solver with parameters, such as Proximity or DualADM."
            )
        self._set(problem=problem, solver=solver, parameters=parameters, layers=layers)

    @property
    def shape(self) -> tuple[int, int]:
        return self.problem.A.shape

    @property
    def trained_solver(self) -> Solver:
        """`solver` with its pytrees as trained. Its numbers do not include the layers' factors."""
        return with_offsets(self.solver, self.parameters)

    @property
    def trained_problem(self) -> Problem:
        """`problem` with the arrays that `learn` named, as trained."""
        return with_arrays(self.problem, self.parameters)

    @promoting
    def with_operator(self, A: Any) -> Self:
        problem, A, parts = self.problem, read_operator(A), learned_parts(self.parameters)
        if "A" in parts:
            return super().with_operator(A)
        dtype = jnp.result_type(problem.b, _inputs.with_precision(A.dtype, problem.b.dtype))
        old = self._picture()
        new = Images.of(A, old if A.shape[1] == math.prod(old) else A.shape[1:]).x_shape or old
        A, real = repeated_like(problem.A, in_precision(A, dtype)), problem.real or real_domain(A)
        if A.shape[1] != self.shape[1] or (len(new) == len(old) and new != old):
            if "weights" in parts:
                raise ValueError(
                    f"A acts on an x of shape {new}, but the learned weights are for the shape "
                    f'{old}. Train for the new size, or without "weights" in learn.'
                )
            problem = resized(problem, A, old, new)
        net = self._replace(
            problem=problem._replace(A=A, b=jnp.zeros(A.shape[0], dtype), real=real)
        )
        if A.shape != self.shape:
            net._require_fit()
        return net

    def _require_fit(self) -> None:
        """A user's solver, penalty or fidelity may hold arrays or code for the old sizes."""
        plain = is_ours(type(self.solver)) and not zero_offsets(self.solver)
        if plain and self.problem.own_penalty is None and self.problem.own_fidelity is None:
            return
        try:
            jax.eval_shape(self.forward, self.problem.b[None])
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"A has shape {self.shape}, which the network's solver or problem does not fit: "
                f"{error} Build and train a network for that shape."
            ) from error

    def _picture(self) -> tuple[int, ...]:
        """The shape of one signal's x."""
        A, D = (one_signal(op or self.problem.A)[0] for op in (None, self.problem.analysis))
        shapes = [Images.of(op).x_shape or A.shape[1:] for op in (A, D)]
        return max(shapes, key=len)

    def _images(self, A: Operator | None = None) -> Images:
        A = self.problem.A if A is None else repeated_like(self.problem.A, A)
        return Images.of(A, self._picture() if A.shape[1] == self.shape[1] else None)

    def _shape_with(self, A: Operator | None) -> tuple[int, int]:
        return self.shape if A is None else repeated_like(self.problem.A, A).shape

    def forward(self, b: Array) -> Array:
        factors = {k[4:]: v for k, v in self.parameters.items() if k.startswith("log_")}
        solver, problem = _Rescaled(self.trained_solver, factors), self.trained_problem

        def run(row: Array) -> Array:
            return unroll(problem._with_data(row), solver, self.layers, record=_record_x).history

        return jax.vmap(run, out_axes=1)(b)


class _Rescaled(Solver):
    """A solver whose steps see its parameters, and the model's scalars, multiplied by factors."""

    solver: Solver
    logarithms: dict[str, Any]

    options = ("groups", "analysis")  # if the solver inside has them, which has been checked

    def __post_init__(self) -> None:
        """The fields are not numbers, and have been checked."""

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        return self.solver.init(problem, x, y)

    def step(self, problem: Problem, state: State) -> State:
        solver = self.solver
        for name, logarithm in self.logarithms.items():
            factor = jnp.exp(logarithm.astype(state.tol.dtype))
            if name in as_given(problem)._scalars:
                problem = problem._rescaled(name, factor)
            else:
                solver = _scaled(solver, name, factor, state)
        return solver.step(problem, state)


def _scaled(solver: Solver, name: str, factor: Array, state: State) -> Solver:
    """The name may lead into a solver inside this one, as "solver.tau" does."""
    field, _, rest = name.partition(".")
    if rest:
        return solver._replace(**{field: _scaled(getattr(solver, field), rest, factor, state)})
    return solver._replace(**{name: factor * solver.setting(name, state)})


def _record_x(problem: Problem, state: State) -> Array:
    return state.x
