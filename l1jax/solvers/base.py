"""What a solver is: a pure `init` and `step` on a `State`."""

import dataclasses
import sys
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax._linalg.arithmetic import real_dtype
from l1jax._packed import Unpacking, is_packed
from l1jax._promotion import promoting_methods
from l1jax._pytree import Pytree
from l1jax.operators.structure import has_matrix
from l1jax.problems import BPDN, L1L1, BasisPursuit, Lasso, Problem, RelaxedBPDN
from l1jax.problems.certificate import default_tol
from l1jax.solvers.fields import read_field
from l1jax.solvers.stage import Call, Limit, Stage
from l1jax.solvers.status import RUNNING

MAX_STEPS = 10_000
_NAMES = {"analysis": "a sum of penalties, a penalty on Dx, or analysis"}


class State(Pytree):
    """What a solver carries from step to step.

    Attributes:
        x: the current estimate, which lies in the penalty's domain.
        y: the current dual vector, as in `Solution`. For the lasso it tends to (b − Ax)/lam.
        work: the solver's other changing arrays.
        fixed: a dict of what `init` computed once. Drivers keep it out of their loops' carry. An
            entry named like one of the solver's parameters is that parameter's default.
        steps: the iterations so far.
        products: the applications of A or Aᴴ so far.
        halt: −1, or the `Status` with which the solver asks to end: `STALLED` when it has nothing
            left to do, `INFEASIBLE` when it has a proof, `CONVERGED` as a claim that the driver
            checks, stepping on if it is false; `DIVERGED`; or `SMALL_CHANGE`.
        tol: the driver's goal, for solvers that plan their work by it.
        max_steps: the most steps that the driver allows.
    """

    x: Array
    y: Array
    work: Any
    fixed: Any
    steps: Array
    products: Array
    halt: Array
    tol: Array
    max_steps: Array

    @classmethod
    def start(
        cls, x: Array, y: Array, *, work: Any = None, fixed: Any = None, products: Any = 0
    ) -> Self:
        """The state before the first step, with the products that `init` spent."""
        return cls(
            x=x,
            y=y,
            work=work,
            fixed={} if fixed is None else fixed,
            steps=jnp.int32(0),
            products=jnp.asarray(products, jnp.int32),
            halt=jnp.int32(RUNNING),
            tol=jnp.asarray(default_tol(y.dtype), real_dtype(y.dtype)),
            max_steps=jnp.int32(MAX_STEPS),
        )

    def advance(
        self, x: Array, y: Array, *, work: Any = None, products: Any, halt: Any = RUNNING
    ) -> Self:
        """The state one step and `products` products later."""
        return self._replace(
            x=x,
            y=y,
            work=work,
            steps=self.steps + 1,
            products=self.products + jnp.asarray(products, jnp.int32),
            halt=jnp.asarray(halt, jnp.int32),
        )


