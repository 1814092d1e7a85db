"""The arrays of a problem that `Unrolled` can learn, and the parameters that stand for them."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from l1jax import _inputs
from l1jax._linalg.arithmetic import divide
from l1jax._packed import is_inexact
from l1jax._repeatable import is_ours
from l1jax.learned.offsets import moved, zero_offset
from l1jax.learned.resizing import groups_by_term
from l1jax.operators import Convolution, Difference, Gradient, Operator, vstack
from l1jax.operators.algebra import Wrapper
from l1jax.operators.norm import spectral_norm
from l1jax.operators.partial import PartialTransform
from l1jax.operators.repeated import one_signal, repeated_like
from l1jax.operators.structure import layouts, on_host
from l1jax.problems import Problem
from l1jax.problems.penalties.blocks import own_penalties
from l1jax.problems.penalties.named import ElasticNet

PARTS = "weights", "analysis", "A", "penalty"
# The side of the filter that follows a finite difference.
WIDTH = 3

# Gives the new value of an array, from its name, its value, and whether it must not be negative.
Change = Callable[[str, Array, bool], Array]


def zero_parameters(problem: Problem, learn: Any) -> dict[str, Array]:
    """A parameter for each array in these parts of the problem."""
    parameters: dict[str, Array] = {}

    def record(name: str, array: Array, nonnegative: bool) -> Array:
        positive = not _inputs.is_traced(array) and np.any(array) and np.all(np.isreal(array))
        own = name.startswith("penalty") and positive and np.all(np.asarray(array) >= 0)
        parameters[f"problem.{'log_' * bool(nonnegative or own)}{name}"] = zero_offset(array)
        return array

    for part in dict.fromkeys([learn] if isinstance(learn, str) else learn or ()):
        before = len(parameters)
        _inputs.choice(part, "Each name in learn", PARTS)
        owns = [own for own, _ in own_penalties(problem.own_penalty, 0) if own is not None]
        if part == "weights" and any(type(own) is not ElasticNet for own in owns):
            raise ValueError(
                'learn has "weights", but the penalty has a term that takes none. Learn "penalty".'
            )
        if part == "analysis" and problem.analysis is None:
            raise ValueError('learn has "analysis", but the problem has none. Give it analysis=.')
        _changed(problem, part, record)
        if len(parameters) == before:
            raise ValueError(
                f'learn has "{part}", but the problem\'s {part} has no array that can be learned. '
                "Give it one, such as a matrix, a kernel or a coefficient, or drop that name."
            )
    return parameters


def learned_parts(parameters: Mapping[str, Any]) -> set[str]:
    """The inverse of `zero_parameters`: what `learn` named."""
    paths = [name.split(".") for name in parameters if name.startswith("problem.")]
    return {path[1].removeprefix("log_") for path in paths}


def with_arrays(problem: Problem, parameters: Mapping[str, Array]) -> Problem:
    """The problem with its arrays moved by those parameters."""

    def move(name: str, array: Array, _: bool) -> Array:
        if f"problem.{name}" in parameters:
            return moved(array, parameters[f"problem.{name}"])
        scaled = _times(array, jnp.exp(parameters[f"problem.log_{name}"]))
        if name.endswith(".share"):  # the factor is on its odds, so that it stays under 1
            return jnp.where(array < 1, divide(scaled, scaled + 1 - array), array)
        return scaled

    for part in sorted(learned_parts(parameters)):
        problem = _changed(problem, part, move)
    return problem


def _changed(problem: Problem, part: str, change: Change) -> Problem:
    if part in ("A", "analysis"):
        old = getattr(problem, part)
        new = _changed_operator(one_signal(old)[0], part, change)
        return problem._replace(**{part: repeated_like(old, new)})
    weights, precision = problem.weights, problem.b.real.dtype
    counts = [groups.count for groups in groups_by_term(problem)]
    if part == "weights":
        weights = jnp.ones(sum(counts), precision) if weights is None else weights
        return problem._replace(weights=change(part, weights, True))
    if weights is not None:  # they hold the terms' coefficients
        factors = change("penalty.coefficients", jnp.ones(len(counts), precision), True)
        weights = _times(weights, jnp.repeat(factors, np.array(counts)))
    own = _changed_tree(problem.own_penalty, part, change)
    return problem._replace(weights=weights, own_penalty=own)


def _times(array: Array, factors: Array) -> Array:
    """The product, with a finite gradient where the array is infinite."""
    finite = jnp.isfinite(array)
    return jnp.where(finite, jnp.where(finite, array, 0) * factors, array)


def _changed_tree(tree: Any, name: str, change: Change) -> Any:
    """A penalty with other fields. Those of the library's own penalties are never negative."""

    def each(path: Any, node: Any) -> Any:
        if isinstance(node, Operator):
            return _changed_operator(node, _named(name, path), change)
        if not is_inexact(node):
            return node
        owner = tree
        for key in path[:-1]:
            owner = getattr(owner, key.name) if hasattr(key, "name") else owner[_index(key)]
        return change(_named(name, path), node, is_ours(type(owner)))

    return jax.tree.map_with_path(each, tree, is_leaf=lambda node: isinstance(node, Operator))


