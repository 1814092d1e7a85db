"""A problem's options for images of another size."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from l1jax import _inputs
from l1jax.operators import (
    Convolution,
    Difference,
    Gradient,
    Identity,
    Operator,
    UndecimatedWavelet,
    Wavelet,
)
from l1jax.operators.stack import VStack
from l1jax.problems import Problem
from l1jax.problems.groups import Chain, Groups
from l1jax.problems.penalties.blocks import PerBlock

Shape = tuple[int, ...]


def groups_by_term(problem: Problem) -> list[Groups]:
    """For each term of a sum of penalties, its groups. They have one weight each."""
    if problem.groups is not None:
        return list(problem.groups.parts) if isinstance(problem.groups, Chain) else [problem.groups]
    return [Groups(None, length) for length in _lengths(problem.analysis, problem.A)]


def _lengths(D: Operator | None, A: Operator) -> list[int]:
    """Those of the blocks of the vector that is penalised."""
    return [block.shape[0] for block in (D.blocks if isinstance(D, VStack) else [D or A.H])]


def resized(problem: Problem, A: Operator, old: Shape, new: Shape) -> Problem:
    """The problem for an A whose images have the shape `new`, and not `old`."""

    def refuse(part: str) -> ValueError:
        return ValueError(
            f"A acts on an x of shape {new}, but the problem's {part} is tied to the shape {old}. "
            "Build the network for the new size, and give it these parameters by with_parameters."
        )

    def operators_in(tree: Any, part: str) -> Any:
        def each(node: Any) -> Any:
            if not isinstance(node, Operator):
                return node
            if len(old) == len(new):
                if isinstance(node, _SLIDING) and node.signal_shape == old:
                    return node._replace(signal_shape=new)
                if isinstance(node, Identity | Difference) and node.shape[1] == math.prod(old):
                    return node._replace(n=new if isinstance(node.n, tuple) else math.prod(new))
            raise refuse(part)

        return jax.tree.map(each, tree, is_leaf=lambda v: isinstance(v, Operator) and not v.parts())

    def constant(array: Array, place: slice, length: int, part: str) -> Array:
        """The value that the array has throughout `place`, this many times."""
        if not _inputs.is_traced(array) and len(np.unique(np.asarray(array)[place])) > 1:
            raise refuse(part)
        values = array[place]
        return jnp.full(length, jnp.where(jnp.all(values == values[0]), values[0], jnp.nan))

    def regrouped(groups: Groups, length: int) -> Groups:
        count, left = divmod(length, groups.layers * groups.width)
        if left or groups.labels is not None:
            raise refuse("choice of groups")
        return groups._replace(count=count)

    D, own = (
        operators_in(problem.analysis, "analysis"),
        operators_in(problem.own_penalty, "penalty"),
    )
    before, lengths = groups_by_term(problem), _lengths(D, A)
    after = list(map(regrouped, before, lengths if len(before) > 1 else [sum(lengths)]))
    own = own._replace(lengths=tuple(lengths)) if isinstance(own, PerBlock) else own
    changes = {"A": A, "analysis": D, "own_penalty": own}
    if problem.groups is not None:
        changes["groups"] = Chain.of(after) if isinstance(problem.groups, Chain) else after[0]
    if problem.weights is not None:
        ends = np.cumsum([groups.count for groups in before]).tolist()
        changes["weights"] = jnp.concatenate(
            [
                constant(
                    problem.weights, slice(end - was.count, end), now.count, "choice of weights"
                )
                for end, was, now in zip(ends, before, after, strict=True)
            ]
        )
    if problem.bounds is not None:
        changes["bounds"] = tuple(
            end if end.size == 1 else constant(end, slice(None), A.shape[1], "choice of bounds")
            for end in problem.bounds
        )
    return problem._replace(**changes)


# Those that apply the same filters everywhere.
_SLIDING = Convolution, Gradient, UndecimatedWavelet, Wavelet