class Solver(Unpacking):
    """The base of all solvers: a frozen pytree of parameters, with `init` and `step`.

    Annotated fields become constructor arguments. Numbers are leaves, so changing one does not
    recompile and gradients reach it. None selects a default that depends on the problem. A field
    may also hold any pytree of arrays, which all steps share unless it is marked `per_step`.

    A subclass may set these class attributes.

    Attributes:
        models: the models that it solves.
        options: which of "groups" (with "joint") and "analysis" it takes. The first needs only
            that it keeps to the penalty's methods, and so brings `bounds` and `penalty` with it.
            The second needs that it keeps to the fidelity's.
        check_every: steps between certificates, which cost two products each. With None there is
            only one, after `finish`.
        first_order: whether `step` is a short differentiable update that `unroll` can take.
        pluggable: whether it uses the penalty only through `prox` and `project_dual`, so that
            `PlugAndPlay` can replace those.
        certifiable: whether it aims at the model's own solution. If not, its gap is infinite.
        self_checking: whether it runs until it halts itself, by its own stricter test.
        doubts_residual: whether it goes on while a small residual could hide a large error in x.
        requirement: in words, what `admissible` checks.
        caveat: for a method that solves something else, why it may end without a certificate.
    """

    models: ClassVar[tuple[type[Problem], ...]] = (BasisPursuit, BPDN, Lasso, L1L1, RelaxedBPDN)
    options: ClassVar[tuple[str, ...]] = ("groups",)
    check_every: ClassVar[int | None] = 10
    first_order: ClassVar[bool] = True
    pluggable: ClassVar[bool] = True
    certifiable: ClassVar[bool] = True
    self_checking: ClassVar[bool] = False
    doubts_residual: ClassVar[bool] = False
    requirement: ClassVar[str] = ""
    caveat: ClassVar[str] = ""
    _needs: ClassVar[str] = ""  # of a penalty, beyond the protocol
    _takes_gradients: ClassVar[bool] = False  # any smooth fidelity will do
    _meets_constraints: ClassVar[bool] = True  # if not, it is no concern whether any x does

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        promoting_methods(cls)
        models = cls.models if isinstance(cls.models, tuple | list) else [cls.models]
        if any(isinstance(model, str) for model in models):
            raise TypeError(
                f"{cls.__name__}.models must hold classes, such as (l1jax.Lasso,), "
                f"and not their names: {cls.models!r}."
            )

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self) if self._dynamic else ():
            if field.name in self._dynamic:
                self._set(**{field.name: read_field(field, vars(self)[field.name])})

    def init(self, problem: Problem, x: Array | None = None, y: Array | None = None) -> State:
        """The first state, from a cold start or from the given x and y."""
        raise NotImplementedError

    def step(self, problem: Problem, state: State) -> State:
        """One iteration."""
        raise NotImplementedError

    def finish(self, problem: Problem, state: State) -> State:
        """The state to certify, for a solver that has x and y only at its end."""
        return state

    def list_stages(self, problem: Problem, call: Call) -> list[Stage]:
        """The solvers that `solve` runs, each on what those before it left. By default, itself."""
        return [Stage(self, Limit(best=False))]

    def admissible(self, problem: Problem, state: State) -> Array:
        """Whether the parameters lie where convergence is proven. `solve` insists on it."""
        return jnp.array(True)

    def setting(self, name: str, state: State) -> Array:
        """A parameter in the problem's precision: as given, or else its default from `init`."""
        value = getattr(self, name)
        return jnp.asarray(state.fixed[name] if value is None else value, state.tol.dtype)

    def require_support(self, problem: Problem) -> None:
        """Refuse a problem that this solver cannot do, naming the solvers that can."""
        if not isinstance(problem, self.models):
            model = type(problem).__name__
            raise ValueError(
                f"{type(self).__name__} cannot solve {model}, only "
                f"{', '.join(m.__name__ for m in self.models)}. For {model}, use one of "
                f"{_able(problem)}."
            )
        if missing := _options_of(problem) - set(self.options):
            option = "joint" if problem.joint and "analysis" not in missing else min(missing)
            raise ValueError(
                f"{type(self).__name__} cannot solve a problem with {_NAMES.get(option, option)}. "
                f"Use one of {_able(problem)}."
            )
        if not _takes_fidelity(type(self), problem):
            raise ValueError(
                f"{type(self).__name__} relies on the model's own fidelity, so it cannot "
                f"take fidelity={type(problem.own_fidelity).__name__}. Use one of {_able(problem)}."
            )
        if not problem._is_plain and (needs := _needs_of(type(self))):
            lacks = (
                "bounds"
                if problem.own_penalty is None
                else f"penalty={type(problem.own_penalty).__name__}"
            )
            raise ValueError(
                f"{type(self).__name__} needs the penalty's {needs}. That is missing with {lacks}. "
                f"Use one of {_able(problem)}."
            )

    def images(self, state: State) -> tuple[Array, Array] | None:
        """b − Ax and Aᴴy for the state's x and y, if `step` keeps them. A check then costs nothing.

        They must come from products with x and y themselves, not from running sums.
        """
        return None

    @property
    def vectorizes(self) -> bool:
        """Whether on a CPU many trials gain from taking their steps side by side."""
        return self.first_order

    @property
    def _stops_at_tol(self) -> bool:
        """Whether its answer is apt to be only just within `tol`."""
        return self.first_order

    def workspace(self, problem: Problem) -> int:
        """Roughly the bytes that a step needs on one trial, beyond the state and its constants."""
        return 8 * sum(problem.A.shape) * problem.b.dtype.itemsize

    def __repr__(self) -> str:
        changed = [
            f"{field.name}={'…' if is_packed(value) else repr(value)}"
            for field in dataclasses.fields(self)
            if isinstance(value := vars(self)[field.name], Pytree)
            or np.ndim(value)
            or _inputs.is_traced(value)
            or value != field.default
        ]
        return f"{type(self).__name__}({', '.join(changed)})"


