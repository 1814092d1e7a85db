"""Makes leaves of the traced values that a penalty, a fidelity or a denoiser closes over."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._compile.closures import with_closure
from l1jax._packed import Packed, is_packed
from l1jax._pytree import Pytree, static, take_trial
from l1jax.drivers.request import Request
from l1jax.problems import Problem
from l1jax.problems.fidelities.base import Fidelity
from l1jax.problems.penalties.base import Penalty, gives
from l1jax.problems.penalties.blocks import PerBlock, own_penalties
from l1jax.problems.penalties.named import is_users
from l1jax.problems.stacked import Stacked, as_given
from l1jax.solvers import PlugAndPlay


class Closure(Pytree):
    """A function, with the traced floating-point arrays that it closed over as its leaves."""

    arrays: Packed
    function: Callable[..., Array] = static()

    @classmethod
    def of(cls, function: Callable[..., Array], *examples: Any) -> Self:
        """It takes arguments like these, in either precision."""
        converted, arrays = with_closure(function, *examples)
        return cls(Packed.of(tuple(arrays), "a closure"), converted)

    def __call__(self, *arguments: Any) -> Array:
        return self.function(*arguments, *self.arrays.arrays)


class _Hoisted(Penalty):
    own: Penalty
    methods: dict[str, Closure]

    def value(self, x: Array) -> Array:
        return self.methods["value"](self.own, x)

    def prox(self, v: Array, step: Any) -> Array:
        return self.methods["prox"](self.own, v, step)

    def conjugate(self, g: Array) -> Array:
        return self.methods["conjugate"](self.own, g)


class _HoistedNorm(_Hoisted):
    def gauge(self, g: Array) -> Array:
        return self.methods["gauge"](self.own, g)


class _HoistedFidelity(Fidelity):
    own: Fidelity
    methods: dict[str, Closure]

    def value(self, u: Array, b: Array) -> Array:
        return self.methods["value"](self.own, u, b)

    def prox(self, u: Array, b: Array, step: Any) -> Array:
        return self.methods["prox"](self.own, u, b, step)

    def conjugate(self, y: Array, b: Array) -> Array:
        return self.methods["conjugate"](self.own, y, b)


class _Denoiser(Pytree):
    own: Any
    closure: Closure

    def __call__(self, v: Array, threshold: Array) -> Array:
        return self.closure(self.own, v, threshold)


def hoisted(request: Request) -> Request:
    """The request with what the user's code closes over as leaves, for derivatives."""
    problem, solver = request.problem, request.solver
    if isinstance(solver, PlugAndPlay):
        x = jnp.zeros(problem.A.shape[1], problem.x_dtype)
        threshold = jnp.ones((), request.tol.dtype) * take_trial(problem, 0).penalty.finite_w
        stored = vars(solver)["denoiser"]
        if (closure := Closure.of(_denoise, take_trial(stored, 0), x, threshold)).arrays.arrays:
            solver = solver._replace(denoiser=_Denoiser(stored, closure))
    if isinstance(problem, Stacked):
        problem = problem._replace(
            model=problem.model._replace(**_hoisted_terms(as_given(problem)))
        )
    else:
        problem = problem._replace(**_hoisted_terms(problem))
    return request._replace(problem=problem, solver=solver)


def _hoisted_terms(problem: Problem) -> dict[str, Any]:
    penalty, fidelity = problem.own_penalty, problem.own_fidelity
    owns = tuple(
        _hoisted_penalty(own, jnp.zeros(length, problem._penalised_dtype)) if is_users(own) else own
        for own, length in own_penalties(penalty, problem._length)
    )
    penalty = penalty._replace(penalties=owns) if isinstance(penalty, PerBlock) else owns[0]
    if problem.fidelity.is_custom:
        b = jnp.zeros(problem.A.shape[0], problem.b.dtype)
        examples = {"value": (b, b), "prox": (b, b, b.real[0]), "conjugate": (b, b)}
        fidelity = _with_methods(_HoistedFidelity, fidelity, examples)
    return {"own_penalty": penalty, "own_fidelity": fidelity}


def _hoisted_penalty(own: Any, x: Array) -> Penalty:
    is_norm = gives(own, "gauge")
    examples = {"value": (x,), "prox": (x, x.real[0]), "gauge" if is_norm else "conjugate": (x,)}
    return _with_methods(_HoistedNorm if is_norm else _Hoisted, own, examples)


def _with_methods(kind: type, own: Any, examples: dict[str, tuple[Array, ...]]) -> Any:
    one = take_trial(own, 0)
    methods = {k: Closure.of(getattr(type(own), k), one, *v) for k, v in examples.items()}
    return kind(own, methods) if jax.tree.leaves(methods) else own


def _denoise(stored: Any, v: Array, threshold: Array) -> Array:
    return (stored.unpack() if is_packed(stored) else stored)(v, threshold)
