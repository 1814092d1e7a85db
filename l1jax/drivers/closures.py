"""Makes leaves of the traced values that a penalty or a denoiser closes over."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from l1jax._packed import Packed, is_packed
from l1jax._pytree import Pytree, static, take_trial
from l1jax.drivers.request import Request
from l1jax.problems.penalties.base import Penalty, gives
from l1jax.problems.penalties.named import is_named
from l1jax.solvers import PlugAndPlay


class Closure(Pytree):
    """A function, with the traced floating-point arrays that it closed over as its leaves."""

    arrays: Packed
    function: Callable[..., Array] = static()
    types: tuple[Any, ...] = static()

    @classmethod
    def of(cls, function: Callable[..., Array], *examples: Any) -> Self:
        """It takes arguments like these, in any precision."""
        converted, arrays = jax.closure_convert(function, *examples)
        types = tuple(leaf.dtype for leaf in jax.tree.leaves((examples, arrays)))
        return cls(Packed.of(tuple(arrays), "a closure"), converted, types)

    def __call__(self, *arguments: Any) -> Array:
        leaves, structure = jax.tree.flatten((*arguments, *self.arrays.arrays))
        return self.function(*jax.tree.unflatten(structure, map(jnp.astype, leaves, self.types)))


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


class _Denoiser(Pytree):
    own: Any
    closure: Closure

    def __call__(self, v: Array, threshold: Array) -> Array:
        return self.closure(self.own, v, threshold)


def hoisted(request: Request) -> Request:
    """The request with what its penalty or denoiser closes over as leaves, for derivatives."""
    problem, solver = request.problem, request.solver
    own, denoising = problem.own_penalty, isinstance(solver, PlugAndPlay)
    if not denoising and (own is None or is_named(own)):
        return request
    x, step = jnp.zeros(problem.A.shape[1], problem.x_dtype), jnp.ones((), request.tol.dtype)
    if isinstance(solver, PlugAndPlay):
        stored, weights = vars(solver)["denoiser"], take_trial(problem, 0).penalty.finite_w
        closure = Closure.of(_denoise, take_trial(stored, 0), x, step * weights)
        changed = solver._replace(denoiser=_Denoiser(stored, closure))
        return request._replace(solver=changed) if closure.arrays.arrays else request
    assert own is not None
    is_norm, one = gives(own, "gauge"), take_trial(own, 0)
    examples = {"value": (x,), "prox": (x, step), "gauge" if is_norm else "conjugate": (x,)}
    methods = {k: Closure.of(getattr(type(own), k), one, *v) for k, v in examples.items()}
    if not jax.tree.leaves(methods):
        return request
    penalty = (_HoistedNorm if is_norm else _Hoisted)(own, methods)
    return request._replace(problem=problem._replace(own_penalty=penalty))


def _denoise(stored: Any, v: Array, threshold: Array) -> Array:
    return (stored.unpack() if is_packed(stored) else stored)(v, threshold)