def _index(key: Any) -> Any:
    return key.idx if hasattr(key, "idx") else key.key


def _changed_operator(A: Operator, name: str, change: Change) -> Operator:
    def opened(node: Any) -> Any:
        """In a form whose products are right for any values of its arrays."""
        if isinstance(node, Gradient):
            return vstack([_filtered(node._replace(axes=(axis,)), node.axes) for axis in node.axes])
        if isinstance(node, Difference):
            return _filtered(node, (0,))
        return node._replace(separable=False) if isinstance(node, Convolution) else node

    def each(path: Any, node: Any) -> Any:
        fixed = isinstance(node, Operator) or not is_inexact(node) or _named("", path) == ".duals"
        return node if fixed else change(_named(name, path), node, False)

    def is_simple(node: Any) -> bool:
        return isinstance(node, Operator) and not node.parts()

    def is_fixed(node: Any) -> bool:
        return isinstance(node, PartialTransform) or (is_simple(node) and on_host(node))

    start = jax.tree.map(opened, A, is_leaf=is_simple)
    return Relearned(jax.tree.map_with_path(each, start, is_leaf=is_fixed), start, A)


def _filtered(D: Gradient | Difference, axes: tuple[int, ...]) -> Operator:
    """D, followed by a filter that starts as the identity."""
    shape = D.signal_shape if isinstance(D, Gradient) else D.shape[:1]
    kernel = np.pad(np.ones((1,) * len(axes), D.dtype), WIDTH // 2)
    return Convolution(kernel, shape, axes=axes)._replace(separable=False) @ D


def _named(name: str, path: Any) -> str:
    return name + "".join(f".{jax.tree_util.keystr((key,), simple=True)}" for key in path)


class _Opaque(Wrapper):
    """An operator of which nothing is known but its products."""

    def forward(self, x: Array) -> Array:
        return self.operator @ x

    def adjoint(self, y: Array) -> Array:
        return self.operator.H @ y


class Relearned(_Opaque):
    """An operator whose arrays have changed, so that its rows may no longer be orthogonal."""

    start: Operator  # before they changed
    original: Operator  # the same map, as it was given

    @property
    def _domain(self) -> Any:
        return layouts(self.original)[0]

    @property
    def _range(self) -> Any:
        return layouts(self.original)[1]

    def exact_norm(self) -> Array | None:
        """The original's, times its estimated growth. So untrained steps are the solver's own."""
        known = self.original.exact_norm()
        if known is None:
            return None
        now, before = (spectral_norm(_Opaque(A)).lower for A in (self.operator, self.start))
        return known * lax.stop_gradient(divide(now, before))

    def _describe(self) -> str:
        return f"learned {self.original._describe()}"