class Growing(Solver):
    """A solver whose state comes in a few sizes, and whose `step` compiles its own parts."""

    def fits(self, state: State) -> Array:
        """Whether the next step can work in a state of this size. The largest always fits."""
        raise NotImplementedError

    def is_largest(self, state: State) -> bool:
        """Whether no size follows."""
        raise NotImplementedError

    def grown(self, problem: Problem, state: State) -> State:
        """The state in the next size."""
        raise NotImplementedError


def starting_point(problem: Problem, x: Array | None, y: Array | None) -> tuple[Array, Array]:
    """x and y in the problem's types, with zero for whichever is not given, within any bounds."""
    if problem.analysis is not None:
        raise ValueError("A solver takes analysis through solve, solve_batch or unroll only.")
    zero = jnp.zeros(problem.A.shape[1], problem.x_dtype)
    x = (
        zero
        if x is None and problem.bounds is None
        else problem.penalty.project(zero if x is None else x)
    )
    y = jnp.zeros_like(problem.b) if y is None else y
    return x.astype(problem.x_dtype), y.astype(problem.b.dtype)


def require_factorable(problem: Problem, solver: str, needed: int, max_bytes: int) -> None:
    """Refuse a factorisation that A has no matrix for, or that needs too many bytes."""
    A, instead = problem.A, "use a matrix-free solver such as Auto or DualADM"
    if not has_matrix(A):
        raise ValueError(
            f"{A!r} is linear over the reals only, so {solver} cannot factor it: {instead}."
        )
    _inputs.require_memory(needed, max_bytes, f"{solver}'s factorisation of {A!r}", instead)


def _options_of(problem: Problem) -> set[str]:
    """Groups of Dx are no concern of a solver: to it, they are part of the fidelity."""
    if problem.analysis is not None:
        return {"analysis"}
    return set() if problem.groups is None else {"groups"}


def _takes_fidelity(solver: type[Solver], problem: Problem) -> bool:
    """One that takes `analysis` keeps to the fidelity's methods."""
    if problem.own_fidelity is None or "analysis" in solver.options:
        return True
    return solver._takes_gradients and problem.fidelity.is_smooth


def _needs_of(solver: type[Solver]) -> str:
    return solver._needs or "weights, entry by entry" * ("groups" not in solver.options)


def _able(problem: Problem) -> str:
    """The library's solvers for this problem."""
    return ", ".join(
        sorted(
            solver.__name__
            for solver in _public_solvers()
            if solver.certifiable
            and isinstance(problem, solver.models)
            and _options_of(problem) <= set(solver.options)
            and _takes_fidelity(solver, problem)
            and (problem._is_plain or not _needs_of(solver))
        )
    )


def _public_solvers() -> list[type[Solver]]:
    names = vars(sys.modules["l1jax.solvers"]).values()
    return [v for v in names if isinstance(v, type) and Solver in v.__mro__[1:]]
